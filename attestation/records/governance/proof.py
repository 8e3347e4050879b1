"""The caller's signature over one call."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Annotated, Literal

from msgspec import Struct

from attestation.encoding import jose, times
from attestation.encoding.canonical import matching
from attestation.encoding.digests import HexDigest, sha256_hex
from attestation.encoding.keys import Signer
from attestation.errors import Malformed, Unauthenticated, checking

METADATA_KEY = "gec-proof"
TYP = "gec-proof+jwt"
MAX_AGE = timedelta(minutes=5)
MAX_LENGTH = 2048
# Clients read the kernel's time from the end of this refusal.
NOT_FRESH = "the proof is too old or dated in the future; the kernel's clock says "

Jti = Annotated[str, matching(r"^[!-~]{16,64}\Z", "16 to 64 printable ASCII characters")]


class ProofClaims(Struct, frozen=True):
    version: Literal[1]
    aud: HexDigest
    method: str
    body_sha256: HexDigest
    jti: Jti
    iat: int


@dataclass(frozen=True)
class Proof:
    """
    A proof verified for one method, kernel and body. Its age is checked later, against the kernel's time.
    """

    caller: str
    claims: ProofClaims

    def check_fresh(self, now: datetime, *, or_later: bool = False) -> None:
        """Checks the proof's age. `or_later` means that the real time may be later than `now`."""
        postdated = not or_later and self.claims.iat > (now + times.CLOCK_SKEW).timestamp()
        if postdated or self.claims.iat < (now - MAX_AGE).timestamp():
            raise Unauthenticated(NOT_FRESH + times.show(now))


def kernel_time_in(refusal: Unauthenticated) -> datetime | None:
    """Returns the kernel's time if it refused a proof for its age, and None for any other refusal."""
    with suppress(Malformed):
        return times.parse(str(refusal).partition(NOT_FRESH)[2])
    return None


def sign_proof(signer: Signer, kernel_id: str, method: str, body: bytes, jti: str, now: datetime) -> str:
    claims = ProofClaims(1, kernel_id, method, sha256_hex(body), jti, int(now.timestamp()))
    return jose.sign_with_key(claims, signer, TYP)


def verify_proof(token: str, kernel_ids: Collection[str], method: str, body: bytes) -> Proof:
    with checking(METADATA_KEY, Unauthenticated):
        claims, caller = jose.read_self_signed(token, TYP, ProofClaims, "the proof", MAX_LENGTH)
    if claims.aud not in kernel_ids:
        raise Unauthenticated("the proof was made for another kernel")
    if claims.method != method:
        raise Unauthenticated("the proof was made for another method")
    if claims.body_sha256 != sha256_hex(body):
        raise Unauthenticated("the proof was made for another request")
    return Proof(caller, claims)
