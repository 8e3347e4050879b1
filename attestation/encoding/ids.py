"""The identifier formats that the drafts define."""

import uuid
from datetime import datetime
from typing import Annotated

from attestation.encoding.canonical import matching

Uuid4 = Annotated[
    str,
    matching(
        r"^[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}\Z", "a UUIDv4 in lower case"
    ),
]
Uuid7 = Annotated[
    str,
    matching(
        r"^[0-9a-f]{8}-[0-9a-f]{4}-7[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}\Z", "a UUIDv7 in lower case"
    ),
]
# Names of parties, actions and states are limited to printable ASCII, to rule out Unicode lookalikes.
Name = Annotated[str, matching(r"^[!-~]{1,256}\Z", "1 to 256 printable ASCII characters without a space")]

XPID_NAMESPACE = uuid.UUID("6ba7b814-9dad-11d1-80b4-00c04fd430c8")


def uuid7(now: datetime, entropy: bytes) -> str:
    """Returns a UUIDv7 (RFC 9562 §5.7). `entropy` must be ten random bytes."""
    raw = bytearray(int(now.timestamp() * 1000).to_bytes(6) + entropy)
    raw[6] = 0x70 | raw[6] & 0x0F
    raw[8] = 0x80 | raw[8] & 0x3F
    text = raw.hex()
    return f"{text[:8]}-{text[8:12]}-{text[12:16]}-{text[16:20]}-{text[20:]}"


def xpid(kernel_id: str, party_hash: str) -> str:
    """Derives an agent's XPID (KIA §6.2)."""
    return str(uuid.uuid5(XPID_NAMESPACE, f"{kernel_id}:{party_hash}"))


def xpid_urn(value: str) -> str:
    return f"urn:soos:xpid:uuid:{value}"


def workload_id(agent_id: str) -> str:
    return f"wimse:agent:{agent_id}"


def kia_urn(fingerprint: str) -> str:
    return f"urn:soos:kia:{fingerprint}"
