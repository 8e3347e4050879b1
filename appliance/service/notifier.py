"""Wakes the calls that wait for an escalation to open, time out or be resolved."""

import asyncio

from appliance.host.tasks import is_set_within
from attestation.errors import Unavailable
from attestation.records import events
from attestation.records.log.entry import Entry

# Waiting calls also poll at this interval, because nothing notifies them if a caller disconnects or the log
# halts.
POLL_SECONDS = 2


class Notifier:
    """Counts changes to escalations in `generation`. Use it only on the event loop's thread."""

    def __init__(self) -> None:
        self.generation = 0
        self._next = asyncio.Event()
        self.closed = asyncio.Event()

    def notify_of(self, entries: list[Entry]) -> list[Entry]:
        if any(
            isinstance(e.event, events.HemEscalated | events.HemTimeout | events.HemResolved) for e in entries
        ):
            self.notify()
        return entries

    async def wait(self, seen: int, seconds: float = POLL_SECONDS) -> None:
        """Waits for a change. `seen` is the `generation` from before the caller last read the state."""
        if seen == self.generation and not self.closed.is_set():
            await is_set_within(self._next, min(seconds, POLL_SECONDS))
        if self.closed.is_set():
            raise Unavailable("the kernel is stopping")

    def close(self) -> None:
        self.closed.set()
        self.notify()

    def notify(self) -> None:
        self.generation += 1
        self._next.set()
        self._next = asyncio.Event()
