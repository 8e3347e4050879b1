"""gec transparency: the embedded SCITT service."""

from pathlib import Path
from typing import Annotated

from typer import Option, Typer

from appliance.cli import options
from appliance.cli.output import reporting

app = Typer(name="transparency", help="Run the embedded transparency service.")

Folder = Annotated[Path, Option("--dir", metavar="FOLDER", help="Where it keeps its key and its log.")]


@app.command()
def init(folder: Folder, as_json: options.Json = False) -> None:
    """Make the service's key and its empty log."""
    with reporting(as_json) as report:
        from appliance.transparency.service import initialize

        report.done("The transparency service is made.", public_key=initialize(folder))


@app.command()
def serve(
    folder: Folder,
    issuer: Annotated[list[Path], Option(metavar="PEM", help="A kernel's public key. May be repeated.")],
    listen: Annotated[str, Option(metavar="HOST:PORT", help="A loopback address.")] = "127.0.0.1:7080",
    as_json: options.Json = False,
) -> None:
    """Register the issuers' statements until SIGINT or SIGTERM."""
    with reporting(as_json) as report:
        from appliance.transparency import server
        from appliance.wire.address import Address
        from attestation.encoding.files import read_public_key

        server.serve(
            folder,
            Address.parse(listen),
            [read_public_key(path) for path in issuer],
            lambda url: report.done("The transparency service is serving.", url=url),
        )
