"""What makes an SO Type sound, and what its declaration allows (SOV §4.3.3, §5.1)."""

from collections import Counter
from collections.abc import Mapping

from attestation.encoding import canonical
from attestation.errors import Malformed
from attestation.records.so_type import Edge, SoType, StateMachine, ZoneValue

RESERVED_ACTION_PREFIX = "soos:"
MAX_ZONE_TEXT = 1024
ZONE_TYPES = {"string": str, "integer": int, "boolean": bool}


def parse_declaration(text: str, what: str = "the SO Type") -> SoType:
    declaration = canonical.decode(text, SoType, what)
    for name, field in declaration.zone_a_schema.items():
        if field.personal_data:
            raise Malformed(f"{what}: the Zone A field {name} holds personal data, which belongs in Zone B")
    for action in declaration.actions:
        if action.startswith(RESERVED_ACTION_PREFIX) or "*" in action:
            raise Malformed(f"{what}: the action {action} starts with {RESERVED_ACTION_PREFIX} or holds a *")
    if fault := _fault(declaration.state_machine):
        raise Malformed(f"{what}: {fault}")
    return declaration


def find_edge(declaration: SoType, state: str, action: str) -> Edge | None:
    edges = declaration.state_machine.transitions
    return next((edge for edge in edges if (edge.source, edge.cedar_action) == (state, action)), None)


def check_zone_a(declaration: SoType, values: Mapping[str, ZoneValue]) -> None:
    schema = declaration.zone_a_schema
    for name, value in values.items():
        if name not in schema:
            raise Malformed(f"{declaration.so_type_id} has no Zone A field {name!r}")
        if type(value) is not ZONE_TYPES[schema[name].type]:
            raise Malformed(f"the Zone A field {name} must be of type {schema[name].type}")
        if len(value) > MAX_ZONE_TEXT if isinstance(value, str) else abs(value) > canonical.MAX_INTEGER:
            raise Malformed(f"the Zone A field {name} is beyond {MAX_ZONE_TEXT} characters or 2^53")
    if missing := [name for name, field in schema.items() if field.required and name not in values]:
        raise Malformed(f"required Zone A fields are missing: {', '.join(missing)}")


def _fault(machine: StateMachine) -> str | None:
    if repeated := [state for state, count in Counter(machine.states).items() if count > 1]:
        return f"the state {repeated[0]} is declared twice"
    used = {
        machine.initial_state,
        *(state for edge in machine.transitions for state in (edge.source, edge.target)),
    }
    if undeclared := sorted(used - set(machine.states)):
        return f"these states are used but not declared: {', '.join(undeclared)}"

    exits: dict[str, dict[str, str]] = {state: {} for state in machine.states}
    for edge in machine.transitions:
        if edge.cedar_action in exits[edge.source]:
            return f"two transitions leave {edge.source} by {edge.cedar_action}"
        exits[edge.source][edge.cedar_action] = edge.target

    frontier = [machine.initial_state]
    while frontier:
        frontier += exits.pop(frontier.pop(), {}).values()
    return f"these states cannot be reached: {', '.join(exits)}" if exits else None
