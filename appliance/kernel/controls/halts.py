"""The entries that halt an agent after a denial."""

from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec

from msgspec.structs import replace

from appliance.kernel.aps import delegations
from appliance.kernel.core.decision import DecisionContext, Draft, Drafts
from appliance.kernel.core.entities import Scope
from appliance.kernel.escalation import escalations
from appliance.kernel.mandates import revocation
from attestation.records.events.base import BY_THE_KERNEL
from attestation.rules.controls import halts

P = ParamSpec("P")


def after_denials(
    decide: Callable[Concatenate[DecisionContext, P], Drafts],
) -> Callable[Concatenate[DecisionContext, P], Drafts]:
    """Decorates a decision on an agent's request, so that its entries end with what a denial leads to."""

    @wraps(decide)
    def decorated(ctx: DecisionContext, /, *arguments: P.args, **options: P.kwargs) -> Drafts:
        denials = []
        for draft in decide(ctx, *arguments, **options):
            yield draft
            if denial := halts.agent_denial_in(ctx.state, draft.event, draft.scope.mandate_id):
                denials.append((denial, draft.scope))
        for denial, scope in denials:
            yield from _halt(ctx, denial, scope)

    return decorated


def _halt(ctx: DecisionContext, denial: halts.AgentDenial, scope: Scope) -> Drafts:
    state = ctx.state
    yield from map(Draft, halts.pauses_due(state.controls, state.require_policy().profile, denial, ctx.now))
    if denial.tier_0a_class is None or denial.decision is None:
        return
    attempt = f"{denial.agents[-1]} attempted {denial.decision.action}, which Tier 0-A prohibits"
    explanation = (
        f"{attempt} as {denial.tier_0a_class}. The kernel refused, revoked the agent's authority for this "
        "object, and paused the agent everywhere. Only an operator can resume it. "
        "Approving only acknowledges this."
    )
    incident = escalations.escalate(
        ctx, Scope(scope.so_id, scope.agent_id), {halts.TIER_0_INCIDENT: explanation}
    )
    yield Draft(replace(incident.event, trigger_class=halts.TIER_0_INCIDENT), incident.scope)
    if scope.mandate_id:
        yield from revocation.cascade(ctx, escalations.widest(ctx, scope), attempt, BY_THE_KERNEL)
    else:
        yield from delegations.cascade(
            ctx, state.aps.widest_of(str(denial.authority)), attempt, BY_THE_KERNEL
        )
