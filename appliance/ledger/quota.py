"""A bound on the entries that strangers can cause."""

from collections import deque
from datetime import datetime, timedelta

from attestation.errors import Overloaded

WINDOW = timedelta(minutes=1)


class Quota:
    def __init__(self, per_minute: int, what: str) -> None:
        self._per_minute = per_minute
        self._what = what
        self._taken: deque[datetime] = deque()

    def take(self, now: datetime) -> None:
        while self._taken and now - self._taken[0] >= WINDOW:
            self._taken.popleft()
        if len(self._taken) >= self._per_minute:
            raise Overloaded(f"more than {self._per_minute} {self._what} in a minute; try again later")
        self._taken.append(now)
