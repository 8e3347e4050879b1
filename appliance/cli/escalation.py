"""The `gec escalation` commands."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option, Typer

from appliance.cli import options
from appliance.cli.output import Report
from appliance.cli.remote import calls_kernel, duration

if TYPE_CHECKING:
    from appliance.client import Client, Escalation

app = Typer(name="escalation", help="List and decide requests that need a human decision.")
Rationale = Annotated[
    str | None, Option(help="Your reason, which is recorded in the log. Leave out personal data.")
]


@app.command("list")
@calls_kernel
def list_waiting(client: "Client", report: Report) -> None:
    """List the escalations waiting for you, oldest first."""
    report.listing("escalations", map(_fields, client.escalations.waiting()))


@app.command()
@calls_kernel
def watch(client: "Client", report: Report) -> None:
    """
    Print your escalations as they arrive, until interrupted.

    Starts with those that are already waiting. With --json, prints one JSON object per line.
    """
    for escalation in client.escalations.watch():
        report.done("This escalation is waiting for you:", **_fields(escalation))


@app.command()
@calls_kernel
def approve(
    client: "Client",
    report: Report,
    hem_id: options.HemId,
    constraints: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A file of Cedar `forbid` policies to apply to all later requests under the mandate.",
        ),
    ] = None,
    rationale: Rationale = None,
) -> None:
    """
    Approve a held request, or acknowledge an incident.

    The transition or tool call goes ahead only if all checks still pass.
    """
    from attestation.encoding import files

    cedar = files.read_text(constraints) if constraints else None
    permit = client.escalations.approve(hem_id, constraints=cedar, rationale=rationale)
    if permit is None:
        report.done("The escalation is approved, and no longer freezes the object.", hem_id=hem_id)
    else:
        report.done("The object has changed state.", hem_id=hem_id, **asdict(permit))


@app.command()
@calls_kernel
def redirect(
    client: "Client",
    report: Report,
    hem_id: options.HemId,
    to: Annotated[str, Option(metavar="STATE", help="The state that the agent should aim for instead.")],
    rationale: Rationale = None,
) -> None:
    """Decline a held transition and propose another state."""
    client.escalations.redirect(hem_id, to, rationale=rationale)
    report.done("The agent is redirected.", hem_id=hem_id)


@app.command()
@calls_kernel
def reject(client: "Client", report: Report, hem_id: options.HemId, rationale: Rationale = None) -> None:
    """
    Reject a held transition or tool call.

    The agent keeps its mandate or delegation, and can read your rationale.
    """
    client.escalations.reject(hem_id, rationale=rationale)
    report.done("The request is rejected.", hem_id=hem_id)


@app.command()
@calls_kernel
def terminate(
    client: "Client",
    report: Report,
    hem_id: options.HemId,
    rationale: Annotated[str, Option(help="Your reason, which is recorded in the log.")],
) -> None:
    """
    Stop the agent and revoke its authority.

    Closes the session, and revokes its mandate or delegation and everything derived from it.
    """
    client.escalations.terminate(hem_id, rationale)
    report.done("The agent is stopped, and its mandate or delegation revoked.", hem_id=hem_id)


@app.command()
@calls_kernel
def defer(
    client: "Client",
    report: Report,
    hem_id: options.HemId,
    by: Annotated[str, Option(help="How much time to add, such as 15m or 2d.")],
    rationale: Rationale = None,
) -> None:
    """
    Extend an escalation's deadline.

    The object stays frozen.
    """
    client.escalations.defer(hem_id, duration(by), rationale=rationale)
    report.done("The deadline is extended.", hem_id=hem_id)


def _fields(escalation: "Escalation") -> dict[str, object]:
    fields = asdict(escalation)
    fields["log_index"] = fields.pop("request")["log_index"]
    return fields
