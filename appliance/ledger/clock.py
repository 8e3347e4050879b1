"""
The kernel's time. It follows the system clock while the monotonic clock and the TPM's make that plausible.

Otherwise the clock has a fault, and the kernel's time goes on from the monotonic clock. During a fault it is
only a lower bound on the real time, so the kernel grants nothing and runs no timer.
"""

import logging
import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from attestation.encoding import times

# The largest correction that the kernel follows. It is less than the skew that clients allow.
TOLERANCE = timedelta(seconds=30)
# The rate at which corrections may add up beyond that. NTP corrects a frequency error of at most 500 ppm.
DRIFT = 0.0005
# The allowance for a TPM's clock that runs fast or slow.
TPM_ERROR = 0.15
# A smaller gain of the TPM's clock between two readings is not taken for a pause of the machine.
MIN_PAUSE = timedelta(seconds=5)

logger = logging.getLogger(__name__)


class SystemTime(NamedTuple):
    wall: datetime
    monotonic: timedelta


TimeSource = Callable[[], SystemTime]


def system_time() -> SystemTime:
    # Unlike CLOCK_MONOTONIC, CLOCK_BOOTTIME counts while the machine is suspended.
    return SystemTime(datetime.now(UTC), timedelta(seconds=time.clock_gettime(time.CLOCK_BOOTTIME)))


class Window(NamedTuple):
    """The range in which the real time must be."""

    earliest: datetime
    latest: datetime

    def fault(self, wall: datetime) -> str | None:
        """Returns why the system clock is implausible, or None. The text stays the same while that lasts."""
        if self.earliest - wall > TOLERANCE:
            return "the system clock is implausibly far behind"
        return "the system clock is implausibly far ahead" if wall - self.latest > TOLERANCE else None


class Reading(NamedTuple):
    now: datetime
    system: SystemTime
    fault: str | None
    # How often the kernel's time has been set after a downtime, a pause or a confirmation.
    epoch: int


class KernelClock:
    """A thread-safe clock that never goes back. Until `start`, it trusts the system clock's first reading."""

    def __init__(self, source: TimeSource = system_time) -> None:
        self._source, self._lock = source, threading.Lock()
        self._last = source()
        self._window = Window(self._last.wall, self._last.wall)
        # The time by the monotonic clock since the last plausible reading, and the latest time returned.
        self._estimate = self._now = self._last.wall
        # While this is set, the kernel's time stands still so that the system clock can reach the window.
        self._waiting = False
        self._epoch = 0
        self._fault: str | None = None
        # The last reading of the TPM's clock, and the monotonic time before it was taken.
        self._tpm: tuple[timedelta, timedelta] | None = None

    def start(self, window: Window, last_entry: datetime) -> None:
        """Sets the clock for a new run. `last_entry` is the time of the log's last entry."""
        with self._lock:
            self._last = self._source()
            self._window, self._waiting = window, self._last.wall < window.earliest
            self._estimate = self._now = max(last_entry, min(self._last.wall, window.earliest))

    def confirm(self, system: SystemTime) -> None:
        """Accepts a reading that an operator has confirmed. If it is behind, the kernel waits for it."""
        with self._lock:
            self._last, self._waiting = system, system.wall < self._now
            self._estimate = self._now = max(self._now, to_milliseconds(system.wall))
            self._epoch += 1
            self._window = Window(self._now, self._now)

    def now(self) -> datetime:
        return self.read().now

    def read(self) -> Reading:
        with self._lock:
            system = self._source()
            elapsed, self._last = system.monotonic - self._last.monotonic, system
            passed = timedelta() if self._waiting else elapsed
            self._window = Window(self._window.earliest + passed, self._window.latest + elapsed)
            self._estimate += passed
            if not (fault := self._window.fault(system.wall)):
                self._follow(system.wall, abs(elapsed) * DRIFT)
            self._now = to_milliseconds(max(self._now, self._estimate))
            reading = Reading(self._now, system, fault, self._epoch)
            changed, self._fault = fault != self._fault, fault
        if changed and fault:
            logger.error("%s", describe(reading))
        elif changed:
            logger.warning("the system clock is plausible again, at %s", times.show(system.wall))
        return reading

    def compare_with_tpm(self, read_uptime: Callable[[], timedelta]) -> None:
        """
        Detects a pause of the virtual machine, which the TPM's clock counts and the monotonic clock may not.

        The system clock must then make up for the pause. The TPM alone never moves the kernel's time.
        """
        before, uptime, after = self._source().monotonic, read_uptime(), self._source().monotonic
        with self._lock:
            earlier, self._tpm = self._tpm, (uptime, before)
            if earlier is None:
                return
            counted, elapsed = uptime - earlier[0], after - earlier[1]
            if (least := counted * (1 - TPM_ERROR) - abs(elapsed)) > MIN_PAUSE:
                most = counted * (1 + TPM_ERROR)
                self._window = Window(self._window.earliest + least, self._window.latest + most)

    def _follow(self, wall: datetime, drift: timedelta) -> None:
        """Narrows the window to one time. That moves by only `drift`, so small steps cannot add up."""
        earliest, latest = self._window
        if earliest != latest:
            self._epoch += 1
        reference = min(max(wall, earliest - drift), latest + drift)
        self._window, self._estimate, self._waiting = Window(reference, reference), wall, False


def describe(reading: Reading) -> str:
    """Describes a fault and what to do about it."""
    return (
        f"{reading.fault}: it says {times.show(reading.system.wall)}, and the kernel's time is "
        f"{times.show(reading.now)}. Correct the system clock or, if it is right, run `gec clock confirm`; "
        "see docs/time.md"
    )


def to_milliseconds(moment: datetime) -> datetime:
    return moment.replace(microsecond=moment.microsecond // 1000 * 1000)
