"""COSE_Sign1 (RFC 9052), with a signing key that may be in an HSM or a TPM."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol

import cbor2
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature

from attestation.encoding import ed25519
from attestation.encoding.keys import MIN_RSA_BITS
from attestation.errors import Malformed, VerificationError

SIGN1_TAG = 18
ALG, CRIT, CONTENT_TYPE, KID, CWT_CLAIMS, X5CHAIN = 1, 2, 3, 4, 15, 33
ISS, SUB = 1, 2
IAT = 6
EDDSA, ES256 = -8, -7
ECDSA: dict[int, tuple[str, hashes.HashAlgorithm]] = {
    ES256: ("secp256r1", hashes.SHA256()),
    -35: ("secp384r1", hashes.SHA384()),
    -36: ("secp521r1", hashes.SHA512()),
}
RSA_PSS: dict[int, hashes.HashAlgorithm] = {-37: hashes.SHA256(), -38: hashes.SHA384(), -39: hashes.SHA512()}
MAX_DEPTH = 16

Header = Mapping[Any, Any]


class SigningKey(Protocol):
    def sign(self, data: bytes, /) -> bytes:
        """Returns the signature in COSE's encoding. The algorithm is EdDSA unless the header sets another."""


@dataclass(frozen=True)
class Sign1:
    """A parsed message. It is not authentic until `verify` succeeds, and `unprotected` is never signed."""

    protected_bytes: bytes
    protected: Header
    unprotected: Header
    payload: bytes | None
    signature: bytes

    @property
    def algorithm(self) -> int | None:
        """Returns the header's algorithm, or None if it is not supported."""
        named = self.protected.get(ALG)
        return named if isinstance(named, int) and named in (EDDSA, *ECDSA, *RSA_PSS) else None

    def claim(self, label: int) -> str | None:
        claims = self.protected.get(CWT_CLAIMS)
        value = claims.get(label) if isinstance(claims, Mapping) else None
        return value if isinstance(value, str) else None

    def verify(self, key: PublicKeyTypes, payload: bytes) -> None:
        critical = self.protected.get(CRIT, ())
        if not isinstance(critical, list | tuple) or any(n not in (CWT_CLAIMS, X5CHAIN) for n in critical):
            raise VerificationError("the message has a critical COSE header that is not supported")
        try:
            _verify(self.algorithm or 0, key, self.signature, _to_be_signed(self.protected_bytes, payload))
        except InvalidSignature as error:
            raise VerificationError("the signature does not verify") from error

    def without_unprotected(self) -> bytes:
        return self.with_unprotected({})

    def with_unprotected(self, header: Header) -> bytes:
        return _encode(self.protected_bytes, header, self.payload, self.signature)


def encode_protected(header: Header) -> bytes:
    """Encodes a protected header. `sign` takes the result in its place, so that it can be used many times."""
    return cbor2.dumps({ALG: EDDSA, **header}, canonical=True)


def sign(
    protected: Header | bytes,
    payload: bytes,
    signer: SigningKey,
    *,
    unprotected: Header | None = None,
    detached: bool = False,
) -> bytes:
    header = protected if isinstance(protected, bytes) else encode_protected(protected)
    signature = signer.sign(_to_be_signed(header, payload))
    return _encode(header, unprotected or {}, None if detached else payload, signature)


def parse(data: bytes) -> Sign1:
    message = decode_cbor(data)
    if isinstance(message, cbor2.CBORTag) and message.tag == SIGN1_TAG:
        match message.value:
            case [bytes(header), Mapping() as unprotected, bytes() | None as payload, bytes(signature)]:
                protected = decode_cbor(header) if header else {}
                if isinstance(protected, Mapping):
                    return Sign1(header, protected, unprotected, payload, signature)
    raise Malformed("not a tagged COSE_Sign1")


def _refuse(*_: object) -> None:
    raise ValueError("shared values are not allowed")


# A few bytes of shared references can expand to a value that takes hours to hash.
_NO_SHARING = dict.fromkeys([25, 28, 29, 256], _refuse)


def decode_cbor(data: bytes) -> Any:
    stream = io.BytesIO(data)
    decoder = cbor2.CBORDecoder(
        stream,
        max_depth=MAX_DEPTH,
        allow_indefinite=False,
        allow_duplicate_keys=False,
        semantic_decoders=_NO_SHARING,
    )
    try:
        value = decoder.decode()
    except cbor2.CBORError as error:
        raise Malformed(f"not valid CBOR: {error}") from error
    if stream.tell() != len(data):
        raise Malformed("bytes follow the end of the CBOR value")
    return value


def _verify(algorithm: int, key: PublicKeyTypes, signature: bytes, message: bytes) -> None:
    if isinstance(key, Ed25519PublicKey) and algorithm == EDDSA:
        _verify_ed25519(key.public_bytes_raw(), signature, message)
    elif isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name in ECDSA.get(algorithm, ()):
        width = (key.key_size + 7) // 8
        if len(signature) != 2 * width:
            raise InvalidSignature
        scalars = int.from_bytes(signature[:width]), int.from_bytes(signature[width:])
        key.verify(encode_dss_signature(*scalars), message, ec.ECDSA(ECDSA[algorithm][1]))
    elif isinstance(key, rsa.RSAPublicKey) and algorithm in RSA_PSS and key.key_size >= MIN_RSA_BITS:
        digest = RSA_PSS[algorithm]
        key.verify(signature, message, padding.PSS(padding.MGF1(digest), digest.digest_size), digest)
    else:
        raise VerificationError("the COSE algorithm is unknown, or does not match the key")


@lru_cache(maxsize=8)
def _verify_ed25519(key: bytes, signature: bytes, message: bytes) -> None:
    """Verifies a signature and caches a success, because receipts issued together sign the same root."""
    ed25519.verify(Ed25519PublicKey.from_public_bytes(key), signature, message)


def _to_be_signed(protected: bytes, payload: bytes) -> bytes:
    return cbor2.dumps(["Signature1", protected, b"", payload])


def _encode(protected: bytes, unprotected: Header, payload: bytes | None, signature: bytes) -> bytes:
    return cbor2.dumps(cbor2.CBORTag(SIGN1_TAG, [protected, unprotected, payload, signature]))
