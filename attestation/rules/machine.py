"""The rules of a type's state machine: where an action leads, and who may take it when (SOV §6.1)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from attestation.errors import Denied
from attestation.records.governance.party import Authority
from attestation.records.governance.quorum import Quorum
from attestation.records.governance.so_type import (
    ACTIVE,
    CLOSED,
    COMPLETE,
    Edge,
    EdgeKind,
    Phase,
    StateMachine,
)
from attestation.rules.deny_codes import DenyCode

OPEN_IN: dict[EdgeKind, tuple[Phase, ...]] = {
    "operational": (ACTIVE,),
    "administrative": (ACTIVE, COMPLETE),
    "dispute": (ACTIVE, COMPLETE, CLOSED),
}


@dataclass(frozen=True, slots=True)
class Position:
    state: str
    sub_phase: str | None = None
    # While the object is suspended, this is its position before the suspension.
    interrupted: "Position | None" = None

    @classmethod
    def of(cls, pairs: Sequence[tuple[str, str | None]]) -> "Position":
        return cls(*pairs[0], cls.of(pairs[1:]) if pairs[1:] else None)

    @property
    def pairs(self) -> tuple[tuple[str, str | None], ...]:
        return (self.state, self.sub_phase), *(self.interrupted.pairs if self.interrupted else ())


@dataclass(frozen=True)
class Step:
    target: Position
    kind: EdgeKind
    requires_hem: bool = False
    writes: tuple[str, ...] = ()
    approval: Quorum | None = None


def entering(machine: StateMachine, state: str) -> Position:
    sub_phases = machine.sub_phases.get(state)
    return Position(state, sub_phases.names[0] if sub_phases else None)


def position_after(machine: StateMachine, source: Position, state: str, sub_phase: str | None) -> Position:
    return Position(state, sub_phase, (source.interrupted or source) if _suspends(machine, state) else None)


def is_terminal(machine: StateMachine, state: str) -> bool:
    if machine.terminal_states is None:
        return all(source != state for source, _ in machine.exits)
    return state in machine.terminal_states


def find_step(machine: StateMachine, position: Position, action: str) -> Step | None:
    for edge in machine.transitions:
        if (edge.source, edge.cedar_action) == (position.state, action):
            target = position if edge.target == edge.source else entering(machine, edge.target)
            return Step(target, edge.kind, edge.requires_hem, edge.writes, edge.approval)
    if position.interrupted and machine.suspension and action == machine.suspension.resume_action:
        return Step(position.interrupted, "administrative")
    sub_phases = machine.sub_phases.get(position.state)
    if sub_phases and action == sub_phases.cedar_action and position.sub_phase in sub_phases.names[:-1]:
        following = sub_phases.names[sub_phases.names.index(position.sub_phase) + 1]
        return Step(Position(position.state, following), "operational")
    return None


def authority_for(kind: EdgeKind, *, is_principal: bool) -> Authority | None:
    """Returns the authority that a human needs to take an edge of this kind, or None if none is needed."""
    if kind == "dispute":
        return Authority.DISPUTE
    return None if is_principal else Authority.LIFECYCLE


def check_open_to_agents(machine: StateMachine, position: Position, phase: Phase) -> None:
    if phase != ACTIVE:
        raise Denied(DenyCode.SO_PHASE_FORBIDS, f"an agent cannot act on an object that is {phase}")
    if _suspends(machine, position.state):
        raise Denied(DenyCode.SO_SUSPENDED, "the object is suspended until a human resumes it")


def check_step(
    machine: StateMachine,
    position: Position,
    phase: Phase,
    action: str,
    written: Iterable[str],
    *,
    by_human: bool,
) -> Step:
    """
    Returns the step that the action takes, or raises `Denied`.

    `written` lists the Zone A fields that the request would change.
    """
    if not by_human:
        check_open_to_agents(machine, position, phase)
    step = find_step(machine, position, action)
    if step is None:
        raise Denied(DenyCode.INVALID_TRANSITION, f"{action} does not lead out of the object's state")
    if by_human == (step.kind == "operational"):
        who = "an agent" if by_human else "a human"
        raise Denied(DenyCode.INVALID_TRANSITION, f"only {who} can take {action} in the object's state")
    if phase not in OPEN_IN[step.kind]:
        raise Denied(DenyCode.SO_PHASE_FORBIDS, f"{action} is not allowed on an object that is {phase}")
    if fixed := sorted(set(written) - set(step.writes)):
        raise Denied(DenyCode.ZONE_A_WRITE_DENIED, f"{action} may not change {', '.join(fixed)}")
    return step


def reachable(machine: StateMachine, start: str, usable: Callable[[Edge], bool]) -> set[str]:
    """Returns the states that usable edges can reach from `start`, without passing a terminal state."""
    found, frontier = {start}, [start]
    while frontier:
        source = frontier.pop()
        if not is_terminal(machine, source):
            targets = {edge.target for edge in machine.transitions if edge.source == source and usable(edge)}
            frontier += targets - found
            found |= targets
    return found


def _suspends(machine: StateMachine, state: str) -> bool:
    return machine.suspension is not None and state == machine.suspension.state
