"""gec audit."""

from pathlib import Path
from typing import Annotated

from typer import Option, Typer

from appliance.cli import options
from appliance.cli.output import reporting

app = Typer(name="audit", help="Export the log.")


@app.command()
def export(
    address: options.Kernel,
    trust: options.Trust,
    key: Annotated[Path, Option(metavar="PEM", help="An auditor's or an operator's private key.")],
    out: Annotated[Path, Option(metavar="FOLDER", help="A new folder for the package.")],
    allow_simulated: options.AllowSimulated = False,
    as_json: options.Json = False,
) -> None:
    """Attest a kernel, and write its whole log as an audit package."""
    with reporting(as_json) as report:
        from appliance.client import Client, read_private_key
        from attestation.verify import load_trust

        with Client(
            address, load_trust(trust), read_private_key(key), allow_simulated=allow_simulated
        ) as client:
            entries = client.export_audit(out)
        report.done("The package is written. Check it with gec verify audit.", path=out, entries=entries)
