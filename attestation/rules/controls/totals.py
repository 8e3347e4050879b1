"""Totals over a period, at a cost that does not depend on the number of actions in it."""

from bisect import bisect_left
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Self

from msgspec import Struct

# A rolling window is divided into this many slots. An amount counts until its whole slot has left the window,
# so it stops counting up to one slot late, and never early.
SLOTS = 1440
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Period:
    """The slots that count now. `last` is the one that new amounts go into."""

    first: int
    last: int

    @classmethod
    def rolling(cls, window: timedelta, now: datetime) -> Self:
        microsecond = timedelta(microseconds=1)
        last = (now - _EPOCH) // microsecond * SLOTS // (window // microsecond)
        return cls(last - SLOTS, last)

    @classmethod
    def of_day(cls, day: date) -> Self:
        return cls(day.toordinal(), day.toordinal())


class Totals(Struct, frozen=True, array_like=True, gc=False):
    # The slots that have an amount, in ascending order, and their amounts.
    slots: tuple[int, ...] = ()
    amounts: tuple[int, ...] = ()

    def within(self, period: Period) -> int:
        # A later slot counts too. There is one if summer time has ended across midnight.
        return sum(self.amounts[bisect_left(self.slots, period.first) :])

    def plus(self, amount: int, period: Period) -> "Totals":
        """Adds an amount, and forgets the slots that no longer count."""
        start = bisect_left(self.slots, period.first)
        slots, amounts = self.slots[start:], self.amounts[start:]
        if slots and slots[-1] >= period.last:
            return Totals(slots, (*amounts[:-1], amounts[-1] + amount))
        return Totals((*slots, period.last), (*amounts, amount))

    def minus(self, amount: int, slot: int) -> "Totals":
        """Takes back an amount that was added to a slot, unless that slot is forgotten."""
        at = bisect_left(self.slots, slot)
        if self.slots[at : at + 1] != (slot,):
            return self
        return Totals(self.slots, (*self.amounts[:at], self.amounts[at] - amount, *self.amounts[at + 1 :]))
