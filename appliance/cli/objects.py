"""gec object."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from appliance.cli import options
from appliance.cli.output import Report
from appliance.cli.remote import calls_kernel, zone_values

if TYPE_CHECKING:
    from appliance.client import Client

app = Typer(name="object", help="Create and read objects, and take them through their phases.")


@app.command()
@calls_kernel
def create(
    client: "Client",
    report: Report,
    so_type_id: Annotated[str, Argument(help="A registered type.")],
    zone_a: options.ZoneA = "{}",
    designee: Annotated[list[str] | None, Option(help="A human to ask after you. Repeatable.")] = None,
) -> None:
    """Create an object, and become its human principal."""
    created = client.create_object(so_type_id, zone_values(zone_a), designees=designee or ())
    report.done("The object is created.", **asdict(created))


@app.command()
@calls_kernel
def show(client: "Client", report: Report, so_id: options.SoId) -> None:
    """Print an object's identity, state and Zone A."""
    report.done("The object:", **asdict(client.get_object(so_id)))


@app.command("list")
@calls_kernel
def list_objects(client: "Client", report: Report) -> None:
    """Print the objects of which you are the principal or a designee, the newest first."""
    report.listing("objects", map(asdict, client.list_objects()), ("so_id", "so_type_id", "current_state"))


@app.command()
@calls_kernel
def graph(
    client: "Client",
    report: Report,
    so_id: options.SoId,
    label: Annotated[
        list[str] | None, Option(help="Identity, State, ZoneA, Mandate or Attachment. Repeatable.")
    ] = None,
) -> None:
    """Print the nodes of an object's typed graph."""
    report.listing("nodes", map(asdict, client.query_graph(so_id, labels=label or ())))


@app.command()
@calls_kernel
def stream(
    client: "Client",
    report: Report,
    so_id: options.SoId,
    from_log_index: Annotated[int, Option(min=0, max=2**53, help="Leave out earlier entries.")] = 0,
) -> None:
    """Print an object's entries."""
    entries = client.read_stream(so_id, from_log_index=from_log_index)
    brief = "log_index", "occurred_at", "event_type"
    report.listing("entries", (json.loads(entry.json) for entry in entries), brief)


@app.command()
@calls_kernel
def administer(
    client: "Client",
    report: Report,
    so_id: options.SoId,
    action: options.Action,
    zone_a: options.ZoneA = "{}",
) -> None:
    """As a human, take an administrative or a dispute edge, or end a suspension."""
    report.done(
        "The object has moved.", **asdict(client.administer(so_id, action, zone_a=zone_values(zone_a)))
    )


@app.command()
@calls_kernel
def advance(
    client: "Client",
    report: Report,
    so_id: options.SoId,
    phase: Annotated[str, Argument(help="ADMINISTRATIVELY_CLOSED, ARCHIVED or CRYPTOGRAPHICALLY_ERASED.")],
) -> None:
    """Authorize an object's next phase. No phase can be undone, and the last destroys its Zone B."""
    client.advance_phase(so_id, phase)
    report.done("The object is in its next phase.", so_id=so_id, current_phase=phase)


@app.command()
@calls_kernel
def move(
    client: "Client",
    report: Report,
    so_id: options.SoId,
    to: Annotated[str, Option(metavar="KIA", help="The other kernel, as on the allow-list of peers.")],
) -> None:
    """As an operator, move an object to another of your kernels. It closes the object's sessions."""
    report.done("The other kernel governs the object.", transition_id=client.move_object(so_id, to))


@app.command()
@calls_kernel
def locate(client: "Client", report: Report, so_id: options.SoId) -> None:
    """Say whether this kernel governs an object, or where it has gone."""
    if found := client.locate_object(so_id):
        report.done(
            f"The object {'is moving' if found.frozen else 'has moved'}.", here=False, **asdict(found)
        )
    else:
        report.done("This kernel governs the object.", here=True)
