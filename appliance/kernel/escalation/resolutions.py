"""The end of an escalation, by a human's signed decision or by the timeout of the designation chain."""

from datetime import timedelta

from appliance.kernel.aps import call_transitions, delegations
from appliance.kernel.core import roles
from appliance.kernel.core.decision import DecisionContext, Draft, Drafts
from appliance.kernel.core.entities import Escalation, Scope
from appliance.kernel.core.evaluation import PolicyEvaluation
from appliance.kernel.escalation import escalations
from appliance.kernel.mandates import revocation
from appliance.kernel.objects import objects, transitions
from appliance.kernel.objects.transitions import Attempt
from appliance.kernel.sessions import sessions
from attestation.encoding.claims import read_claims
from attestation.errors import Denied, FailedPrecondition, Malformed, checking
from attestation.records import events
from attestation.records.events.sessions import ClosureReason
from attestation.records.governance import human_decision
from attestation.records.governance.human_decision import APPROVALS, HumanDecision
from attestation.records.governance.intent import Intent
from attestation.records.governance.party import Role
from attestation.rules import approvals, facts, quorums
from attestation.rules.controls import pauses, running
from attestation.rules.deny_codes import DenyCode
from attestation.rules.mandates import mandate_steps
from attestation.rules.mandates.constraints import Constraints, check_total_cost
from attestation.rules.policies.prohibitions import Match


def decide(ctx: DecisionContext, token: str) -> Drafts:
    choice = _read(ctx, token)
    # A deadline takes effect when it passes, even if its timer has not run yet.
    if (known := ctx.state.escalations.get(choice.hem_id)) and approvals.is_overdue(
        known.timeout_at, ctx.now
    ):
        yield from time_out(ctx, choice.hem_id)
    escalation = _find_open(ctx, choice)
    hem_id, scope = choice.hem_id, escalation.scope
    if choice.decision == "DEFER":
        later = approvals.deferred(escalation.timeout_at, choice, ctx.now)
        if later - ctx.now > timedelta(days=366):
            raise Malformed("a deadline cannot be deferred to more than a year from now")
        yield Draft(events.HemDeferred(hem_id, choice.principal_id, token, later), scope)
        return
    resolved = Draft(
        events.HemResolved(hem_id, choice.decision, choice.principal_id, token, choice.constraints), scope
    )
    if escalation.request.call:
        yield from _decide_call(ctx, escalation, choice, resolved, token)
    elif call_id := call_transitions.awaiting(ctx, escalation):
        yield resolved
        yield from call_transitions.end(ctx, call_id, running.OUTCOME_BY_DECISION[choice.decision], hem_id)
    elif choice.decision == "TERMINATE":
        yield resolved
        yield from _deny_held(ctx, escalation, Denied(DenyCode.HEM_TERMINATED, "a human ended the session"))
        yield from end_session(ctx, escalation, "HEM_TERMINATED")
        yield from revocation.cascade(
            ctx, str(escalation.request.widest_mandate_id), choice.rationale or "", choice.principal_id
        )
    elif choice.decision == "REJECT":
        yield resolved
        rejected = Denied(DenyCode.HEM_REJECTED, "a human rejected the transition")
        yield from _deny_held(ctx, escalation, rejected, rationale=choice.rationale)
    elif choice.decision == "REDIRECT":
        yield resolved
        redirected = Denied(
            DenyCode.HEM_REDIRECTED, f"a human requests the state {choice.redirect_target_state} instead"
        )
        yield from _deny_held(ctx, escalation, redirected, redirect_target_state=choice.redirect_target_state)
    elif escalation.is_incident:
        # Approving an incident does not restore a mandate or repair any damage.
        yield resolved
        yield from end_session(ctx, escalation, "MANDATE_REVOKED")
    else:
        yield from _approve(ctx, escalation, choice, resolved, token)


def time_out(ctx: DecisionContext, hem_id: str) -> Drafts:
    """Records a timeout. A timeout never approves a request and never clears an incident."""
    escalation = ctx.state.escalations[hem_id]
    request, scope, index = escalation.request, escalation.scope, escalation.chain_index
    declaration = ctx.state.types[ctx.state.objects[escalation.so_id].so_type_id]
    timeout_at = approvals.next_deadline(declaration, request, index, ctx.now)
    yield Draft(events.HemTimeout(hem_id, approvals.asked_last(request, index), timeout_at), scope)
    if timeout_at is not None:
        return
    rule = declaration.escalation.on_exhaustion
    # Without a freeze there is nothing to suspend, and the call could never be approved.
    if request.freezes_object and (rule == "SUSPEND" or _has_open_incident(ctx, escalation)):
        yield Draft(events.HemChainExhausted(hem_id, "SUSPEND"), scope)
        return
    yield Draft(events.HemChainExhausted(hem_id, "TERMINATE"), scope)
    yield Draft(events.HemResolved(hem_id, "TIMED_OUT"), scope)
    yield from _deny_held(ctx, escalation, Denied(DenyCode.HEM_TIMED_OUT, "no human answered in time"))
    yield from end_session(ctx, escalation, "KERNEL_REJECTED")


