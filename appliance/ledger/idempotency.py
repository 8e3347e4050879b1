"""The idempotency cache, which maps each recent call to its entries. It is rebuilt from the log at start."""

from collections import deque
from datetime import datetime

from msgspec import Struct

from appliance.kernel.core.journal import Journal, Paged
from attestation.encoding import times
from attestation.errors import Unauthenticated
from attestation.records.governance import proof
from attestation.records.log.header import Header, Request

# After this period the proof itself has expired, even if it was dated in the future.
RETENTION = proof.MAX_AGE + times.CLOCK_SKEW


class _CachedCall(Struct, frozen=True, gc=False):
    request: Request
    start: int
    stop: int
    at: datetime


class IdempotencyCache:
    def __init__(self, journal: Journal) -> None:
        self._calls = Paged[tuple[str, str], _CachedCall](journal)
        self._oldest_first: deque[tuple[datetime, tuple[str, str]]] = deque()

    def resume(self) -> None:
        """Rebuilds the expiry queue after the cache's table has been loaded from a snapshot."""
        self._oldest_first = deque(sorted((cached.at, key) for key, cached in self._calls.items()))

    def find(self, request: Request) -> range | None:
        cached = self._calls.get((request.caller, request.jti))
        if cached and cached.request != request:
            raise Unauthenticated("the proof's jti was already used for another request")
        return range(cached.start, cached.stop) if cached else None

    def note(self, header: Header) -> None:
        if header.request is None:
            return
        key, index = (header.request.caller, header.request.jti), header.log_index
        earlier = self._calls.get(key)
        start = earlier.start if earlier and earlier.stop == index else index
        self._calls[key] = _CachedCall(header.request, start, index + 1, header.occurred_at)
        if start == index:
            self._oldest_first.append((header.occurred_at, key))

    def expire(self, now: datetime) -> None:
        """Evicts calls by age only. Evicting an unexpired id under load would let its request run twice."""
        while self._oldest_first and now - self._oldest_first[0][0] > RETENTION:
            _, key = self._oldest_first.popleft()
            if (cached := self._calls.get(key)) and now - cached.at > RETENTION:
                del self._calls[key]
            elif cached:
                self._oldest_first.append((cached.at, key))
