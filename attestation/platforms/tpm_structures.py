"""The TPM 2.0 structures that a verifier reads. All are big-endian, and all come from the attester."""

from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature

from attestation.errors import Malformed
from attestation.platforms.reader import Reader

GENERATED_MAGIC, ATTEST_QUOTE = 0xFF544347, 0x8018
RSA, SHA256, NULL, RSASSA, ECDSA, ECC = 0x01, 0x0B, 0x10, 0x14, 0x18, 0x23
NIST_P256 = 0x03
DEFAULT_EXPONENT = 65537
CLOCK_AND_FIRMWARE_BYTES = 17 + 8


@dataclass(frozen=True)
class PublicArea:
    attributes: int
    key: rsa.RSAPublicKey | ec.EllipticCurvePublicKey


@dataclass(frozen=True)
class QuoteInfo:
    qualifying_data: bytes
    selection: list[int]
    pcr_digest: bytes


def parse_public(data: bytes) -> PublicArea:
    """A TPMT_PUBLIC of a signing key."""
    reader = Reader(data, "the attestation key")
    kind = reader.expect(2, (RSA, ECC), "key type")
    reader.expect(2, (SHA256,), "name algorithm")
    attributes = reader.number(4)
    reader.sized()  # the policy
    reader.expect(2, (NULL,), "symmetric algorithm")
    reader.expect(2, (RSASSA, ECDSA), "scheme")
    reader.take(2)  # the scheme's hash, which each signature repeats
    numbers: rsa.RSAPublicNumbers | ec.EllipticCurvePublicNumbers
    if kind == RSA:
        reader.take(2)  # the size, which the modulus shows
        numbers = rsa.RSAPublicNumbers(reader.number(4) or DEFAULT_EXPONENT, int.from_bytes(reader.sized()))
    else:
        reader.expect(2, (NIST_P256,), "curve")
        reader.expect(2, (NULL,), "key derivation function")
        x, y = int.from_bytes(reader.sized()), int.from_bytes(reader.sized())
        numbers = ec.EllipticCurvePublicNumbers(x, y, ec.SECP256R1())
    reader.end()
    try:
        return PublicArea(attributes, numbers.public_key())
    except ValueError as error:
        raise Malformed("the attestation key is not a valid public key") from error


def parse_quote(data: bytes) -> QuoteInfo:
    """A TPMS_ATTEST. A restricted key signs outside data too, unless that starts with the magic."""
    reader = Reader(data, "the quote")
    reader.expect(4, (GENERATED_MAGIC,), "magic")
    reader.expect(2, (ATTEST_QUOTE,), "structure type")
    reader.sized()  # the signer's qualified name
    qualifying_data = reader.sized()
    reader.take(CLOCK_AND_FIRMWARE_BYTES)
    reader.expect(4, (1,), "number of banks")
    reader.expect(2, (SHA256,), "bank")
    bitmap = int.from_bytes(reader.take(reader.number(1)), "little")
    digest = reader.sized()
    reader.end()
    return QuoteInfo(
        qualifying_data, [index for index in range(bitmap.bit_length()) if bitmap >> index & 1], digest
    )


def parse_signature(data: bytes) -> bytes:
    """A TPMT_SIGNATURE, in the form that `cryptography` verifies."""
    reader = Reader(data, "the quote's signature")
    scheme = reader.expect(2, (RSASSA, ECDSA), "scheme")
    reader.expect(2, (SHA256,), "hash")
    signature = reader.sized()
    if scheme == ECDSA:
        signature = encode_dss_signature(int.from_bytes(signature), int.from_bytes(reader.sized()))
    reader.end()
    return signature
