"""gec mandate."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from appliance.cli import options
from appliance.cli.output import Report
from appliance.cli.remote import calls_kernel, duration, read_token
from attestation.errors import Malformed

if TYPE_CHECKING:
    from appliance.client import Client

app = Typer(name="mandate", help="Issue, delegate and revoke mandates.")
MandateId = Annotated[str, Argument(help="The mandate's jti.")]


@app.command()
@calls_kernel
def issue(
    client: "Client",
    report: Report,
    agent: Annotated[str, Option(metavar="ID", help="The registered agent that is to hold it.")],
    out: options.NewFile,
    so_id: Annotated[str | None, Option("--object", metavar="ID", help="For a root: your object.")] = None,
    parent: Annotated[Path | None, Option(metavar="FILE", help="For a child: your own mandate.")] = None,
    action: Annotated[list[str] | None, Option(help="An action that it grants. Repeatable.")] = None,
    lifetime: Annotated[
        str | None, Option(help="Such as 8h or 30d. Without it, a child ends with its parent.")
    ] = None,
    not_before: Annotated[str | None, Option(metavar="TIME", help="When it starts.")] = None,
    state: Annotated[list[str] | None, Option(help="A state in which it applies. Repeatable.")] = None,
    phase: Annotated[list[str] | None, Option(help="A phase in which it applies. Repeatable.")] = None,
    mission_ref: Annotated[str | None, Option(help="What each intent must repeat.")] = None,
    zone_b_read: Annotated[bool, Option("--zone-b-read", help="It may read attachments.")] = False,
    zone_b_write: Annotated[bool, Option("--zone-b-write", help="It may attach and detach.")] = False,
) -> None:
    """Have the kernel sign and bind a mandate: a root on your instruction, or a child of yours."""
    from appliance.client import Grant

    grant = Grant(
        agent_id=agent,
        actions=action or (),
        lifetime=None if lifetime is None else duration(lifetime),
        not_before=options.time_of(not_before),
        permitted_states=state or None,
        permitted_phases=phase or None,
        mission_ref=mission_ref,
        zone_b_read=zone_b_read,
        zone_b_write=zone_b_write,
    )
    if so_id and not parent:
        _keep(report, out, lambda: client.mandates.issue(client.get_object(so_id), grant))
    elif parent and not so_id:
        _keep(report, out, lambda: client.mandates.delegate(read_token(parent), grant))
    else:
        raise Malformed("give either --object, for a root mandate, or --parent, to delegate")


@app.command()
@calls_kernel
def bind(client: "Client", report: Report, file: Annotated[Path, Argument(help="The Mandate JWT.")]) -> None:
    """Bind a root mandate that you signed yourself."""
    report.done("The mandate is bound.", mandate_id=client.bind_mandate(read_token(file)))


@app.command()
@calls_kernel
def revoke(
    client: "Client",
    report: Report,
    mandate_id: MandateId,
    reason: Annotated[str, Option(help="For the log.")],
) -> None:
    """Revoke a mandate and all that derive from it. Each open session under them is escalated to you."""
    report.done("The mandate is revoked.", **asdict(client.revoke_mandate(mandate_id, reason)))


@app.command()
@calls_kernel
def reinstate(client: "Client", report: Report, mandate_id: MandateId) -> None:
    """After the log was restored, confirm that you have not revoked a mandate, so that it acts again."""
    client.mandates.reinstate(mandate_id)
    report.done("The mandate is reinstated. Its children stay suspended.", mandate_id=mandate_id)


@app.command()
@calls_kernel
def status(client: "Client", report: Report, mandate_id: MandateId) -> None:
    """As an auditor or another kernel, query the revocation registry."""
    report.done("The registry says:", mandate_id=mandate_id, **asdict(client.mandates.revocation(mandate_id)))


@app.command()
@calls_kernel
def endorse(
    client: "Client",
    report: Report,
    mandate_id: MandateId,
    target_state: Annotated[str, Option(help="The state that you expect the agent to reach.")],
    confidence: Annotated[float, Option(help="From 0 to 1.")],
    rationale: Annotated[str, Option(help="For the log.")],
    plan_b_state: Annotated[str | None, Option(help="The state to settle for.")] = None,
) -> None:
    """Have the kernel endorse the outcome that you expect under a mandate."""
    found = client.mandates.endorse(
        mandate_id,
        target_state=target_state,
        confidence=confidence,
        rationale=rationale,
        plan_b_state=plan_b_state,
    )
    report.done(
        "The kernel has judged it.", endorsed_eod_id=found.endorsed_eod_id, scope_status=found.scope_status
    )


def _keep(report: Report, out: Path, obtain: Callable[[], str]) -> None:
    """The file is made first, so that no mandate is issued that has nowhere to go."""
    from appliance.client import mandate_id
    from appliance.host import disk

    with disk.new_file(out) as file:
        token = obtain()
        file.write(f"{token}\n".encode())
    report.done("The mandate is bound.", mandate_id=mandate_id(token), path=out)
