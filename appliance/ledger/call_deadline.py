"""The time after which a call may no longer be granted, because its caller has stopped waiting."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from attestation.errors import Overloaded
from attestation.records import events
from attestation.records.log.entry import Entry

# A decision uses the time at which it began, so a mandate may have expired by the end of a longer one.
MAX_DECISION_SECONDS = 10

_deadline = ContextVar("deadline", default=math.inf)


def current() -> float:
    """Returns the deadline of the call that the current task serves, on the monotonic clock."""
    return _deadline.get()


@contextmanager
def within(seconds: float | None) -> Iterator[None]:
    """Sets the deadline for the current task, unless it already has an earlier one."""
    earlier = _deadline.get()
    _deadline.set(earlier if seconds is None else min(earlier, time.monotonic() + seconds))
    try:
        yield
    finally:
        # `reset` would fail for a stream that is closed by another task.
        _deadline.set(earlier)


def check(deadline: float) -> None:
    if time.monotonic() > deadline:
        raise Overloaded("the call's deadline passed before the kernel had decided, so it had no effect")


def check_in_time(entries: Sequence[Entry], began: float, deadline: float) -> None:
    """Rejects a late decision, unless it is a denial or only withdraws authority."""
    found = [entry.event for entry in entries]
    if all(event.only_withdraws for event in found) or any(map(_denies, found)):
        return
    check(deadline)
    if time.monotonic() > began + MAX_DECISION_SECONDS:
        raise Overloaded(
            f"the kernel took more than {MAX_DECISION_SECONDS} s to decide, so the call had no effect"
        )


def _denies(event: events.Event) -> bool:
    # Only a denied call has a reason.
    return isinstance(event, events.Denial) or (isinstance(event, events.CallDecided) and bool(event.reason))
