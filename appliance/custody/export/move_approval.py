"""
The approval of a move to a new machine, signed with the operator's approval key.

That key decides which software may read the key store. Without its signature, the root key alone could have
the Zone B keys sent to a machine of its choice.
"""

from typing import Literal, Self

from cryptography.hazmat.primitives.asymmetric import ec
from msgspec import Struct
from nacl.public import PublicKey

from appliance.custody.approvals import has_signed, sign_message
from appliance.custody.export.recovery_key import usable_key
from attestation.encoding import base64url, canonical
from attestation.encoding.digests import HexDigest
from attestation.encoding.keys import Jwk
from attestation.errors import Forbidden
from attestation.records.events import HandoverInitiated

# The approval key's other signatures are over a 32-byte policy digest and a short reference.
PREFIX, WHAT = b"soos-gec move approval 1\x00", "the move approval"


class Destination(Struct, frozen=True, forbid_unknown_fields=True):
    """A new machine, as it describes itself over its attested channel."""

    predecessor: Jwk
    successor: Jwk
    tpm_id: HexDigest
    # An X25519 key, in base64url, that exists only in the new machine's memory.
    receiving_key: str
    # The serial number of its PKCS#11 token, if it has one.
    token: str | None

    @property
    def event(self) -> HandoverInitiated:
        return HandoverInitiated(self.successor, self.tpm_id)

    @property
    def recipient(self) -> PublicKey:
        return usable_key(base64url.decode(self.receiving_key, WHAT), "the receiving key")


class MoveApproval(Struct, frozen=True, forbid_unknown_fields=True):
    version: Literal[1]
    destination: Destination
    # ECDSA with SHA-256, as DER in base64url. It is empty for a kernel that has no key store.
    signature: str

    @classmethod
    def sign(cls, destination: Destination, key: ec.EllipticCurvePrivateKey | None) -> Self:
        return cls(1, destination, sign_message(key, _message(destination)) if key else "")

    def verify(self, key: ec.EllipticCurvePublicKey) -> None:
        if not (self.signature and has_signed(key, _message(self.destination), self.signature, WHAT)):
            raise Forbidden(
                "this kernel's approval key has not signed the move; give that key as --approval-key"
            )


def _message(destination: Destination) -> bytes:
    return PREFIX + canonical.encode(destination)
