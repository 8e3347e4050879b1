"""The inputs of a decision, including its time and randomness, and the draft entries that it returns."""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from msgspec import Struct

from appliance.kernel.core.entities import Scope
from appliance.kernel.core.state import State
from attestation.encoding import base64url, ids
from attestation.encoding.digests import sha256
from attestation.encoding.keys import Signer
from attestation.records.events import Event


@dataclass(frozen=True)
class Moment:
    """The kernel's time and 32 random bytes, from which a separate id is derived for each purpose."""

    now: datetime
    entropy: bytes
    # Why the system clock is implausible, if it is. `now` is then only a lower bound on the real time.
    clock_fault: str | None = None
    # How often the kernel's time has been set after a downtime, a pause or an operator's confirmation.
    clock_epoch: int = 0

    def uuid7(self, purpose: str) -> str:
        return ids.uuid7(self.now, self._draw(purpose)[:10])

    def uuid4(self, purpose: str) -> str:
        return str(uuid.UUID(bytes=self._draw(purpose)[:16], version=4))

    def secret(self, purpose: str) -> str:
        return base64url.encode(self._draw(purpose)[:24])

    def _draw(self, purpose: str) -> bytes:
        return sha256(self.entropy + purpose.encode())


KERNEL_STREAM = Scope()


@dataclass(frozen=True)
class Draft:
    """An entry that the ledger has not yet given a log index or signed."""

    event: Event
    scope: Scope = KERNEL_STREAM
    # Set when another entry of the same decision refers to this one.
    event_id: str | None = None


class MandateSettings(Struct, frozen=True, forbid_unknown_fields=True):
    require_audience: bool = False


# The ledger applies each draft before it requests the next, so a decision sees its own earlier entries. If
# the decision raises an exception, all of its entries are rolled back.
Drafts = Iterator[Draft]


@dataclass(frozen=True)
class DecisionContext:
    state: State
    moment: Moment
    # The fingerprint of the key that made the call. For an automatic step, the kernel's own.
    caller: str
    settings: MandateSettings
    # This signs records inside entries. Ed25519 is deterministic, so a decision remains a pure function.
    signer: Signer

    @property
    def now(self) -> datetime:
        return self.moment.now
