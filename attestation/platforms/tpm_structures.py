"""The TPM 2.0 structures that a verifier reads. All are big-endian, and all come from the attester."""

import hashlib
from dataclasses import dataclass

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature

from attestation.errors import Malformed
from attestation.platforms.certificates import HASHES, pss
from attestation.platforms.reader import Reader

TpmKey = rsa.RSAPublicKey | ec.EllipticCurvePublicKey

GENERATED_MAGIC, ATTEST_CERTIFY, ATTEST_QUOTE = 0xFF544347, 0x8017, 0x8018
RSA, AES, NULL, RSASSA, RSAPSS, ECDSA, ECC = 0x01, 0x06, 0x10, 0x14, 0x16, 0x18, 0x23
SHA1, SHA256 = 0x04, 0x0B
BANKS = {SHA1: "sha1", SHA256: "sha256", 0x0C: "sha384", 0x0D: "sha512"}
CURVES: dict[int, ec.EllipticCurve] = {0x03: ec.SECP256R1(), 0x04: ec.SECP384R1(), 0x05: ec.SECP521R1()}
DEFAULT_EXPONENT = 65537
SAFE_AND_FIRMWARE_BYTES = 1 + 8

FIXED_TPM, FIXED_PARENT, SENSITIVE_DATA_ORIGIN = 0x2, 0x10, 0x20
USER_WITH_AUTH, NO_DA = 0x40, 0x400
RESTRICTED, DECRYPT, SIGN = 0x10000, 0x20000, 0x40000
# These attributes mean that the key was generated in its TPM and cannot leave it.
RESIDENT = FIXED_TPM | FIXED_PARENT | SENSITIVE_DATA_ORIGIN


@dataclass(frozen=True)
class PublicArea:
    attributes: int
    policy: bytes
    key: TpmKey
    # The TPM's name for the key: a hash that covers all of the fields above.
    name: bytes


@dataclass(frozen=True)
class ClockInfo:
    """A TPMS_CLOCK_INFO. The clock counts while the TPM has power, and the counts change when it starts."""

    milliseconds: int
    resets: int
    restarts: int


@dataclass(frozen=True)
class QuoteInfo:
    qualifying_data: bytes
    bank: str
    selection: list[int]
    pcr_digest: bytes
    clock: ClockInfo


@dataclass(frozen=True)
class Signature:
    scheme: int
    hash: str
    # The signature is encoded as `cryptography` expects it.
    value: bytes

    def is_by(self, key: TpmKey, message: bytes) -> bool:
        algorithm = hashes.SHA1() if self.hash == "sha1" else HASHES[self.hash]  # noqa: S303 (callers check)
        if isinstance(key, rsa.RSAPublicKey) == (self.scheme == ECDSA):
            return False
        try:
            if isinstance(key, rsa.RSAPublicKey):
                form = pss(algorithm) if self.scheme == RSAPSS else padding.PKCS1v15()
                key.verify(self.value, message, form, algorithm)
            else:
                key.verify(self.value, message, ec.ECDSA(algorithm))
        except InvalidSignature:
            return False
        return True


def parse_public(data: bytes, what: str = "the attestation key") -> PublicArea:
    """Parses a TPMT_PUBLIC."""
    reader = Reader(data, what)
    kind = reader.expect(2, (RSA, ECC), "key type")
    naming = reader.expect(2, tuple(BANKS.keys() - {SHA1}), "name algorithm")
    attributes, policy = reader.number(4), reader.sized()
    if reader.expect(2, (NULL, AES), "symmetric algorithm") != NULL:
        reader.take(4)  # its size and mode
    if reader.expect(2, (NULL, RSASSA, RSAPSS, ECDSA), "scheme") != NULL:
        reader.take(2)  # its hash, which each signature repeats
    numbers: rsa.RSAPublicNumbers | ec.EllipticCurvePublicNumbers
    if kind == RSA:
        reader.take(2)  # the size, which the modulus shows
        numbers = rsa.RSAPublicNumbers(reader.number(4) or DEFAULT_EXPONENT, int.from_bytes(reader.sized()))
    else:
        curve = CURVES[reader.expect(2, tuple(CURVES), "curve")]
        reader.expect(2, (NULL,), "key derivation function")
        x, y = int.from_bytes(reader.sized()), int.from_bytes(reader.sized())
        numbers = ec.EllipticCurvePublicNumbers(x, y, curve)
    reader.end()
    name = naming.to_bytes(2) + hashlib.new(BANKS[naming], data).digest()
    try:
        return PublicArea(attributes, policy, numbers.public_key(), name)
    except ValueError as error:
        raise Malformed(f"{what} is not a valid public key") from error


def parse_quote(data: bytes) -> QuoteInfo:
    reader = Reader(data, "the quote")
    qualifying_data, clock = _read_attest_header(reader, ATTEST_QUOTE)
    reader.expect(4, (1,), "number of banks")
    bank = BANKS[reader.expect(2, tuple(BANKS), "bank")]
    bitmap = int.from_bytes(reader.sized(1), "little")
    digest = reader.sized()
    reader.end()
    selection = [index for index in range(bitmap.bit_length()) if bitmap >> index & 1]
    return QuoteInfo(qualifying_data, bank, selection, digest, clock)


def parse_certification(data: bytes) -> bytes:
    """Returns the name of the key that TPM2_Certify found loaded."""
    reader = Reader(data, "the key's certification")
    _read_attest_header(reader, ATTEST_CERTIFY)
    name = reader.sized()
    reader.sized()  # its qualified name
    reader.end()
    return name


def parse_signature(data: bytes) -> Signature:
    """Parses a TPMT_SIGNATURE."""
    reader = Reader(data, "the TPM's signature")
    scheme = reader.expect(2, (RSASSA, RSAPSS, ECDSA), "scheme")
    algorithm, value = BANKS[reader.expect(2, tuple(BANKS), "hash")], reader.sized()
    if scheme == ECDSA:
        value = encode_dss_signature(int.from_bytes(value), int.from_bytes(reader.sized()))
    reader.end()
    return Signature(scheme, algorithm, value)


def _read_attest_header(reader: Reader, kind: int) -> tuple[bytes, ClockInfo]:
    """
    Reads the common fields of a TPMS_ATTEST, and returns its qualifying data and its clock.

    The magic number shows that the TPM generated the structure: a restricted key also signs external data,
    but not data that starts with it.
    """
    reader.expect(4, (GENERATED_MAGIC,), "magic")
    reader.expect(2, (kind,), "structure type")
    reader.sized()  # the signer's qualified name
    qualifying_data = reader.sized()
    clock = ClockInfo(*(int.from_bytes(reader.take(size)) for size in (8, 4, 4)))
    reader.take(SAFE_AND_FIRMWARE_BYTES)
    return qualifying_data, clock
