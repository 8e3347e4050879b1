"""gec party."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

from appliance.cli.output import Report
from appliance.cli.remote import calls_kernel

if TYPE_CHECKING:
    from appliance.client import Client

app = Typer(name="party", help="Register and revoke parties, and give humans authority.")
ROLES = "OPERATOR, HUMAN_PRINCIPAL, AGENT, AUDITOR, REGULATOR, AUDIT_PRINCIPAL, GEC"
PartyId = Annotated[str, Argument(help="The party's id.")]


@app.command()
@calls_kernel
def register(
    client: "Client",
    report: Report,
    party_id: PartyId,
    public_key: Annotated[Path, Option(metavar="PEM", help="The party's public key.")],
    role: Annotated[list[str], Option(help=f"One of {ROLES}. Repeatable.")],
    agent_class: Annotated[int, Option(min=1, max=3, help="Class 3 needs an endorsed outcome.")] = 1,
) -> None:
    """As an operator, add a party to the registry."""
    from appliance.client import read_public_key

    roles: Any = role
    client.register_party(party_id, read_public_key(public_key), roles, agent_class=agent_class)
    report.done("The party is registered.", party_id=party_id)


@app.command()
@calls_kernel
def authorize(
    client: "Client",
    report: Report,
    party_id: PartyId,
    so_type_id: Annotated[str, Option("--type", help="The type of the objects.")],
    authority: Annotated[list[str] | None, Option(help="LIFECYCLE, DISPUTE or ERASURE. Repeatable.")] = None,
) -> None:
    """As an operator, replace a human's authorities over a type. To name none withdraws them."""
    authorities: Any = authority or []
    client.set_authorities(party_id, so_type_id, authorities)
    report.done("The authorities are set.", party_id=party_id, so_type_id=so_type_id, authorities=authorities)


@app.command()
@calls_kernel
def revoke(
    client: "Client",
    report: Report,
    party_id: PartyId,
    reason: Annotated[str, Option(help="It is recorded for good.")],
) -> None:
    """As an operator, shut out a party for good, and revoke what it holds or has granted."""
    report.done("The party is revoked.", party_id=party_id, revoked=client.revoke_party(party_id, reason))
