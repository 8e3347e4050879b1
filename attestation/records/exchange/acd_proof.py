"""A signature over one request to a provider. It shows that an ACD Record is the caller's own."""

from collections.abc import Collection
from datetime import datetime, timedelta
from typing import Literal, Self

from msgspec import Struct

from attestation.encoding import jose, times
from attestation.encoding.keys import Signer
from attestation.errors import VerificationError
from attestation.records.governance.proof import Jti

TYP = "soos-acd-proof+jwt"
HEADER, MANDATE_HEADER = "ACD-Proof", "ACD-Mandate"
# The kernel signs for a tool call that its gateway sends. Nothing else that it signs has this type.
KERNEL_TYP = "soos-acd-kernel-proof+jwt"
# A provider's refusal has the proof's `jti` in one of these: the first if it has let no request with that
# proof through, and the second if it has.
REFUSED_HEADER, REPLAYED_HEADER = "ACD-Refused", "ACD-Replayed"
MAX_AGE, MAX_LENGTH = timedelta(minutes=1), 8192

SignedBy = Literal["agent", "kernel"]
TYPES: dict[SignedBy, str] = {"agent": TYP, "kernel": KERNEL_TYP}


class AcdProof(Struct, frozen=True, forbid_unknown_fields=True):
    version: Literal[1]
    acd_base_uri: str
    xpid: str
    # The request's method, and its URL with the query.
    htm: str
    htu: str
    jti: Jti
    iat: int

    def sign(self, key: Signer, signed_by: SignedBy = "agent") -> str:
        return jose.sign_with_key(self, key, TYPES[signed_by])

    def is_current(self, now: datetime) -> bool:
        return (now - MAX_AGE).timestamp() <= self.iat <= (now + times.CLOCK_SKEW).timestamp()

    @classmethod
    def verified(
        cls, token: str, method: str, url: str, signers: Collection[SignedBy]
    ) -> tuple[Self, str, SignedBy]:
        """
        Verifies a proof, and returns it with the signing key's fingerprint and the signer's claimed role.

        The caller checks that the key has that role, and that the proof is current.
        """
        typ = jose.parse(token, "the proof", MAX_LENGTH).header.get("typ")
        signed_by: SignedBy = "kernel" if typ == KERNEL_TYP and "kernel" in signers else "agent"
        if signed_by not in signers:
            raise VerificationError("this resource accepts only calls that come through a kernel's gateway")
        proof, signer = jose.read_self_signed(token, TYPES[signed_by], cls, "the proof", MAX_LENGTH)
        if (proof.htm, proof.htu) != (method, url):
            raise VerificationError(f"the proof was not made for {method} {url}")
        return proof, signer, signed_by
