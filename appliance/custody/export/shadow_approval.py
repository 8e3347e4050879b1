"""
The approval of a shadow, signed with the operator's approval key.

That key decides which software may read the key store. Without its signature, the root key alone could
certify a machine of its choice as a shadow, and so have the Zone B keys sent there.
"""

from typing import Literal, Self

from cryptography.hazmat.primitives.asymmetric import ec
from msgspec import Struct

from appliance.custody.approvals import has_signed, sign_message
from attestation.appraisal.tpm import tpm_id
from attestation.encoding import canonical
from attestation.errors import VerificationError
from attestation.records.identity.certificate import Certificate

PREFIX, WHAT = b"soos-gec shadow approval 1\x00", "the shadow approval"


class ShadowApproval(Struct, frozen=True, forbid_unknown_fields=True):
    """A signature over a shadow's log, key and TPM. It stays valid when the certificate is renewed."""

    version: Literal[1]
    # ECDSA with SHA-256, as DER in base64url.
    signature: str

    @classmethod
    def sign(cls, shadow: Certificate, key: ec.EllipticCurvePrivateKey) -> Self:
        return cls(1, sign_message(key, _message(shadow)))

    @classmethod
    def read(cls, text: str) -> Self:
        return canonical.decode(text, cls, WHAT)

    def verify(self, shadow: Certificate, key: ec.EllipticCurvePublicKey) -> None:
        if not has_signed(key, _message(shadow), self.signature, WHAT):
            raise VerificationError("the key store's approval key has not approved this shadow")


def _message(shadow: Certificate) -> bytes:
    return PREFIX + bytes.fromhex(shadow.log_id + shadow.kernel_key.fingerprint + tpm_id(shadow.platform))
