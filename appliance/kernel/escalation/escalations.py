"""Raising escalations, and who may see them. The `resolutions` module ends them."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from appliance.kernel.core import roles
from appliance.kernel.core.decision import DecisionContext, Draft, Drafts
from appliance.kernel.core.entities import Escalation, Scope
from appliance.kernel.core.evaluation import PolicyEvaluation
from appliance.kernel.objects import objects
from attestation.encoding import times
from attestation.encoding.canonical import JsonObject
from attestation.errors import NotFound
from attestation.records import events
from attestation.records.governance.decision import Actor, CedarDecision
from attestation.records.governance.human_decision import APPROVALS, Choice
from attestation.records.governance.party import Role
from attestation.rules import approvals, facts, quorums
from attestation.rules.controls import requests
from attestation.rules.evaluation import AGENT_URGENCY
from attestation.rules.policies.cedar_schema import READ_OBJECT

MANDATE_REVOKED = "MANDATE_REVOKED"


def escalate(ctx: DecisionContext, scope: Scope, escalation_reasons: Mapping[str, str]) -> Draft:
    """Returns the entry that opens an incident. With these choices, approving only acknowledges it."""
    choices: tuple[Choice, ...] = ("APPROVE", "TERMINATE") if scope.session_id else ("APPROVE",)
    return Draft(_request(ctx, scope, escalation_reasons, choices), scope)


def hold_transition(evaluation: PolicyEvaluation, decision: CedarDecision, idp: JsonObject) -> Draft:
    """Returns the entry that holds a transition for human approval."""
    # An agent may request a human decision even if the policy denies, but the human cannot then approve.
    approving = APPROVALS if evaluation.approvable else ()
    request = replace(
        _hold(evaluation, (*approving, "REJECT", "REDIRECT", "TERMINATE")),
        widest_mandate_id=widest(evaluation.ctx, evaluation.scope),
        idp=idp,
        zone_a_update=evaluation.query.context["zone_a_update"],
        decision=decision,
    )
    return Draft(request, evaluation.scope)


def hold_call(evaluation: PolicyEvaluation, call_id: str, tool_sha256: str) -> events.HemEscalated:
    """
    Returns the event that holds a tool call for human approval.

    The human cannot redirect or add constraints, because the agent repeats the call as it was.
    """
    call = evaluation.query.context["call"] | {"call_id": call_id, "tool_sha256": tool_sha256}
    arguments_sha256 = evaluation.ctx.state.aps.calls[call_id].intent.arguments_sha256
    request = _hold(evaluation, ("APPROVE", "REJECT", "TERMINATE"), arguments_sha256)
    return replace(request, call=call, freezes_object=evaluation.policy.profile.freezes_for_calls)


def hold_call_transition(
    evaluation: PolicyEvaluation, of_tool: PolicyEvaluation, call_id: str, tool_sha256: str
) -> Draft:
    """
    Returns the entry that holds a tool call on the object whose transition it performs, and freezes that.

    `evaluation` is that of the transition. One approval also covers the reasons that `of_tool` has.
    """
    ctx, scope = evaluation.ctx, dataclasses.replace(evaluation.scope, session_id=None)
    # The two policy sets may use one name for different policies.
    others = [f"{name} of the tool" for name in of_tool.escalation_reasons]
    quorums_of_tool = {f"{name} of the tool": each for name, each in of_tool.quorums.items()}
    approvers = quorums.approvers_for(
        [*evaluation.escalation_reasons, *others], evaluation.quorums | quorums_of_tool
    )
    evaluation.escalation_reasons = of_tool.escalation_reasons | evaluation.escalation_reasons
    request = replace(
        hold_call(evaluation, call_id, tool_sha256),
        widest_mandate_id=widest(ctx, scope),
        approvers=approvers,
        freezes_object=True,
    )
    return Draft(request, scope)


def _hold(
    evaluation: PolicyEvaluation, choices: tuple[Choice, ...], arguments_sha256: str | None = None
) -> events.HemEscalated:
    ctx, query, reasons = evaluation.ctx, evaluation.query, evaluation.escalation_reasons
    agents = requests.agents_behind(ctx.state, query.actor.id, evaluation.authority)
    shown = facts.of_request(
        evaluation.policy.profile, evaluation.declaration, query, agents, reasons.values(), arguments_sha256
    )
    if approvers := quorums.approvers_for(reasons, evaluation.quorums):
        # Every approver must agree to the same thing, so none can add constraints.
        choices = tuple(each for each in choices if each != "APPROVE_WITH_CONSTRAINTS")
    request = _request(ctx, evaluation.scope, reasons, choices)
    return replace(request, cedar_action=query.action, facts=shown, approvers=approvers)


def _request(
    ctx: DecisionContext, scope: Scope, escalation_reasons: Mapping[str, str], choices: tuple[Choice, ...]
) -> events.HemEscalated:
    target = ctx.state.objects[str(scope.so_id)]
    return events.HemEscalated(
        hem_id=ctx.moment.uuid7(f"escalation {scope.so_id} {scope.session_id}"),
        trigger_class="HEM_AGENT_ESCALATED" if AGENT_URGENCY in escalation_reasons else "HEM_CEDAR_ROUTED",
        trigger_detail=tuple(escalation_reasons),
        rationales=tuple(escalation_reasons.values()),
        designation_chain=target.designation_chain,
        timeout_at=approvals.deadline(ctx.state.types[target.so_type_id], ctx.now),
        available_decisions=(*choices, "DEFER"),
        current_state=target.current_state,
        widest_mandate_id=scope.mandate_id,
        cedar_action=None,
        idp=None,
        zone_a_update={},
        decision=None,
    )


def report(ctx: DecisionContext, so_id: str, cause: str, rationale: str) -> Drafts:
    """
    Raises an incident that belongs to no session.

    Each cause is reported only once, because repeats could keep the object frozen.
    """
    if (so_id, cause) not in ctx.state.incidents:
        yield escalate(ctx, Scope(so_id), {cause: rationale})


def addressed_to(ctx: DecisionContext) -> list[Escalation]:
    """Returns the open escalations that ask the caller, oldest first. `is_open_to` may still hide them."""
    human = roles.require_party(ctx.state, ctx.caller, Role.HUMAN_PRINCIPAL)
    pending = map(ctx.state.escalations.__getitem__, ctx.state.pending)
    asking = (each for each in pending if each.tally(ctx.state).asks(human.party_id))
    return sorted(asking, key=lambda each: each.log_index)


@dataclass(frozen=True)
class Listed:
    """What one human can do about an escalation."""

    choices: tuple[Choice, ...]
    approved_by: tuple[str, ...]
    approvals_missing: int


def as_seen_by_caller(escalation: Escalation, ctx: DecisionContext) -> Listed | None:
    human = roles.require_party(ctx.state, ctx.caller, Role.HUMAN_PRINCIPAL).party_id
    return as_seen_by(ctx, human, escalation) if is_open_to(ctx, human, escalation) else None


def as_seen_by(ctx: DecisionContext, human: str, escalation: Escalation) -> Listed:
    if escalation.resolved:
        # A later change to someone's groups must not change who had approved.
        return Listed((), escalation.approved_by, 0)
    tally = escalation.tally(ctx.state)
    choices = tuple(each for each in escalation.open_choices if each not in APPROVALS or tally.awaits(human))
    return Listed(choices, tally.counted, tally.missing())


def is_open_to(ctx: DecisionContext, human: str, escalation: Escalation) -> bool:
    """
    Returns whether the human may see and decide the escalation.

    A policy that forbids a designee or an approver to read the object also hides its escalations. No policy
    can exclude the principal, because the object could then stay frozen permanently.
    """
    target = ctx.state.objects[escalation.so_id]
    if human == target.human_principal_id:
        return True
    asked = escalation.tally(ctx.state).asks(human)
    return asked and objects.policy_allows_read(ctx, target, Actor("Human", human), READ_OBJECT)


def find_held(ctx: DecisionContext, hem_id: str) -> Escalation:
    """
    Returns an escalation to the agent whose transition it holds.

    The agent must be able to learn the outcome even after its mandate has ended.
    """
    agent = roles.require_party(ctx.state, ctx.caller, Role.AGENT)
    escalation = ctx.state.escalations.get(hem_id)
    if escalation is None or escalation.request.idp is None or escalation.scope.agent_id != agent.party_id:
        raise unknown(hem_id)
    return escalation


def widest(ctx: DecisionContext, scope: Scope) -> str:
    """Returns the highest mandate in the lineage that the agent itself holds."""
    mandates = ctx.state.mandates
    return next(
        jti for jti in mandates[str(scope.mandate_id)].lineage if mandates[jti].claims.sub == scope.agent_id
    )


def unknown(hem_id: str) -> NotFound:
    return NotFound(f"there is no escalation {hem_id!r}, or none that is open to this key")


TAMPERED = (
    "Stored entries of this object were changed or removed, and the kernel stopped. The entries have been "
    "restored. Approving only acknowledges this."
)


def report_damage(ctx: DecisionContext, damage: events.LogDamageDetected, so_ids: Iterable[str]) -> Drafts:
    """Records damage to the log, and raises an incident for each affected object (SOV §11)."""
    yield Draft(damage)
    for so_id in so_ids:
        yield from report(ctx, so_id, f"LOG_DAMAGED:{times.show(damage.detected_at)}", TAMPERED)