def _approve(
    ctx: DecisionContext, escalation: Escalation, choice: HumanDecision, resolved: Draft, token: str
) -> Drafts:
    """Applies an approved transition. All checks run again, since the approval may come much later."""
    attempt, hem_id = _attempt(ctx, escalation), choice.hem_id
    evaluation = attempt.evaluation
    try:
        pauses.check_not_paused(ctx.state, mandate_steps.holders(ctx.state, attempt.mandate))
    except Denied as paused:
        # A pause is reversible, so it must not end the request.
        raise FailedPrecondition(
            f"the request stays open, but cannot be approved now: {paused.reason}"
        ) from paused
    try:
        mandate_steps.check_in_force(ctx.state, attempt.mandate, evaluation.target, ctx.now)
        approvals.check_unchanged(escalation.object_revision, evaluation.target)
        decision = evaluation.run(attempt.check_scope, must_permit=True)
        approvals.check_covers(escalation.request.trigger_detail, evaluation.escalation_reasons)
        quorums.check_covers(escalation.request.approvers, evaluation.escalation_reasons, evaluation.quorums)
    except Denied as denied:
        if evaluation.violation:
            yield from _refuse(evaluation, evaluation.violation, choice, token, denied)
        else:
            yield resolved
            yield from attempt.deny(denied, hem_id=hem_id)
        return
    if first := _earlier_approval(ctx, escalation, choice, token):
        yield first
        return
    if _has_open_incident(ctx, escalation):
        raise FailedPrecondition("the object has an open incident; decide that first")
    yield resolved
    yield from evaluation.clearance_entries()
    yield from evaluation.consent_entries()
    yield from transitions.record_transition(evaluation, decision, attempt.intent.idp_id, hem_id)


def _decide_call(
    ctx: DecisionContext, escalation: Escalation, choice: HumanDecision, resolved: Draft, token: str
) -> Drafts:
    """
    Records the decision on a held tool call.

    An approval does not run the call. The agent resumes it, and all checks then run again.
    """
    held, register = dict(escalation.request.call or {}), ctx.state.aps
    call = register.calls[held.pop("call_id")]
    del held["tool_sha256"]
    if choice.decision == "APPROVE":
        if (jti := escalation.scope.mandate_id) and mandate_steps.is_revoked(ctx.state, jti):
            raise FailedPrecondition("the agent's mandate is revoked, so the call could not run; reject it")
        if ctx.state.objects[escalation.so_id].revision != call.object_revision:
            _check_still_approvable(escalation)
        delegated = register.delegation_of(call)
        evaluation = PolicyEvaluation.of_call(
            ctx, Scope(delegated.so_id, delegated.subject), delegated.id, {"call": held}
        )
        try:
            evaluation.check_prohibitions()
        except Denied as denied:
            if evaluation.violation:
                yield from _refuse(evaluation, evaluation.violation, choice, token, denied)
                return
        if first := _earlier_approval(ctx, escalation, choice, token):
            yield first
            return
    yield resolved
    if choice.decision == "TERMINATE":
        reason = choice.rationale or ""
        yield from delegations.cascade(ctx, register.widest(call), reason, choice.principal_id)
        if jti := escalation.request.widest_mandate_id:
            yield from revocation.cascade(ctx, jti, reason, choice.principal_id)


def _check_still_approvable(escalation: Escalation) -> None:
    """Tells the human that an approval would be of no use, because the call's object has changed."""
    changed = "the object has changed since the call was held, so an approval could not be used"
    if escalation.request.holds_a_call_transition:
        raise FailedPrecondition(f"{changed}; reject the call, so that the agent can make a new one")
    if not escalation.request.freezes_object:
        raise FailedPrecondition(f"{changed}; the agent must repeat the call, which replaces this escalation")


def _earlier_approval(
    ctx: DecisionContext, escalation: Escalation, choice: HumanDecision, token: str
) -> Draft | None:
    """Returns the entry for an approval, unless it is the last one that the request needs."""
    if missing := escalation.tally(ctx.state).missing(choice.principal_id):
        return Draft(events.HemApproved(choice.hem_id, choice.principal_id, token, missing), escalation.scope)
    return None


