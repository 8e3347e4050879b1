"""The number of decisions over time, as the bars of a chart."""

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count

from attestation.audit.view.rows import Outcome

MAX_BARS = 60
# The percentage of the plot's width that one bar may take.
MAX_WIDTH = 10
# The height of the plot, and of the smallest part of a bar, in pixels. One denial must remain visible.
HEIGHT, MIN_HEIGHT = 120, 3
DAY = 86_400
# The seconds that a bar can stand for. Each is a multiple of the one before, so bars can be merged.
STEPS = {
    1: "second",
    5: "5 seconds",
    15: "15 seconds",
    60: "minute",
    300: "5 minutes",
    900: "15 minutes",
    3600: "hour",
    6 * 3600: "6 hours",
    DAY: "day",
    7 * DAY: "7 days",
    28 * DAY: "28 days",
    364 * DAY: "364 days",
    364_000 * DAY: "364,000 days",
}
STACKED: tuple[Outcome, ...] = ("deny", "held", "permit")


@dataclass(frozen=True)
class Bar:
    """One outcome's part of a bar. `x` and `width` are percentages of the plot's width."""

    outcome: Outcome
    start: datetime
    number: int
    x: float
    width: float
    y: float
    height: float


class Chart:
    def __init__(self) -> None:
        self._step = 1
        self._bars: dict[int, Counter[Outcome]] = {}

    def add(self, time: datetime, outcome: Outcome) -> None:
        position = int(time.timestamp()) // self._step
        is_new = position not in self._bars
        self._bars.setdefault(position, Counter())[outcome] += 1
        while is_new and max(self._bars) - min(self._bars) >= MAX_BARS:
            step, merged = min(each for each in STEPS if each > self._step), dict[int, Counter[Outcome]]()
            for old, numbers in self._bars.items():
                merged.setdefault(old * self._step // step, Counter()).update(numbers)
            self._step, self._bars = step, merged

    @property
    def unit(self) -> str:
        return STEPS[self._step]

    @property
    def top(self) -> int:
        """Returns the number at the top of the axis. It is even, so that the middle line has a number too."""
        most = max(each.total() for each in self._bars.values())
        rounded = (each * int(10**power) for power in count() for each in (2, 4, 6, 8, 10, 12, 16, 20, 30))
        return next(each for each in rounded if each >= most)

    def labels(self) -> tuple[str, str]:
        """Returns the times at the two ends of the axis."""
        form = "%Y-%m-%d" if self._step >= DAY else "%Y-%m-%d %H:%M" + ":%S" * (self._step < 60)
        first = min(self._bars)
        return self._start(first).strftime(form), self._start(first + self._slots).strftime(form)

    def bars(self) -> list[Bar]:
        found, first, slot, scale = [], min(self._bars), 100 / self._slots, HEIGHT / self.top
        width = min(0.76 * slot, MAX_WIDTH)
        for position, numbers in sorted(self._bars.items()):
            x, y = (position - first + 0.5) * slot - width / 2, float(HEIGHT)
            for outcome in (each for each in STACKED if numbers[each]):
                y -= (height := max(numbers[outcome] * scale, MIN_HEIGHT))
                shape = (round(each, 2) for each in (x, width, y, height))
                found.append(Bar(outcome, self._start(position), numbers[outcome], *shape))
        return found

    @property
    def _slots(self) -> int:
        return max(self._bars) - min(self._bars) + 1

    def _start(self, position: int) -> datetime:
        return datetime.fromtimestamp(position * self._step, UTC)
