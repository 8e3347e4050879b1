"""The kernel's signature over a record of the log, which is at once a SCITT Signed Statement."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from attestation.encoding import base64url, canonical, cose
from attestation.encoding.digests import sha256
from attestation.encoding.ids import kia_urn
from attestation.encoding.keys import Signer, fingerprint
from attestation.errors import Malformed, VerificationError

PAYLOAD_HASH_ALG, PREIMAGE_CONTENT_TYPE = 258, 259
SHA_256 = -16
SIGNATURE_FIELD = "gec_signature"

Kind = Literal["entry", "checkpoint"]


@dataclass(frozen=True)
class Signed:
    """Canonical JSON, and a hash envelope over it. Holding one does not mean that it verifies."""

    body: bytes
    statement: bytes

    @classmethod
    def sign(cls, kind: Kind, body: bytes, signer: Signer) -> Self:
        return cls(body, cose.sign(_header(kind, signer.public_key()), sha256(body), signer))

    @classmethod
    def from_json(cls, line: bytes | str) -> Self:
        fields = canonical.parse_object(line, "the line")
        signature = fields.pop(SIGNATURE_FIELD, None)
        if not isinstance(signature, str):
            raise Malformed(f"{SIGNATURE_FIELD} is missing")
        return cls(canonical.encode(fields), base64url.decode(signature, SIGNATURE_FIELD))

    def to_json(self) -> str:
        fields = self.body.decode().removesuffix("}")
        return f'{fields},"{SIGNATURE_FIELD}":"{base64url.encode(self.statement)}"}}'

    @property
    def statement_hash(self) -> bytes:
        """What a transparency service logs."""
        return sha256(self.statement)

    def verify(self, kind: Kind, key: Ed25519PublicKey) -> None:
        message = cose.parse(self.statement)
        digest = sha256(self.body)
        if message.payload != digest:
            raise VerificationError(f"the {kind} is not the one that was signed")
        if message.protected != {cose.ALG: cose.EDDSA, **_header(kind, key)}:
            raise VerificationError(f"the signature is not this kernel's signature of this {kind}")
        if message.without_unprotected() != self.statement:
            raise VerificationError("the signature has unprotected headers or another encoding")
        message.verify(key, digest)

    def restate(self, issuer: str, chain: Sequence[bytes], signer: Signer) -> bytes:
        """A second statement of a checkpoint, for a service that knows issuers only by their certificates."""
        header = {**_envelope("checkpoint", issuer), cose.X5CHAIN: list(chain)}
        return cose.sign(header, sha256(self.body), signer)

    def verify_restated(self, statement: bytes, key: Ed25519PublicKey) -> None:
        """The certificates are for the service. A verifier knows the key from the log."""
        message, digest = cose.parse(statement), sha256(self.body)
        expected = _envelope("checkpoint", message.claim(cose.ISS) or "")
        if message.payload != digest or any(message.protected.get(n) != v for n, v in expected.items()):
            raise VerificationError("the registered statement is not of this checkpoint")
        message.verify(key, digest)


def _header(kind: Kind, key: Ed25519PublicKey) -> cose.Header:
    kernel_id = fingerprint(key)
    return {**_envelope(kind, kia_urn(kernel_id)), cose.KID: kernel_id.encode()}


def _envelope(kind: Kind, issuer: str) -> cose.Header:
    """The subject is only the kind of record: a transparency service learns of no object and no person."""
    return {
        cose.CWT_CLAIMS: {cose.ISS: issuer, cose.SUB: kind},
        PAYLOAD_HASH_ALG: SHA_256,
        PREIMAGE_CONTENT_TYPE: f"application/soos-gec-{kind}+json",
    }
