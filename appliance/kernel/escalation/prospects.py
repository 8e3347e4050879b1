"""Predicts what a decision on an open escalation would achieve now, with the rules that would check it."""

from dataclasses import dataclass

from appliance.kernel.core import queries
from appliance.kernel.core.decision import DecisionContext
from appliance.kernel.core.entities import Escalation
from attestation.errors import Denied
from attestation.records.aps.delegation import Bounded
from attestation.records.governance.facts import show_spend
from attestation.rules import approvals, machine
from attestation.rules.aps import chains
from attestation.rules.controls import pauses
from attestation.rules.mandates import mandate_steps

OPEN_INCIDENT = "OPEN_INCIDENT"


@dataclass(frozen=True)
class Obstacle:
    """Why a held request could not go ahead if it were approved now."""

    # A deny code, or `OPEN_INCIDENT`.
    code: str
    reason: str
    # The incident that must be decided first.
    hem_id: str | None = None


@dataclass(frozen=True)
class Budget:
    """Each amount is text with its currency or unit. `used` includes the calls that are still running."""

    limit: str
    used: str
    left: str


def obstacle_to(ctx: DecisionContext, escalation: Escalation) -> Obstacle | None:
    if escalation.resolved or escalation.is_incident:
        return None
    state, target = ctx.state, ctx.state.objects[escalation.so_id]
    try:
        if held := escalation.request.call:
            delegated = state.aps.delegation_of(state.aps.calls[held["call_id"]])
            chains.check_chain_valid(state.aps, delegated, delegated.principal, ctx.now)
            pauses.check_not_paused(state, state.aps.subjects(delegated.id))
            queries.check_call_consent(ctx, state.aps.calls[held["call_id"]])
        if jti := escalation.scope.mandate_id:
            mandate_steps.check_in_force(state, state.mandates[jti].claims, target, ctx.now)
            queries.check_consent(ctx, str(escalation.request.cedar_action), state.mandates[jti].claims)
        approvals.check_unchanged(escalation.object_revision, target)
    except Denied as denied:
        return Obstacle(str(denied.code), denied.reason)
    for hem_id in () if held else target.pending_escalations:
        if state.escalations[hem_id].is_incident:
            return Obstacle(OPEN_INCIDENT, "the object has an open incident", hem_id)
    return None


def redirect_states(ctx: DecisionContext, escalation: Escalation) -> list[str]:
    """Returns the states that the agent's mandate can reach, apart from the current and the requested one."""
    state, request = ctx.state, escalation.request
    if escalation.resolved or "REDIRECT" not in escalation.open_choices:
        return []
    target = state.objects[escalation.so_id]
    states = state.types[target.so_type_id].state_machine
    actions = state.mandates[str(request.widest_mandate_id)].claims.cedar_actions
    found = machine.reachable(
        states, target.current_state, lambda edge: edge.kind == "operational" and edge.cedar_action in actions
    )
    found -= {target.current_state, request.facts.new_state if request.facts else None}
    return [each for each in states.states if each in found]


def budget_of(ctx: DecisionContext, escalation: Escalation) -> Budget | None:
    """Returns the budget with the least left among those of a held call's delegation and its ancestors."""
    if escalation.resolved or not (held := escalation.request.call):
        return None
    register = ctx.state.aps
    budgets = [
        (int(limit.cumulative) - link.spent - link.reserved, int(limit.cumulative), limit.unit)
        for link in register.chain(register.delegation_of(register.calls[held["call_id"]]))
        if isinstance(limit := link.record.authority.spend, Bounded)
    ]
    if not budgets:
        return None
    left, whole, unit = min(budgets)
    return Budget(*(show_spend(each, unit) for each in (whole, whole - left, left)))
