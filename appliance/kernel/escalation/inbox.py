"""The escalations that wait for one human: most urgent first, a page at a time."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from appliance.kernel.core import roles
from appliance.kernel.core.decision import DecisionContext
from appliance.kernel.core.entities import Escalation
from appliance.kernel.core.queues import Addressee, Audience, Rank, Waiting
from appliance.kernel.escalation import escalations, summaries
from attestation.records.governance.party import Role
from attestation.rules.cedar_schema import READ_OBJECT

# The number of rows that one turn on the writer may check against the read policy.
MAX_CHECKS = 100


@dataclass(frozen=True)
class Page:
    rows: tuple[Waiting, ...]
    # The number of matches on all pages that the caller is known to see without a check of each.
    counted: int
    # The number of rows that needed their own check. It is None if the caller's inbox has none of those.
    checked: int | None
    # This is set if the turn ended before the page was full. The next turn continues after this rank.
    interrupted_at: Rank | None


def page(ctx: DecisionContext, search: str, after: Rank | None, size: int) -> Page:
    """Returns the caller's next escalations that contain every word of `search`."""
    state, human = ctx.state, caller_of(ctx)
    words = summaries.folded(search).split()
    addressees: list[Addressee] = [("party", human)]
    addressees += [("group", each) for each in state.controls.groups.get(human, ())]
    # Maps a type to whether the caller may read its objects, or to None if that depends on the object.
    readable: dict[str, bool | None] = {}
    counted, sources, needs_checks = 0, [], False
    for audience in {each for name in addressees for each in state.audiences.get(name, ())}:
        queue, is_own = state.queues[audience], audience.deciders[0] == human
        if not is_own and audience.so_type_id not in readable:
            readable[audience.so_type_id] = _reads_all(ctx, human, audience)
        if (is_open := is_own or readable[audience.so_type_id]) is False:
            continue
        if is_open:
            counted += sum(1 for _ in _matching(queue.after(None), words)) if words else queue.length
        needs_checks |= not is_open
        sources.append(_marked(_matching(queue.after(after), words), is_open=bool(is_open)))

    rows: list[Waiting] = []
    checks = passed = 0
    for _, row, is_open in heapq.merge(*sources):
        checks += not is_open
        if is_open or escalations.is_open_to(ctx, human, state.escalations[row.hem_id]):
            rows.append(row)
            passed += not is_open
        if len(rows) == size:
            break
        if checks == MAX_CHECKS:
            return Page(tuple(rows), counted, passed, row.rank)
    return Page(tuple(rows), counted, passed if needs_checks else None, None)


def find(ctx: DecisionContext, hem_id: str) -> Escalation | None:
    """Returns an open or ended escalation, unless it does not exist or the caller may not see it."""
    human, escalation = caller_of(ctx), ctx.state.escalations.get(hem_id)
    return escalation if escalation and escalations.is_open_to(ctx, human, escalation) else None


def caller_of(ctx: DecisionContext) -> str:
    return roles.require_party(ctx.state, ctx.caller, Role.HUMAN_PRINCIPAL).party_id


def _reads_all(ctx: DecisionContext, human: str, audience: Audience) -> bool | None:
    """Returns whether the human may read the type's objects, or None if its policy can tell them apart."""
    state = ctx.state
    policy = state.require_policy().sets[state.types[audience.so_type_id].cedar_policy_set_uri]
    for rule in policy.policies.rules:
        applies = (rule.actions is None or rule.names(READ_OBJECT)) and rule.principal_type != "Agent"
        if applies and (rule.conditions or rule.resource_id):
            return None
    first = next(state.queues[audience].after(None))
    return escalations.is_open_to(ctx, human, state.escalations[first.hem_id])


def _matching(rows: Iterator[Waiting], words: Sequence[str]) -> Iterator[Waiting]:
    for word in words:
        rows = _containing(rows, word)
    return rows


def _containing(rows: Iterator[Waiting], word: str) -> Iterator[Waiting]:
    return (row for row in rows if word in row.text)


def _marked(rows: Iterator[Waiting], *, is_open: bool) -> Iterator[tuple[Rank, Waiting, bool]]:
    return ((row.rank, row, is_open) for row in rows)
