"""Runs an audit and writes its report. The page has no script and loads nothing."""

import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from attestation.audit.entry_checks import AuditOptions
from attestation.audit.report.timeline import Timeline
from attestation.audit.result import AuditResult
from attestation.encoding import durable
from attestation.errors import AlreadyExists, Malformed, VerificationError

MARK = b'<meta name="generator" content="soos-gec">'
# The Unicode categories of control characters, and of characters that reorder or hide text.
INVISIBLE = ("Cc", "Cf", "Cs", "Zl", "Zp")


def clear_report(path: Path) -> None:
    """
    Empties the report file before an audit, so that a failed or interrupted audit leaves no old verdict.
    """
    if path.is_file():
        with path.open("rb") as file:
            if (start := file.read(1024)) and MARK not in start:
                raise AlreadyExists(f"{path} exists and is not an earlier report; choose a new file name")
    _write(path, "")


def run_with_report(
    run: Callable[[AuditOptions], AuditResult], options: AuditOptions, path: Path
) -> AuditResult:
    timeline = Timeline()
    try:
        result = run(replace(options, observe=timeline.note))
    except (Malformed, VerificationError) as error:
        # The entries before the failure have passed only some of the checks, so the report shows none.
        _write(path, _render(options, result=None, reason=str(error)))
        raise
    _write(path, _render(options, result=result, timeline=timeline))
    return result


def _render(options: AuditOptions, **facts: object) -> str:
    environment = Environment(
        loader=PackageLoader(__name__.rpartition(".")[0], "."),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html")
    return page.render(verified_at=options.at, version=metadata.version("soos-gec"), **facts)


def _shown(value: object) -> object:
    if isinstance(value, datetime):
        # The time in a damage report comes from an unsigned note, and may overflow on conversion to UTC.
        with suppress(OverflowError):
            return f"{value.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"
    if isinstance(value, str) and not isinstance(value, Markup):
        return "".join(
            ascii(char)[1:-1] if unicodedata.category(char) in INVISIBLE else char for char in value
        )
    return value


def _write(path: Path, text: str) -> None:
    try:
        with durable.opened(path, "wb") as file:
            file.write(text.encode())
    except (OSError, ValueError) as error:
        raise Malformed(f"cannot write {path}: {getattr(error, 'strerror', error)}") from error
