"""COSE_Sign1 (RFC 9052) with EdDSA and a signer that may be an HSM."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cbor2
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from attestation.encoding.keys import Signer
from attestation.errors import Malformed, VerificationError

SIGN1_TAG = 18
ALG, CRIT, KID, CWT_CLAIMS = 1, 2, 4, 15
ISS, SUB = 1, 2
EDDSA = -8
MAX_DEPTH = 16

Header = Mapping[Any, Any]


@dataclass(frozen=True)
class Sign1:
    """As received: nothing in it is authentic until `verify` has returned, and `unprotected` never is."""

    protected_bytes: bytes
    protected: Header
    unprotected: Header
    payload: bytes | None
    signature: bytes

    def verify(self, key: Ed25519PublicKey, payload: bytes) -> None:
        if self.protected.get(ALG) != EDDSA:
            raise VerificationError("the COSE algorithm is not EdDSA")
        if CRIT in self.protected:
            raise VerificationError("critical COSE headers are not supported")
        try:
            key.verify(self.signature, _to_be_signed(self.protected_bytes, payload))
        except InvalidSignature as error:
            raise VerificationError("the signature does not verify") from error

    def without_unprotected(self) -> bytes:
        return _encode(self.protected_bytes, {}, self.payload, self.signature)


def sign(
    protected: Header,
    payload: bytes,
    signer: Signer,
    *,
    unprotected: Header | None = None,
    detached: bool = False,
) -> bytes:
    header = cbor2.dumps({ALG: EDDSA, **protected}, canonical=True)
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


def decode_cbor(data: bytes) -> Any:
    stream = io.BytesIO(data)
    decoder = cbor2.CBORDecoder(
        stream, max_depth=MAX_DEPTH, allow_indefinite=False, allow_duplicate_keys=False
    )
    try:
        value = decoder.decode()
    except cbor2.CBORError as error:
        raise Malformed(f"not valid CBOR: {error}") from error
    if stream.tell() != len(data):
        raise Malformed("bytes follow the CBOR value")
    return value


def _to_be_signed(protected: bytes, payload: bytes) -> bytes:
    return cbor2.dumps(["Signature1", protected, b"", payload])


def _encode(protected: bytes, unprotected: Header, payload: bytes | None, signature: bytes) -> bytes:
    return cbor2.dumps(cbor2.CBORTag(SIGN1_TAG, [protected, unprotected, payload, signature]))
