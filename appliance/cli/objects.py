"""The `gec object` commands."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

from appliance.cli import options
from appliance.cli.output import Report, denial_cause
from appliance.cli.remote import calls_kernel, zone_values

if TYPE_CHECKING:
    from appliance.client import Client

app = Typer(name="object", help="Create, read and manage the records that a kernel governs.")
# With another code, the policies that determined the decision are not the cause of the denial.
POLICY_DENIALS = "POLICY_DENY", "TIER_1_DENY", "TIER_2_DENY"


@app.command()
@calls_kernel
def create(
    client: "Client",
    report: Report,
    so_type_id: Annotated[str, Argument(help="The id of a registered object type.")],
    zone_a: options.ZoneA = "{}",
    designee: Annotated[
        list[str] | None,
        Option(
            help="The party id of a human who decides an escalation if you do not answer in time. Repeatable."
        ),
    ] = None,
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
def list_objects(
    client: "Client",
    report: Report,
    as_auditor: Annotated[
        bool, Option("--as-auditor", help="List as an auditor, if you are also a human principal.")
    ] = False,
    search: Annotated[
        str,
        Option(metavar="TEXT", help="Whole words of any Zone A fields, in any case, or an object's id."),
    ] = "",
    so_type_id: Annotated[
        str | None, Option("--type", metavar="ID", help="Only objects of this type.")
    ] = None,
    state: Annotated[str | None, Option(help="Only objects in this state.")] = None,
    frozen: Annotated[
        bool | None,
        Option(
            "--frozen/--not-frozen", help="Only objects that are, or are not, frozen until a human decides."
        ),
    ] = None,
) -> None:
    """
    List or search your objects, newest first.

    These are the objects of which you are the principal or a designee. An auditor gets every object. Each
    line has an object's id, type and state, the values of its unique fields, and "(frozen)" if it waits for a
    human. With --json, the objects are complete.
    """
    objects = client.list_objects(as_auditor=as_auditor)
    if search or so_type_id or state or frozen is not None:
        objects = client.search_objects(
            search, so_type_id=so_type_id, state=state, frozen=frozen, as_auditor=as_auditor
        )
    if report.as_json:
        report.listing("objects", map(asdict, objects))
        return
    schemas = {each["so_type_id"]: each["zone_a_schema"] for each in map(json.loads, client.list_types())}
    rows = []
    for each in objects:
        unique = [name for name, field in schemas[each.so_type_id].items() if field.get("unique")]
        values = (f"{name}={json.dumps(each.zone_a[name], ensure_ascii=False)}" for name in unique)
        rows.append(asdict(each) | {"unique": " ".join((*values, *["(frozen)"] * each.hem_pending))})
    report.listing("objects", rows, ("so_id", "so_type_id", "current_state", "unique"))


@app.command()
@calls_kernel
def graph(
    client: "Client",
    report: Report,
    so_id: options.SoId,
    label: Annotated[
        list[str] | None,
        Option(
            help="Show only nodes with this label: Identity, State, ZoneA, Mandate or Attachment. Repeatable."
        ),
    ] = None,
) -> None:
    """
    Print an object as a graph of typed nodes.

    The nodes cover its identity, state, Zone A fields, mandates and attachments.
    """
    report.listing("nodes", map(asdict, client.query_graph(so_id, labels=label or ())))


@app.command()
@calls_kernel
def stream(
    client: "Client",
    report: Report,
    so_id: options.SoId,
    from_log_index: Annotated[int, Option(min=0, max=2**53, help="Start at this log index.")] = 0,
) -> None:
    """
    Print an object's log entries.

    Each line has the entry's log index, time, type and mandate id. A denial also has its code, and the
    policies that caused it. With --json, the entries are complete.
    """
    entries = (json.loads(entry.json) for entry in client.read_stream(so_id, from_log_index=from_log_index))
    rows = entries if report.as_json else (each | {"denial": _denial(each)} for each in entries)
    report.listing("entries", rows, ("log_index", "occurred_at", "event_type", "mandate_id", "denial"))


def _denial(entry: dict[str, Any]) -> str:
    code, decision = entry.get("deny_code") or "", entry.get("decision")
    if code not in POLICY_DENIALS or not decision:
        return code
    return code + denial_cause(decision["determining_policies"])


@app.command()
@calls_kernel
def administer(
    client: "Client",
    report: Report,
    so_id: options.SoId,
    action: options.Action,
    zone_a: options.ZoneA = "{}",
) -> None:
    """
    Perform a transition that is reserved for humans.

    This can be an administrative transition, a dispute transition, or the end of a suspension.
    """
    report.done(
        "The object has changed state.",
        **asdict(client.administer(so_id, action, zone_a=zone_values(zone_a))),
    )


@app.command()
@calls_kernel
def advance(
    client: "Client",
    report: Report,
    so_id: options.SoId,
    phase: Annotated[
        str, Argument(help="The next phase: ADMINISTRATIVELY_CLOSED, ARCHIVED or CRYPTOGRAPHICALLY_ERASED.")
    ],
) -> None:
    """
    Advance an object to its next lifecycle phase.

    This cannot be undone. The last phase erases the object's attachments (Zone B).
    """
    client.advance_phase(so_id, phase)
    report.done("The object is in its next phase.", so_id=so_id, current_phase=phase)


@app.command()
@calls_kernel
def move(
    client: "Client",
    report: Report,
    so_id: options.SoId,
    to: Annotated[
        str,
        Option(
            metavar="KIA",
            help="The destination kernel's identity (urn:soos:kia:KERNEL_ID), as on the allow list of peers.",
        ),
    ],
) -> None:
    """
    Transfer an object to another kernel (operators only).

    The destination must be another of your kernels. The transfer closes the object's sessions.
    """
    report.done("The destination kernel now governs the object.", transition_id=client.move_object(so_id, to))


@app.command()
@calls_kernel
def locate(client: "Client", report: Report, so_id: options.SoId) -> None:
    """Show which kernel governs an object."""
    if found := client.locate_object(so_id):
        report.done(
            f"The object {'is being transferred' if found.frozen else 'was transferred'}.",
            here=False,
            **asdict(found),
        )
    else:
        report.done("This kernel governs the object.", here=True)
