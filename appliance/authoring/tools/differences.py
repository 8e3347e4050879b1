"""Shows a server's definitions, and the differences between them, as lines for a person to review."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from attestation.encoding.canonical import JsonObject

_ABSENT = object()


def differences(before: JsonObject, after: JsonObject) -> list[str]:
    """Returns a line with `-` for each value that is gone, and one with `+` for each value that is new."""
    return list(_compare(before, after, ""))


def describe_left_out(upstream: str, left_out: Mapping[str, str]) -> list[str]:
    return [f"the gateway leaves out {quoted(name)} of {upstream}: {why}" for name, why in left_out.items()]


def quoted(value: object) -> str:
    """
    Returns a server's value as JSON on one line.

    It escapes what a terminal would act on or not show, and runs of spaces that could push text out of sight.
    """
    text = json.dumps(value, ensure_ascii=False, sort_keys=True)
    hidden = r"[^\w -~]|[\u115f\u1160\u3164\uffa0]|(?<=  ) "
    return re.sub(hidden, lambda found: "\\u0020" if found[0] == " " else json.dumps(found[0])[1:-1], text)


def _compare(before: Any, after: Any, place: str) -> Iterator[str]:
    if isinstance(before, dict) and isinstance(after, dict):
        for name in sorted(before.keys() | after.keys()):
            shown = name if re.fullmatch("[A-Za-z0-9_$-]+", name) else quoted(name)
            inner = f"{place}.{shown}" if place else shown
            yield from _compare(before.get(name, _ABSENT), after.get(name, _ABSENT), inner)
        return
    # The texts are compared, because Python takes true and 1 to be equal.
    old, new = (None if each is _ABSENT else quoted(each) for each in (before, after))
    if old != new:
        yield from (f"{sign} {place}: {text}" for sign, text in (("-", old), ("+", new)) if text)
