"""Chooses the escalations and pauses that one destination is told of. These functions only read the state."""

from datetime import datetime, timedelta

from appliance.kernel.core.decision import DecisionContext
from appliance.kernel.core.entities import Escalation
from appliance.kernel.escalation import escalations
from appliance.notifications import messages
from appliance.notifications.messages import Message, Waiting
from appliance.notifications.settings import DestinationSettings
from attestation.records import events
from attestation.records.governance.party import Role
from attestation.records.log.entry import Entry
from attestation.rules import approvals
from attestation.rules.quorums import Tally

# An entry whose body has none of these need not be parsed.
EVENT_TYPES = b'"HEM_ESCALATED"', b'"HEM_TIMEOUT"', b'"PAUSE_STARTED"'


def announcement(settings: DestinationSettings, ctx: DecisionContext, entry: Entry) -> Message | None:
    """Returns the message for an entry, if the destination wants it and what it announces has not ended."""
    event, time = entry.event, entry.header.occurred_at
    if isinstance(event, events.PauseStarted) and settings.wants("pause"):
        party = ctx.state.parties.get(event.agent or "")
        agent_id = party.party_id if party and party.roles == (Role.AGENT,) else None
        everyone = event.agent is None
        return messages.paused(
            entry.header.log_index, time, event.cause, everyone=everyone, agent_id=agent_id
        )
    if (
        not isinstance(event, events.HemEscalated | events.HemTimeout)
        or event.hem_id not in ctx.state.pending
    ):
        return None
    escalation = ctx.state.escalations[event.hem_id]
    if event.timeout_at is None or not settings.wants("incident" if escalation.is_incident else "request"):
        return None
    index = _asked_after(escalation, event) if isinstance(event, events.HemTimeout) else 0
    # When a request passes on, its groups have been told already.
    asked = escalation.request.designation_chain[index : index + 1]
    if not _concerns(settings, ctx, escalation, asked, with_groups=not index):
        return None
    return messages.waiting(_about(ctx, escalation), index, time)


def near_deadlines(settings: DestinationSettings, ctx: DecisionContext) -> dict[str, float]:
    """Returns the open escalations whose deadline is within `remind_minutes`, each with that deadline."""
    if ctx.moment.clock_fault:
        return {}
    deadlines, now = ctx.state.deadlines, ctx.now.timestamp()
    found = ((hem_id, deadlines.get(("escalation", hem_id), 0.0)) for hem_id in ctx.state.pending)
    return {hem_id: due for hem_id, due in found if now < due <= now + 60 * settings.remind_minutes}


def reminder(settings: DestinationSettings, ctx: DecisionContext, hem_id: str) -> Message | datetime | None:
    """Returns the reminder of an escalation, or the time to send it, or None if the destination gets none."""
    escalation = ctx.state.escalations[hem_id]
    if (deadline := escalation.timeout_at) is None:
        return None
    budget = ctx.state.types[ctx.state.objects[escalation.so_id].so_type_id].escalation.time_budget
    # With a short time budget, the reminder would otherwise follow the announcement at once.
    if ctx.now < (due := deadline - min(timedelta(minutes=settings.remind_minutes), budget / 2)):
        return due
    asked = approvals.deciders(escalation.request, escalation.chain_index)
    if not _concerns(settings, ctx, escalation, asked, with_groups=True):
        return None
    return messages.reminder(_about(ctx, escalation), deadline, due)


def _asked_after(escalation: Escalation, timeout: events.HemTimeout) -> int:
    """Returns the chain index to which a timeout passed the request. The state may be further on by now."""
    earlier = range(escalation.chain_index)
    found = (n for n in earlier if approvals.asked_last(escalation.request, n) == timeout.unanswered_by)
    return next(found, escalation.chain_index - 1) + 1


def _concerns(
    settings: DestinationSettings,
    ctx: DecisionContext,
    escalation: Escalation,
    from_chain: tuple[str, ...],
    *,
    with_groups: bool,
) -> bool:
    """Returns whether the destination stands for one of `from_chain`, or for a group that is asked."""
    if not settings.is_limited:
        return True
    tally = escalation.tally(ctx.state)
    groups = {each.group for each in tally.approvers.quorums} if with_groups else set()
    # A group may have no members until someone signs in, which this message is to prompt.
    if not _given_with(ctx, groups).isdisjoint(settings.groups):
        return True
    asked = dict.fromkeys([*from_chain, *_members(settings, tally, groups)])
    return any(
        (human in settings.parties or not set(settings.groups).isdisjoint(tally.groups.get(human, ())))
        and human not in tally.approved_by
        and ctx.state.live_party(human) is not None
        and escalations.is_open_to(ctx, human, escalation)
        for human in asked
    )


def _given_with(ctx: DecisionContext, groups: set[str]) -> set[str]:
    """Returns the groups, and those that a group at the sign-in provider gives along with one of them."""
    choice = ctx.state.sign_ins.choice
    mapped = choice.provider.groups.values() if choice and choice.provider else ()
    return groups.union(*(given for given in mapped if not groups.isdisjoint(given)))


def _members(settings: DestinationSettings, tally: Tally, groups: set[str]) -> list[str]:
    """Returns the members of the groups that are asked. It scans all parties only if it has to."""
    candidates = tally.groups if groups and settings.groups else settings.parties
    return [each for each in candidates if not groups.isdisjoint(tally.groups.get(each, ()))]


def _about(ctx: DecisionContext, escalation: Escalation) -> Waiting:
    request, so_type_id = escalation.request, ctx.state.objects[escalation.so_id].so_type_id
    cause = request.trigger_detail[0] if escalation.is_incident else None
    return Waiting(request.hem_id, so_type_id, escalation.timeout_at, cause)
