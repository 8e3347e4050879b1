"""gec escalation."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option, Typer

from appliance.cli import options
from appliance.cli.output import Report
from appliance.cli.remote import calls_kernel, duration

if TYPE_CHECKING:
    from appliance.client import Client, Escalation

app = Typer(name="escalation", help="See and decide what waits for you.")
Rationale = Annotated[str | None, Option(help="For the log. Keep personal data out.")]


@app.command("list")
@calls_kernel
def list_waiting(client: "Client", report: Report) -> None:
    """Print what waits for you, the oldest first."""
    report.listing("escalations", map(_fields, client.escalations.waiting()))


@app.command()
@calls_kernel
def watch(client: "Client", report: Report) -> None:
    """Print what waits for you and then each new one, until interrupted. With --json, an object a line."""
    for escalation in client.escalations.watch():
        report.done("This waits for you:", **_fields(escalation))


@app.command()
@calls_kernel
def approve(
    client: "Client",
    report: Report,
    hem_id: options.HemId,
    constraints: Annotated[
        Path | None, Option(metavar="FILE", help="Cedar forbid policies for the mandate's later requests.")
    ] = None,
    rationale: Rationale = None,
) -> None:
    """Let a held transition or tool call go ahead if all checks still pass, or take note of an incident."""
    from attestation.encoding import files

    cedar = files.read_text(constraints) if constraints else None
    permit = client.escalations.approve(hem_id, constraints=cedar, rationale=rationale)
    if permit is None:
        report.done("It is approved, and the object is no longer frozen by it.", hem_id=hem_id)
    else:
        report.done("The object has moved.", hem_id=hem_id, **asdict(permit))


@app.command()
@calls_kernel
def redirect(
    client: "Client",
    report: Report,
    hem_id: options.HemId,
    to: Annotated[str, Option(metavar="STATE", help="Where the agent should take the object instead.")],
    rationale: Rationale = None,
) -> None:
    """Drop a held transition, and tell the agent which state to aim for."""
    client.escalations.redirect(hem_id, to, rationale=rationale)
    report.done("The agent is redirected.", hem_id=hem_id)


@app.command()
@calls_kernel
def reject(client: "Client", report: Report, hem_id: options.HemId, rationale: Rationale = None) -> None:
    """Refuse a held tool call. The agent keeps its delegation."""
    client.escalations.reject(hem_id, rationale=rationale)
    report.done("The call is rejected.", hem_id=hem_id)


@app.command()
@calls_kernel
def terminate(
    client: "Client",
    report: Report,
    hem_id: options.HemId,
    rationale: Annotated[str, Option(help="For the log.")],
) -> None:
    """Close the session, and revoke its mandate or delegation with all that derive from it."""
    client.escalations.terminate(hem_id, rationale)
    report.done("The agent is stopped, and its mandate or delegation revoked.", hem_id=hem_id)


@app.command()
@calls_kernel
def defer(
    client: "Client",
    report: Report,
    hem_id: options.HemId,
    by: Annotated[str, Option(help="Such as 15m or 2d.")],
    rationale: Rationale = None,
) -> None:
    """Put the deadline off. The object stays frozen."""
    client.escalations.defer(hem_id, duration(by), rationale=rationale)
    report.done("The deadline is put off.", hem_id=hem_id)


def _fields(escalation: "Escalation") -> dict[str, object]:
    fields = asdict(escalation)
    fields["log_index"] = fields.pop("request")["log_index"]
    return fields
