"""
The open escalations in order of their deadlines, so that an inbox reads only the rows that it shows.

Each escalation is in exactly one queue, which it shares with those that ask the same people. The length of
an inbox is therefore the sum of the lengths of its queues. For searches, each of those queues is
repeated for each word, with the escalations that have that word.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Literal

# A change copies one chunk and the list of chunks, and never the whole queue.
MAX_CHUNK = 256

# The deadline in seconds since 1970, which is 0 once it has passed for everyone, and then the log index.
Rank = tuple[float, int]
Addressee = tuple[Literal["party", "group"], str]


@dataclass(frozen=True, slots=True)
class Audience:
    """Those whom an escalation asks. It has the object's type, because each type has its own read policy."""

    so_type_id: str
    # Those in the designation chain who have been asked so far, starting with the principal.
    deciders: tuple[str, ...]
    groups: tuple[str, ...]

    @property
    def addressees(self) -> set[Addressee]:
        parties: set[Addressee] = {("party", each) for each in self.deciders}
        return parties | {("group", each) for each in self.groups}


@dataclass(frozen=True, slots=True)
class Waiting:
    rank: Rank
    hem_id: str


@dataclass(frozen=True, slots=True)
class Queue:
    """An immutable sorted list. No chunk is empty."""

    chunks: tuple[tuple[Waiting, ...], ...] = ()
    length: int = 0

    def plus(self, row: Waiting) -> "Queue":
        number, chunk, at = self._find(row.rank)
        rows = *chunk[:at], row, *chunk[at:]
        parts = (rows,) if len(rows) <= MAX_CHUNK else (rows[: MAX_CHUNK // 2], rows[MAX_CHUNK // 2 :])
        return Queue((*self.chunks[:number], *parts, *self.chunks[number + 1 :]), self.length + 1)

    def minus(self, rank: Rank) -> "Queue":
        number, chunk, at = self._find(rank)
        parts = (rows,) if (rows := chunk[:at] + chunk[at + 1 :]) else ()
        return Queue((*self.chunks[:number], *parts, *self.chunks[number + 1 :]), self.length - 1)

    def after(self, rank: Rank | None) -> Iterator[Waiting]:
        number = 0
        if rank is not None:
            number, chunk, _ = self._find(rank)
            yield from chunk[bisect_right(chunk, rank, key=rank_of) :]
            number += 1
        for chunk in islice(self.chunks, number, None):
            yield from chunk

    def _find(self, rank: Rank) -> tuple[int, tuple[Waiting, ...], int]:
        """Returns the number of the chunk where a rank belongs, that chunk, and the position in it."""
        if not self.chunks:
            return 0, (), 0
        number = min(bisect_left(self.chunks, rank, key=lambda each: each[-1].rank), len(self.chunks) - 1)
        return number, self.chunks[number], bisect_left(self.chunks[number], rank, key=rank_of)


def rank_of(row: Waiting) -> Rank:
    return row.rank
