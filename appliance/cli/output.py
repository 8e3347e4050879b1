"""How every command reports: text for a person or one JSON object, and the exit code."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import msgspec
import typer

from attestation import errors

REFUSED, UNUSABLE = 1, 2
REFUSALS = (errors.VerificationError, errors.Forbidden, errors.Unauthenticated, errors.LogDamaged)


def printable(text: str) -> str:
    """Messages quote files and servers, which must not be able to move the cursor or fake a line."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


class Report:
    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        self._sent = False

    def done(self, headline: str, **facts: object) -> None:
        fields = msgspec.to_builtins(facts, enc_hook=str)
        if self._as_json:
            self._send({"ok": True, **fields})
            return
        width = max(map(len, fields), default=0)
        lines = [f"  {name:{width}}  {_show(value)}" for name, value in fields.items()]
        print(*map(printable, [headline, *lines]), sep="\n", flush=True)

    def failed(self, reason: str, code: int) -> typer.Exit:
        if self._as_json and not self._sent:
            self._send({"ok": False, "reason": reason})
        else:
            print(f"{'refused' if code == REFUSED else 'error'}: {printable(reason)}", file=sys.stderr)
        return typer.Exit(code)

    def _send(self, fields: dict[str, object]) -> None:
        self._sent = True
        print(json.dumps(fields), flush=True)


@contextmanager
def reporting(as_json: bool) -> Iterator[Report]:
    report = Report(as_json)
    try:
        yield report
    except errors.GecError as error:
        raise report.failed(str(error), REFUSED if isinstance(error, REFUSALS) else UNUSABLE) from error
    except ModuleNotFoundError as error:
        raise report.failed(f"{error}; this command needs soos-gec[appliance]", UNUSABLE) from error
    except OSError as error:
        raise report.failed(str(error), UNUSABLE) from error


def _show(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)
