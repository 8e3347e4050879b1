"""TPM evidence as a CMW collection, and what its quote must bind."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from msgspec import Struct

from attestation.encoding import base64url, canonical
from attestation.encoding.canonical import JsonObject, matching
from attestation.encoding.digests import HexDigest, sha256
from attestation.errors import Malformed

# Neither can be reset without a reboot, and neither is extended when firmware boots a unified kernel image.
CODE_PCR, RUNTIME_PCR = 14, 15
NONCE_LENGTHS = range(16, 65)

COLLECTION_TYPE = "urn:soos:gec:evidence:1"
EVIDENCE_INDICATOR = 4
MEDIA_TYPES = {
    "tpm-quote": "application/vnd.soos.tpms-attest",
    "tpm-signature": "application/vnd.soos.tpmt-signature",
    "tpm-pcrs": "application/vnd.soos.sha256-pcrs+json",
    "runtime-log": "application/vnd.soos.runtime-log+json",
}

PcrIndex = Annotated[str, matching(r"^(1?[0-9]|2[0-3])\Z", "a PCR index from 0 to 23")]


class Measurement(Struct, frozen=True, forbid_unknown_fields=True):
    """An event of the runtime log."""

    kind: Literal["policy", "manifest"]
    sha256: HexDigest

    @property
    def digest(self) -> bytes:
        """The kind is hashed too, so that a replay authenticates it."""
        return sha256(canonical.encode(self))


@dataclass(frozen=True)
class Evidence:
    """Unverified. The collection authenticates nothing; the quote does."""

    quote: bytes
    signature: bytes
    pcrs: dict[int, bytes]
    runtime_log: tuple[Measurement, ...]

    def to_cmw(self) -> JsonObject:
        pcrs = {str(index): value.hex() for index, value in self.pcrs.items()}
        parts = self.quote, self.signature, canonical.encode(pcrs), canonical.encode(self.runtime_log)
        records = {
            label: [media_type, base64url.encode(part), EVIDENCE_INDICATOR]
            for (label, media_type), part in zip(MEDIA_TYPES.items(), parts, strict=True)
        }
        return {"__cmwc_t": COLLECTION_TYPE, **records}

    @classmethod
    def from_cmw(cls, collection: JsonObject) -> Self:
        if collection.get("__cmwc_t") != COLLECTION_TYPE:
            raise Malformed(f"the evidence is not a CMW collection of type {COLLECTION_TYPE}")
        quote, signature, pcrs, log = (_record(collection, label) for label in MEDIA_TYPES)
        values = canonical.decode(pcrs, dict[PcrIndex, HexDigest], "tpm-pcrs")
        return cls(
            quote,
            signature,
            {int(index): bytes.fromhex(value) for index, value in values.items()},
            canonical.decode(log, tuple[Measurement, ...], "runtime-log"),
        )


def check_nonce(nonce: bytes) -> None:
    if len(nonce) not in NONCE_LENGTHS:
        raise Malformed(f"a nonce has {NONCE_LENGTHS[0]} to {NONCE_LENGTHS[-1]} bytes, not {len(nonce)}")


def binding(nonce: bytes, kernel_key: Ed25519PublicKey, manifest_hash: str | None) -> bytes:
    """The quote's qualifying data. Only the last part varies in length, so no two inputs run together."""
    check_nonce(nonce)
    manifest = bytes.fromhex(manifest_hash) if manifest_hash else bytes(32)
    return sha256(b"soos-gec evidence 1\x00" + kernel_key.public_bytes_raw() + manifest + nonce)


def replay(digests: Iterable[bytes]) -> bytes:
    """The value of a SHA-256 PCR after these extensions."""
    value = bytes(32)
    for digest in digests:
        value = sha256(value + digest)
    return value


def last_measured(log: Sequence[Measurement], kind: str) -> str | None:
    return next((event.sha256 for event in reversed(log) if event.kind == kind), None)


def _record(collection: JsonObject, label: str) -> bytes:
    match collection.get(label):
        case [str(media_type), str(value), *_] if media_type == MEDIA_TYPES[label]:
            return base64url.decode(value, label)
    raise Malformed(f"the evidence has no {label} record")
