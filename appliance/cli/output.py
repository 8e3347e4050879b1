"""Command output, as text or as one JSON object, and exit codes."""

import json
import os
import shlex
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec
import typer

from attestation import errors

REFUSED, UNUSABLE = 1, 2
REFUSALS = (errors.VerificationError, errors.Forbidden, errors.Unauthenticated, errors.LogDamaged)


def printable(text: str) -> str:
    """
    Escapes control characters, so that text from a file or server cannot move the cursor or fake a line.
    """
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def own_name() -> str:
    """Returns the command that runs `gec` again. `make demo` runs it from a folder that is not in PATH."""
    own = Path(sys.argv[0])
    return shlex.quote(os.path.relpath(own)) if own.name == "gec" and not shutil.which("gec") else "gec"


def verified(subject: str, simulated: bool) -> str:
    return f"{subject} verifies{', on SIMULATED hardware' if simulated else ''}."


def denial_cause(policies: Sequence[str]) -> str:
    """Returns the words that follow the code of a denial by policy."""
    return f" by {', '.join(policies)}" if policies else " because no permit applies"


class Report:
    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self._sent = False

    def done(self, headline: str, **facts: object) -> None:
        fields = msgspec.to_builtins(facts, enc_hook=str)
        if self.as_json:
            self._send({"ok": True, **fields})
        else:
            # A label or a name that the encoding lacks must not fail a command that has already acted.
            encoding = sys.stdout.encoding or "utf-8"
            print(_text(headline, fields).encode(encoding, "backslashreplace").decode(encoding), flush=True)

    def warn(self, warnings: Iterable[str], quoted_lines: Iterable[str] = ()) -> None:
        """Prints warnings on standard error. With --json, the command reports them in its object instead."""
        lines = [*(f"warning: {each}" for each in warnings), *(f"  | {each}" for each in quoted_lines)]
        for line in () if self.as_json else lines:
            print(printable(line), file=sys.stderr, flush=True)

    def progress(self, headline: str, **facts: object) -> None:
        """Reports a step of a long-running command. With --json, only the first report is printed."""
        if not self._sent:
            self.done(headline, **facts)

    def listing(self, name: str, rows: Iterable[Mapping[str, object]], brief: Sequence[str] = ()) -> None:
        """
        Prints rows. Text output has one line of `brief` fields per row, or all fields if `brief` is empty.
        """
        found = list(rows)
        if self.as_json:
            self.done("", **{name: found})
            return
        for number, row in enumerate(found, 1):
            if brief:
                self.done("  ".join(_show(row[field]) for field in brief).rstrip(" "))
            else:
                self.done(f"{number} of {len(found)}", **row)
        if not found:
            self.done(f"There are no {name}.")

    def failed(self, reason: str, code: int, **facts: object) -> typer.Exit:
        fields = msgspec.to_builtins(facts, enc_hook=str)
        if self.as_json and not self._sent:
            self._send({"ok": False, "reason": reason, **fields})
        else:
            print(_text(f"{'refused' if code == REFUSED else 'error'}: {reason}", fields), file=sys.stderr)
        return typer.Exit(code)

    def _send(self, fields: dict[str, object]) -> None:
        self._sent = True
        print(json.dumps(fields), flush=True)


@contextmanager
def reporting(as_json: bool) -> Iterator[Report]:
    report = Report(as_json)
    try:
        yield report
    except errors.Denied as error:
        facts = {
            name: value for name, value in vars(error).items() if value and name not in ("code", "reason")
        }
        if not as_json:
            facts.pop("idp_echo", None)
        raise report.failed(str(error), REFUSED, deny_code=error.code, **facts) from error
    except errors.GecError as error:
        raise report.failed(str(error), REFUSED if isinstance(error, REFUSALS) else UNUSABLE) from error
    except ModuleNotFoundError as error:
        raise report.failed(f"{error}; this command needs soos-gec[appliance]", UNUSABLE) from error
    except UnicodeEncodeError as error:
        raise report.failed(
            f"an argument or the output cannot be encoded as {error.encoding}", UNUSABLE
        ) from error
    except BrokenPipeError:
        # The reader closed the pipe, as `head` does. Typer exits quietly on this error.
        raise
    except OSError as error:
        raise report.failed(str(error), UNUSABLE) from error


@contextmanager
def invalid_as_refusal() -> Iterator[None]:
    """Reports invalid content in a readable input as a refusal (exit code 1) instead of a usage error."""
    try:
        yield
    except (errors.Malformed, errors.FailedPrecondition) as error:
        raise errors.VerificationError(str(error)) from error


def _text(headline: str, fields: Mapping[str, object]) -> str:
    width = max(map(len, fields), default=0)
    lines = [f"  {name:{width}}  {_show(value)}" for name, value in fields.items()]
    return "\n".join(map(printable, [headline, *lines]))


def _show(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)
