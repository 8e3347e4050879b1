"""What a policy bundle counts over time, and the time zones that its days are in."""

import io
import struct
from datetime import timedelta
from functools import lru_cache
from typing import Annotated
from zoneinfo import ZoneInfo

from msgspec import Meta, Struct

from attestation.encoding import base64url
from attestation.encoding.canonical import matching
from attestation.encoding.ids import Name
from attestation.errors import Malformed
from attestation.records.aps.catalogue import INPUT_NAME, InputName

MAX_COUNTERS = 32
FIELD = "field:"
MAX_WINDOW = timedelta(days=366)

ZoneName = Annotated[
    str,
    matching(r"^[A-Za-z0-9_+-]{1,32}(/[A-Za-z0-9_+-]{1,32}){0,2}\Z", "a time zone such as Europe/Berlin"),
]
# A time zone's rules, as a TZif file (RFC 9636) in base64url.
ZoneRules = Annotated[str, Meta(max_length=16 << 10)]
Subject = Annotated[
    str, matching(rf"^(agent|principal|field:{INPUT_NAME})\Z", "agent, principal or field:NAME")
]


class Counter(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The number of permitted actions in a period, or the sum of one of their fields."""

    actions: Annotated[tuple[Name, ...], Meta(min_length=1, max_length=64)]
    # The integer to add up, or its name for each action. Without it, each action adds 1.
    sum: InputName | dict[Name, InputName] | None = None
    # There is one total for each combination of these. Without any, the whole kernel has one total.
    per: Subject | Annotated[tuple[Subject, ...], Meta(max_length=4)] = ()
    # The period is either a rolling window, or the calendar day in a time zone.
    window: timedelta | None = None
    day: ZoneName | None = None
    # The counter's name for a human who is asked to approve.
    label: Annotated[str, Meta(min_length=1, max_length=100)] | None = None

    def __post_init__(self) -> None:
        if (self.window is None) == (self.day is None):
            raise ValueError(
                'a counter needs either window, such as "PT24H", or day, such as "Europe/Berlin"'
            )
        if self.window is not None:
            _check_window(self.window)
        if isinstance(self.sum, dict) and self.sum.keys() != set(self.actions):
            raise ValueError(
                "as a table, sum must name a field for each of the counter's actions and no other"
            )

    @property
    def subjects(self) -> tuple[str, ...]:
        return (self.per,) if isinstance(self.per, str) else tuple(sorted(set(self.per)))

    @property
    def fields(self) -> list[str]:
        """Returns the fields whose values have separate totals."""
        return [each.removeprefix(FIELD) for each in self.subjects if each.startswith(FIELD)]

    def summed_in(self, action: str) -> str | None:
        return self.sum.get(action) if isinstance(self.sum, dict) else self.sum


class PauseRule(Struct, frozen=True, forbid_unknown_fields=True):
    """The number of denials within a rolling window after which the kernel pauses an agent."""

    denials: Annotated[int, Meta(ge=1, le=1_000_000)]
    window: timedelta

    def __post_init__(self) -> None:
        _check_window(self.window)


def _check_window(window: timedelta) -> None:
    if not timedelta(seconds=1) <= window <= MAX_WINDOW or window.microseconds:
        raise ValueError(f"a window must be whole seconds, from PT1S to P{MAX_WINDOW.days}D")


@lru_cache(maxsize=64)
def read_zone(rules: str) -> ZoneInfo:
    # Some releases of Python read a truncated file forever, looking for its last newline.
    data = base64url.decode(rules, "a time zone's rules") + b"\n"
    try:
        return ZoneInfo.from_file(io.BytesIO(data))
    except (ValueError, AssertionError, IndexError, struct.error) as error:
        raise Malformed("a time zone's rules in the bundle are not a TZif file") from error
