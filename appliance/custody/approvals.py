"""An operator's signed approval of the PCR values that may unseal secrets. Signing one needs no TPM."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal, Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from msgspec import Meta, Struct

from attestation.encoding import base64url, canonical, files, key_formats
from attestation.encoding.digests import HexDigest, sha256
from attestation.errors import Malformed
from attestation.platforms.tpm_policy import and_counter_at_most, pcr_policy
from attestation.platforms.tpm_structures import SHA256
from attestation.records.identity.evidence import PcrIndex, pcr_fields, pcr_values
from attestation.records.identity.registers import DEFAULT_REGISTERS, Registers

SUFFIX = ".approval"
POLICY_REFERENCE = b"soos-gec pin 1"
# Anyone may read or increment this counter. If it is deleted and recreated, its value does not decrease.
COUNTER_INDEX, COUNTER_ATTRIBUTES, WRITTEN = 0x01800EC0, 0x02040014, 0x20000000
_COUNTER = COUNTER_INDEX.to_bytes(4) + SHA256.to_bytes(2) + (COUNTER_ATTRIBUTES | WRITTEN).to_bytes(4)
# The counter's public area ends with an empty policy and a data size of eight bytes.
COUNTER_NAME = SHA256.to_bytes(2) + sha256(_COUNTER + bytes(2) + (8).to_bytes(2))
ECDSA = ec.ECDSA(hashes.SHA256())


class Approval(Struct, frozen=True, forbid_unknown_fields=True):
    version: Literal[1]
    pcrs: Annotated[dict[PcrIndex, HexDigest], Meta(min_length=1)]
    # The approval is valid until the TPM's generation counter exceeds this value.
    generation: Annotated[int, Meta(ge=0)]
    # A DER-encoded ECDSA signature, in base64url.
    signature: str

    @classmethod
    def sign(
        cls,
        pcrs: Mapping[int, bytes],
        generation: int,
        key: ec.EllipticCurvePrivateKey,
        registers: Registers = DEFAULT_REGISTERS,
    ) -> Self:
        if registers.code not in pcrs or registers.changing & pcrs.keys():
            changing = " or ".join(map(str, sorted(registers.changing)))
            raise Malformed(
                f"an approval must include PCR {registers.code}, which measures the code, "
                f"and must not include PCR {changing}, which changes at run time"
            )
        signature = sign_message(key, _policy(pcrs, generation) + POLICY_REFERENCE)
        return cls(1, pcr_fields(pcrs), generation, signature)

    @property
    def policy(self) -> bytes:
        return _policy(pcr_values(self.pcrs), self.generation)

    def is_signed_by(self, key: ec.EllipticCurvePublicKey) -> bool:
        try:
            return has_signed(key, self.policy + POLICY_REFERENCE, self.signature, "the signature")
        except Malformed:
            return False


def sign_message(key: ec.EllipticCurvePrivateKey, message: bytes) -> str:
    """Signs a message with the approval key. The result is ECDSA with SHA-256, as DER in base64url."""
    return base64url.encode(key.sign(message, ECDSA))


def has_signed(key: ec.EllipticCurvePublicKey, message: bytes, signature: str, what: str) -> bool:
    """Returns whether the approval key made the signature. Raises `Malformed` if it is not base64url."""
    try:
        key.verify(base64url.decode(signature, what), message, ECDSA)
    except InvalidSignature:
        return False
    return True


def read_approval(path: Path) -> Approval:
    return canonical.decode(files.read_text(path), Approval, str(path))


def parse_approval_key(text: str, what: str) -> ec.EllipticCurvePublicKey:
    key = key_formats.parse_any_public(text, what)
    if not (isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1)):
        raise Malformed(f"{what} is not a P-256 key; a TPM cannot verify Ed25519")
    return key


def read_approval_private_key(path: Path) -> ec.EllipticCurvePrivateKey:
    key = files.read_any_private_key(path)
    if not (isinstance(key, ec.EllipticCurvePrivateKey) and isinstance(key.curve, ec.SECP256R1)):
        raise Malformed(f"{path} is not a P-256 key; a TPM cannot verify Ed25519")
    return key


def _policy(pcrs: Mapping[int, bytes], generation: int) -> bytes:
    return and_counter_at_most(pcr_policy(pcrs), COUNTER_NAME, generation)
