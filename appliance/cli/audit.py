"""gec audit."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option, Typer

from appliance.cli.options import time_of
from appliance.cli.output import Report
from appliance.cli.remote import calls_kernel

if TYPE_CHECKING:
    from appliance.client import Client

app = Typer(name="audit", help="Export the log.")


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
) -> None:
    """As an auditor or an operator, write a kernel's log, or a part of it, as an audit package."""
    entries = client.export_audit(
        out, so_id=so_id, session_id=session, since=time_of(since), until=time_of(until)
    )
    report.done("The package is written. Check it with gec verify audit.", path=out, entries=entries)
