"""SHA-256, and the two ways that records spell it."""

import hashlib
from typing import Annotated

from msgspec import Meta

HexDigest = Annotated[str, Meta(pattern=r"^[0-9a-f]{64}\Z")]
PrefixedDigest = Annotated[str, Meta(pattern=r"^sha256:[0-9a-f]{64}\Z")]


def sha256(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def sha256_hex(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def sha256_prefixed(data: bytes) -> str:
    return f"sha256:{sha256_hex(data)}"