def _refuse(
    evaluation: PolicyEvaluation, match: Match, choice: HumanDecision, token: str, denied: Denied
) -> Drafts:
    """Rejects a decision that would violate a prohibition (CAP §12.2). The human may decide again."""
    constitutional = denied.code == DenyCode.CONSTITUTIONAL_VIOLATION
    yield evaluation.violation_by(match, choice.principal_id, choice.hem_id, choice.decision)
    refused = events.HemDecisionRefused(
        deny_code=DenyCode.HEM_HUMAN_DECISION_CONSTITUTIONAL_VIOLATION if constitutional else denied.code,
        deny_reason=denied.reason,
        hem_id=choice.hem_id,
        principal_id=choice.principal_id,
        principal_signature=token,
        prohibition_class=match.prohibition_class,
        decision=evaluation.decision,
    )
    yield Draft(refused, evaluation.scope)


def _read(ctx: DecisionContext, token: str) -> HumanDecision:
    human = roles.require_party(ctx.state, ctx.caller, Role.HUMAN_PRINCIPAL)
    typ, limit = human_decision.TYP, human_decision.MAX_LENGTH
    choice = roles.read_signed(ctx.state, human, token, typ, HumanDecision, "the decision", limit)
    if choice.principal_id != human.party_id or not ctx.state.is_kernel_id(choice.aud):
        raise Malformed("the decision's principal_id must be the caller, and its aud must be this kernel")
    return choice


def _find_open(ctx: DecisionContext, choice: HumanDecision) -> Escalation:
    escalation = ctx.state.escalations.get(choice.hem_id)
    if escalation is None or not escalations.is_open_to(ctx, choice.principal_id, escalation):
        raise escalations.unknown(choice.hem_id)
    if escalation.resolved:
        raise FailedPrecondition("the escalation has ended")
    if choice.decision not in (choices := escalation.open_choices):
        advice = ""
        if choice.decision == "REDIRECT" and "REJECT" in choices:
            advice = (
                "; redirect applies only to a transition, so use reject or terminate to refuse a tool call"
            )
        raise FailedPrecondition(
            f"the decision for this escalation must be one of {', '.join(choices)}{advice}"
        )
    with checking("the decision is not recorded", FailedPrecondition):
        facts.check_signed(escalation.request.facts, choice)
        if choice.decision in APPROVALS:
            escalation.tally(ctx.state).check_approval(choice)
    declaration = ctx.state.types[ctx.state.objects[escalation.so_id].so_type_id]
    if choice.redirect_target_state not in (None, *declaration.state_machine.states):
        raise Malformed(f"{declaration.so_type_id} has no state {choice.redirect_target_state}")
    if choice.constraints is not None:
        (added := Constraints(choice.hem_id, choice.constraints)).check_fits(declaration)
        state, target = ctx.state, ctx.state.objects[escalation.so_id]
        live = state.tree_of(target).live(ctx.now, state.party_revocations)
        check_total_cost(declaration, [added, *objects.constraints_over(state, target, live)])
    return escalation


def _has_open_incident(ctx: DecisionContext, escalation: Escalation) -> bool:
    pending = ctx.state.objects[escalation.so_id].pending_escalations
    return any(ctx.state.escalations[hem_id].is_incident for hem_id in pending)


def _attempt(ctx: DecisionContext, escalation: Escalation) -> Attempt:
    intent = read_claims(escalation.request.idp or {}, Intent, "the held intent")
    session = ctx.state.sessions[str(escalation.scope.session_id)]
    return Attempt(ctx, session, intent, escalation.request.zone_a_update, escalation.calibration)


def _deny_held(ctx: DecisionContext, escalation: Escalation, denied: Denied, **details: str | None) -> Drafts:
    """Denies the held transition, if there is one, because its agent is waiting for a permit or a denial."""
    if escalation.request.idp:
        attempt = _attempt(ctx, escalation)
        yield from attempt.deny(denied, hem_id=escalation.request.hem_id, **details)


def end_session(ctx: DecisionContext, escalation: Escalation, reason: ClosureReason) -> Drafts:
    session_id = escalation.scope.session_id
    if session_id is None:
        return
    for hem_id in ctx.state.sessions[session_id].pending_escalations:
        yield Draft(events.HemResolved(hem_id, "WITHDRAWN"), escalation.scope)
        code = DenyCode.MANDATE_REVOKED if reason == "MANDATE_REVOKED" else DenyCode.HEM_TERMINATED
        yield from _deny_held(
            ctx, ctx.state.escalations[hem_id], Denied(code, f"the session is closed: {reason}")
        )
    yield from sessions.close(ctx, session_id, reason)
