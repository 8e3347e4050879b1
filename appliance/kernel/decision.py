"""What a decision is given in place of a clock and randomness, and what it gives back."""

import uuid
from dataclasses import dataclass
from datetime import datetime

from attestation.encoding import base64url, ids
from attestation.encoding.digests import sha256
from attestation.records.events import Event


@dataclass(frozen=True)
class Moment:
    """The kernel's time, and 32 random bytes. Each purpose draws its own id from them."""

    now: datetime
    entropy: bytes

    def uuid7(self, purpose: str) -> str:
        return ids.uuid7(self.now, self._draw(purpose)[:10])

    def uuid4(self, purpose: str) -> str:
        return str(uuid.UUID(bytes=self._draw(purpose)[:16], version=4))

    def secret(self, purpose: str) -> str:
        return base64url.encode(self._draw(purpose)[:24])

    def _draw(self, purpose: str) -> bytes:
        return sha256(self.entropy + purpose.encode())


@dataclass(frozen=True)
class Scope:
    """What an entry is about. Without an object, it goes into the kernel's own stream."""

    so_id: str | None = None
    agent_id: str | None = None
    mandate_id: str | None = None
    session_id: str | None = None
    xpid: str | None = None


KERNEL_STREAM = Scope()


@dataclass(frozen=True)
class Draft:
    """An entry before the ledger has placed and signed it."""

    event: Event
    scope: Scope = KERNEL_STREAM
    # Set when another entry of the same decision refers to this one.
    event_id: str | None = None
