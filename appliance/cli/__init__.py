"""The `gec` command. Each command imports what it needs when it runs, so a verifier needs no HSM library."""

import logging
import os
import signal
import sys
from importlib import metadata
from typing import Annotated

import typer

from appliance.cli import (
    aps,
    attachment,
    audit,
    dev,
    diagnosis,
    enrolment,
    escalation,
    gateway,
    hsm,
    image,
    kernel,
    mandate,
    objects,
    party,
    peer,
    pin,
    policy,
    recovery,
    revocation,
    session,
    so_type,
    transparency,
    verify,
)
from appliance.cli.output import UNUSABLE, Report

app = typer.Typer(
    help="An attested kernel that governs AI agents, and the verifier of its record.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for commands in dev.app, kernel.app, diagnosis.app, enrolment.app, recovery.commands:
    app.add_typer(commands)
for group in (
    verify,
    audit,
    party,
    policy,
    so_type,
    objects,
    attachment,
    mandate,
    session,
    escalation,
    aps,
    gateway,
    peer,
    transparency,
    hsm,
    pin,
    image,
    revocation,
    recovery,
):
    app.add_typer(group.app, no_args_is_help=True)
app.add_typer(transparency.witness_app, no_args_is_help=True)


def _show_version(asked: bool) -> None:
    if asked:
        print(metadata.version("soos-gec"))
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    pass


def main() -> None:
    # gRPC would print each failed handshake and each port in use, in its own words.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(app(prog_name="gec", standalone_mode="--json" not in sys.argv))
    except typer.TyperException as error:
        sys.exit(Report(as_json=True).failed(error.format_message(), UNUSABLE).exit_code)
