"""Fingerprints of keys, and their JWK and PEM forms. Kernels and parties use Ed25519 keys."""

from functools import lru_cache
from typing import Literal, Protocol, Self, runtime_checkable

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes, PublicKeyTypes
from msgspec import Struct

from attestation.encoding import base64url
from attestation.encoding.digests import sha256_hex
from attestation.errors import Malformed

MIN_RSA_BITS = 2048

_FIELD = 2**255 - 19
_ORDER_8 = 0x05FC536D880238B13933C6D305ACDFD5F098EFF289F4C345B027B2C28F95E826
# The y coordinates of the eight points whose order divides 8.
_SMALL_ORDER = (0, 1, _FIELD - 1, _ORDER_8, _FIELD - _ORDER_8)


@runtime_checkable
class Signer(Protocol):
    """An Ed25519 private key, in memory or in an HSM. `Ed25519PrivateKey` satisfies this protocol."""

    def sign(self, data: bytes, /) -> bytes:
        """Returns the 64-byte Ed25519 signature of `data`."""

    def public_key(self) -> Ed25519PublicKey:
        """Returns the public key that verifies this signer's signatures."""


class Jwk(Struct, frozen=True):
    """
    An Ed25519 public key as a JSON Web Key (RFC 8037). `x` is the raw key in unpadded base64url.

    Raises `Malformed` if `x` is not a 32-byte key, or is a small-order point for which anyone can sign.
    """

    kty: Literal["OKP"]
    crv: Literal["Ed25519"]
    x: str

    def __post_init__(self) -> None:
        raw = base64url.decode(self.x, "the public key")
        if len(raw) != 32:
            raise Malformed("an Ed25519 public key must have 32 bytes")
        if int.from_bytes(raw, "little") % 2**255 % _FIELD in _SMALL_ORDER:
            raise Malformed("the public key is a point of small order, for which anyone can sign")

    @classmethod
    def from_raw(cls, raw: bytes) -> Self:
        """Returns the JWK of a raw 32-byte public key, or raises `Malformed` if the key is invalid."""
        return cls("OKP", "Ed25519", base64url.encode(raw))

    @classmethod
    def of(cls, key: Ed25519PublicKey) -> Self:
        """Returns the JWK of a public key, or raises `Malformed` if the key has small order."""
        return cls.from_raw(key.public_bytes_raw())

    @property
    def key(self) -> Ed25519PublicKey:
        """Returns the key as an `Ed25519PublicKey`."""
        return _loaded(self.x)[0]

    @property
    def fingerprint(self) -> str:
        """Returns the SHA-256 of the raw key, in hex."""
        return _loaded(self.x)[1]


@lru_cache(maxsize=4096)
def _loaded(x: str) -> tuple[Ed25519PublicKey, str]:
    key = Ed25519PublicKey.from_public_bytes(base64url.decode(x, "the public key"))
    return key, fingerprint(key)


def fingerprint(key: Ed25519PublicKey) -> str:
    return sha256_hex(key.public_bytes_raw())


def spki_hash(key: PublicKeyTypes) -> str:
    """Returns the hash that identifies a TLS key in a manifest, or a transparency service in a package."""
    return sha256_hex(
        key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)
    )


def public_pem(key: PublicKeyTypes) -> str:
    return key.public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    ).decode()


def private_pem(key: PrivateKeyTypes) -> str:
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    return key.private_bytes(*form).decode()
