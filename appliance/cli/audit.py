"""gec audit."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from appliance.cli import options
from appliance.cli.options import time_of
from appliance.cli.output import Report
from appliance.cli.remote import calls_kernel

if TYPE_CHECKING:
    from appliance.client import Client

app = Typer(name="audit", help="Export the log, or inspect a session.")


@app.command()
@calls_kernel
def export(
    client: "Client",
    report: Report,
    out: Annotated[Path, Option(metavar="FOLDER", help="A new folder for the package.")],
    so_id: Annotated[str | None, Option("--object", metavar="ID", help="Only this object.")] = None,
    session: Annotated[str | None, Option(metavar="ID", help="Only this session.")] = None,
    since: Annotated[str | None, Option(metavar="TIME", help="Only from this RFC 3339 time on.")] = None,
    until: Annotated[str | None, Option(metavar="TIME", help="Only before this time.")] = None,
    with_nonces: Annotated[
        bool, Option("--with-nonces", help="Add the nonces of transactions with peers.")
    ] = False,
) -> None:
    """As an auditor, a regulator or an operator, write the log, or a part of it, as an audit package."""
    entries = client.export_audit(
        out,
        so_id=so_id,
        session_id=session,
        since=time_of(since),
        until=time_of(until),
        with_nonces=with_nonces,
    )
    report.done("The package is written. Check it with gec verify audit.", path=out, entries=entries)


@app.command()
@calls_kernel
def disclosure(
    client: "Client",
    report: Report,
    out: options.NewFile,
    session: Annotated[str | None, Option(metavar="ID", help="Without it, the designated session.")] = None,
) -> None:
    """Get an ACD Record for an inspection."""
    _keep(report, out, lambda: client.inspections.disclosure(session))


@app.command()
@calls_kernel
def session(
    client: "Client",
    report: Report,
    name: Annotated[str, Argument(metavar="ID", help="A session's id, or an acd_session_id.")],
) -> None:
    """List the entries of a session."""
    report.listing("entries", map(asdict, client.inspections.entries(name)), ["log_index", "event_type"])


@app.command()
@calls_kernel
def profile(
    client: "Client",
    report: Report,
    cap_profile_hash: Annotated[str, Argument(help="As an ACD Record has it.")],
    out: options.NewFile,
) -> None:
    """Get a signed policy bundle that has been in force."""
    _keep(report, out, lambda: client.inspections.cap_profile(cap_profile_hash))


@app.command()
@calls_kernel
def proof(
    client: "Client",
    report: Report,
    log_index: Annotated[int, Argument(min=0, max=2**53, help="The entry's place.")],
    out: options.NewFile,
) -> None:
    """Get the proof that an entry lies under its session's Session Block."""
    _keep(report, out, lambda: client.inspections.proof(log_index))


def _keep(report: Report, out: Path, obtain: Callable[[], str]) -> None:
    from appliance.host import disk

    with disk.new_file(out) as file:
        file.write(f"{obtain()}\n".encode())
    report.done("It is written.", path=out)
