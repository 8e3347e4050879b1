"""Validation of object type declarations and of Zone A values (SOV §4.3.3, §5.1)."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import TypeVar

from attestation.encoding import canonical, hints
from attestation.errors import Malformed
from attestation.records.governance.so_type import SoType, StateMachine, ZoneValue
from attestation.records.governance.standing_instruction import Bound

H = TypeVar("H", bound=Hashable)

RESERVED_ACTION_PREFIX = "soos:"
MAX_ZONE_TEXT = 1024
ZONE_TYPES = {"string": str, "integer": int, "boolean": bool}


def parse_declaration(text: str, what: str = "the SO Type") -> SoType:
    """
    Parses and validates the JSON declaration of an object type.

    `what` is the name by which errors refer to the text. Raises `Malformed` if the declaration is invalid.
    """
    try:
        declaration = canonical.decode(text.removeprefix("\ufeff"), SoType, what)
    except Malformed as error:
        raise Malformed(f"{error}{hints.line_of(str(error), text)}") from error
    machine = declaration.state_machine
    # Each check relies on those before it.
    for faults in (
        _name_faults(declaration),
        _state_faults(machine),
        _edge_faults(machine),
        _dead_ends(machine),
    ):
        for fault in faults:
            raise Malformed(f"{what}: {fault}")
    return declaration


def check_zone_a(declaration: SoType, values: Mapping[str, ZoneValue]) -> None:
    schema = declaration.zone_a_schema
    for name, value in values.items():
        if name not in schema:
            raise Malformed(f"{declaration.so_type_id} has no Zone A field {name!r}")
        if type(value) is not ZONE_TYPES[schema[name].type]:
            raise Malformed(f"the Zone A field {name} must be of type {schema[name].type}")
        if len(value) > MAX_ZONE_TEXT if isinstance(value, str) else abs(value) > canonical.MAX_INTEGER:
            raise Malformed(
                f"the Zone A field {name} exceeds the limit of {MAX_ZONE_TEXT} characters or 2^53"
            )
    if missing := [name for name, field in schema.items() if field.required and name not in values]:
        raise Malformed(f"required Zone A fields are missing: {', '.join(missing)}")


def check_bounds_fit(declaration: SoType, bounds: Mapping[str, Bound]) -> None:
    """Validates a standing instruction's bounds, because one on a misspelt field would bound nothing."""
    for name, bound in bounds.items():
        if (field := declaration.zone_a_schema.get(name)) is None:
            raise Malformed(f"{declaration.so_type_id} has no Zone A field {name!r}")
        values = bound.min, bound.max, bound.prefix, *(bound.one_of or ())
        if any(type(each) is not ZONE_TYPES[field.type] for each in values if each is not None):
            raise Malformed(f"the bound on {name} does not fit its type, which is {field.type}")


def repeated(items: Iterable[H]) -> list[H]:
    return [item for item, count in Counter(items).items() if count > 1]


def _name_faults(declaration: SoType) -> Iterator[str]:
    for name, field in declaration.zone_a_schema.items():
        if field.personal_data:
            yield f"the Zone A field {name} holds personal data, which belongs in Zone B"
        if field.unique and (not field.required or field.type == "boolean"):
            yield f"the Zone A field {name} is unique, so it must be a required string or integer"
    for action in declaration.actions:
        if action.startswith(RESERVED_ACTION_PREFIX) or "*" in action:
            yield f"the action {action} must not start with {RESERVED_ACTION_PREFIX} or contain a *"
    for edge in declaration.state_machine.transitions:
        for name in sorted(set(edge.writes) - declaration.zone_a_schema.keys()):
            yield f"{edge.cedar_action} writes {name}, which is not in zone_a_schema"
        for name in (each for each in edge.writes if each in declaration.unique_fields):
            yield f"{edge.cedar_action} writes {name}, but a unique field cannot change"
    for name in repeated(declaration.attachment_types):
        yield f"the attachment type {name} is declared twice"


def _state_faults(machine: StateMachine) -> Iterator[str]:
    for state in repeated(machine.states):
        yield f"the state {state} is declared twice"
    used = {
        machine.initial_state,
        *(machine.terminal_states or ()),
        *(source for source, _ in machine.exits),
        *(edge.target for edge in machine.transitions),
    }
    if undeclared := sorted(used - set(machine.states)):
        yield f"these states are used but not declared: {', '.join(undeclared)}"
    for state, sub_phases in machine.sub_phases.items():
        for name in repeated(sub_phases.names):
            yield f"the sub-phase {name} of {state} is declared twice"
    if machine.suspension and machine.suspension.state in (
        machine.initial_state,
        *machine.sub_phases,
        *(machine.terminal_states or ()),
    ):
        yield f"the suspension {machine.suspension.state} cannot be initial or terminal, or have sub-phases"


def _edge_faults(machine: StateMachine) -> Iterator[str]:
    for state, action in repeated(machine.exits):
        yield f"two transitions leave {state} by {action}"
    without_agents = {
        *(machine.terminal_states or ()),
        *([machine.suspension.state] if machine.suspension else ()),
    }
    for edge in machine.transitions:
        if edge.kind == "operational" and edge.source in without_agents:
            yield f'agents cannot act in {edge.source}, so {edge.cedar_action} needs a "kind" for humans'
        if edge.kind != "operational" and edge.requires_hem:
            yield f"a human takes {edge.cedar_action} from {edge.source}, so requires_hem must be false"
        if edge.approval and not edge.requires_hem:
            yield f"{edge.cedar_action} from {edge.source} has an approval, so requires_hem must be true"
    for state in sorted(without_agents & machine.sub_phases.keys()):
        yield f"agents cannot act in {state}, so it cannot have sub-phases"


def _dead_ends(machine: StateMachine) -> Iterator[str]:
    unseen: dict[str, list[str]] = {state: [] for state in machine.states}
    for edge in machine.transitions:
        unseen[edge.source].append(edge.target)
    frontier = [machine.initial_state]
    while frontier:
        frontier += unseen.pop(frontier.pop(), ())
    if unseen:
        yield f"these states cannot be reached: {', '.join(unseen)}"
