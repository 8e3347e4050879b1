"""
The lists of each agent's authority and decisions, so that a page of them reads nothing else.

Each list exists once for each principal and once for auditors. A principal's page therefore never passes over
what the agent did for others. The lists only grow, and are stored in blocks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from heapq import merge
from itertools import islice

from appliance.kernel.core.entities import AgentList, AgentListItem, AgentListKind
from appliance.kernel.core.state import State
from attestation.encoding import dids
from attestation.errors import Malformed
from attestation.records import events
from attestation.records.events.transfers import ExportedState
from attestation.records.log.header import Header

BLOCK = 16
# In the name of a list, this stands for every agent or for every principal.
ANY = ""
# The block that is still being filled is stored under this number, with the number of full blocks.
_LAST = -1
_REFUSALS = "REJECT", "TERMINATE", "TIMED_OUT", "WITHDRAWN"
_DECISIONS = (
    *(events.Denial, events.InstructionUsed, events.PeerAuthorized),
    *(events.ZoneBAttached, events.ZoneBAccessed, events.ZoneBDetached),
    *(events.CallDecided, events.CallTransitionDecided),
)


@dataclass(frozen=True)
class Page:
    # Each item has the log index of its entry, and the id of an authority or of a decision's object.
    items: list[AgentListItem]
    next_page: str


def apply(state: State, header: Header, event: events.Event) -> None:
    """Adds an entry to the lists. It must run before the entry changes the rest of the state."""
    newcomers = set()
    for kind, agent, principal, name in _items_in(state, header, event):
        item = header.log_index, name
        for whose in principal, ANY:
            _append(state, (kind, agent, whose), item)
            if kind == "instruction":
                _append(state, (kind, ANY, whose), item)
        if kind != "decision" and (principal, agent) not in state.controls.granted:
            newcomers.add((principal, agent))
    for principal, agent in sorted(newcomers):
        _append(state, ("agent", ANY, principal), (header.log_index, agent))


def length(state: State, name: AgentList) -> int:
    full, last = state.agent_lists.get((name, _LAST), (0, ()))
    return full * BLOCK + len(last)


def newest_first(state: State, name: AgentList, end: int) -> Iterator[AgentListItem]:
    """Yields the first `end` items of a list, in reverse."""
    full, last = state.agent_lists.get((name, _LAST), (0, ()))
    for block in reversed(range(-(-end // BLOCK))):
        items = last if block == full else state.agent_lists[name, block][1]
        yield from reversed(items[: end - block * BLOCK])


def page_of(state: State, names: Sequence[AgentList], page: str, size: int) -> Page:
    """Merges lists, newest first. A page's name says how many items of each list are left."""
    left = [length(state, name) for name in names]
    if page:
        asked = [int(each) if each.isdecimal() and len(each) < 20 else -1 for each in page.split(".")]
        if len(asked) != len(left) or not all(0 <= a <= b for a, b in zip(asked, left, strict=True)):
            raise Malformed("the page is not the next_page of an earlier reply; start from the first page")
        left = asked

    def numbered(number: int) -> Iterator[tuple[AgentListItem, int]]:
        return ((item, number) for item in newest_first(state, names[number], left[number]))

    found = [*islice(merge(*map(numbered, range(len(names))), key=lambda each: -each[0][0]), size)]
    for _, number in found:
        left[number] -= 1
    return Page([item for item, _ in found], ".".join(map(str, left)) if any(left) else "")


def _append(state: State, name: AgentList, item: AgentListItem) -> None:
    full, last = state.agent_lists.get((name, _LAST), (0, ()))
    if len(last) == BLOCK:
        state.agent_lists[name, full] = full, last
        full, last = full + 1, ()
    state.agent_lists[name, _LAST] = full, (*last, item)


def _items_in(
    state: State, header: Header, event: events.Event
) -> Iterator[tuple[AgentListKind, str, str, str]]:
    """Yields the kind, the agent, the principal and the id of each item that an entry adds."""
    agent, instructions = header.agent_id, state.controls.instructions
    if isinstance(event, events.InstructionGiven):
        record = event.instruction
        yield "instruction", record.terms.sub, record.iss, record.jti
    elif isinstance(event, events.GecTransitioned) and isinstance(event.dossier, ExportedState):
        yield from _transferred_authority(state, event.dossier)
    elif agent and isinstance(event, events.CreationDenied) and event.instruction_id in instructions:
        yield "decision", agent, instructions[event.instruction_id].record.iss, ""
    elif agent and header.so_id and (target := state.objects.get(header.so_id)):
        if isinstance(event, events.MandateBound):
            yield "mandate", agent, target.human_principal_id, str(header.mandate_id)
        elif isinstance(event, events.DelegationRegistered):
            yield "delegation", agent, target.human_principal_id, event.delegation.delegation_id
        elif _is_decision(state, event):
            yield "decision", agent, target.human_principal_id, target.so_id


def _transferred_authority(
    state: State, arrived: ExportedState
) -> Iterator[tuple[AgentListKind, str, str, str]]:
    """Skips what is already listed, because an object may be returning to this kernel."""
    principal = arrived.designation_chain[0]
    for claims in (each.claims for each in arrived.mandates):
        if claims.jti not in state.mandates:
            yield "mandate", claims.sub, principal, claims.jti
    for given in (each.record for each in arrived.delegations):
        if given.delegation_id not in state.aps.delegations:
            yield "delegation", dids.normalise(given.subject), principal, given.delegation_id


def _is_decision(state: State, event: events.Event) -> bool:
    """Returns whether the auditor's view has a row for the entry."""
    match event:
        case events.StateTransitioned():
            return event.call_id is None
        case events.HemEscalated():
            return event.call is None and event.cedar_action is not None
        case events.HemResolved():
            return event.resolution in _REFUSALS and event.hem_id in state.aps.call_of
    return isinstance(event, _DECISIONS)
