"""gec audit."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option, Typer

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
) -> None:
    """As an auditor or an operator, write a kernel's whole log as an audit package."""
    entries = client.export_audit(out)
    report.done("The package is written. Check it with gec verify audit.", path=out, entries=entries)
