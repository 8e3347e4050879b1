"""
A transition that a tool call performs, from its decision to the tool's outcome.

1. An argument identifies an object of the delegation's principal, for which the caller's key has a mandate.
2. The mandate is in force, and the object is neither frozen nor being changed by another call.
3. In a new session, the transition is evaluated like any other. The policy also sees the call.
4. A permit counts the transition and reserves the object. Only then does the tool run.
5. The object takes the edge if the tool succeeded. If that is uncertain, a human decides.
"""

from collections.abc import Iterator
from itertools import islice

from msgspec.structs import replace

from appliance.kernel.core import queries
from appliance.kernel.core.decision import DecisionContext, Draft, Drafts
from appliance.kernel.core.entities import Escalation, Scope, SovereignObject
from appliance.kernel.core.evaluation import PolicyEvaluation
from appliance.kernel.escalation import escalations
from appliance.kernel.objects import lifecycle
from appliance.kernel.sessions import calibration, sessions
from attestation.errors import Denied
from attestation.records import events
from attestation.records.aps import claims
from attestation.records.aps.catalogue import Performs, Tool
from attestation.records.aps.receipts import Receipt
from attestation.records.governance.mandate import Mandate
from attestation.rules import facts, machine, object_state
from attestation.rules import sessions as session_rules
from attestation.rules.aps import performing
from attestation.rules.controls import requests, running, unique
from attestation.rules.controls.tables import RunningTransition
from attestation.rules.deny_codes import DenyCode
from attestation.rules.mandates import mandate_steps
from attestation.rules.policies import context

# The number of the caller's mandates for one object that are tried. Each may be read from disk.
MAX_MANDATES = 16


def find_mandate(
    ctx: DecisionContext, performs: Performs, call: context.CallFacts, principal: str
) -> Mandate:
    """Runs step 1. Of several mandates, it returns the first that covers the action. Raises `Denied`."""
    own = {
        target.so_id: mandates
        for target in _identified(ctx, performs, call)
        if target.human_principal_id == principal and not target.outgoing_transfer
        if (mandates := list(islice(_mandates_of_caller(ctx, target), MAX_MANDATES)))
    }
    # Objects of two types can have the same value in a unique field.
    if len(own) != 1:
        raise performing.no_mandate(performs)
    [mandates] = own.values()
    return next((each for each in mandates if _covers(ctx, each, performs.action)), mandates[0])


class MandateNotInForce(Denied):
    def __init__(self, cause: Denied, mandate: Mandate, action: str) -> None:
        super().__init__(cause.code, cause.reason)
        self._scope, self._action = Scope(mandate.so_id, mandate.sub, mandate.jti), action

    def entry(self, call_id: str) -> Draft:
        return Draft(events.CallMandateDenied(self.code, self.reason, call_id, self._action), self._scope)


class CallTransition:
    """The transition that a call asks for. The constructor runs step 2, and raises `Denied`."""

    def __init__(self, ctx: DecisionContext, mandate: Mandate, action: str, call: context.CallFacts) -> None:
        state, target = ctx.state, ctx.state.objects[mandate.so_id]
        try:
            mandate_steps.check_in_force(state, mandate, target, ctx.now)
            agent = session_rules.check_opening(state, mandate, target, None)
        except Denied as denied:
            raise MandateNotInForce(denied, mandate, action) from denied
        if (earlier := state.controls.running.get(target.so_id)) and earlier.hem_id:
            raise Denied(
                DenyCode.HEM_PENDING_ACTIVE,
                "an earlier call for this object may have had its effect, so the object is frozen until a "
                f"human has answered the escalation {earlier.hem_id}",
            )
        object_state.check_not_frozen(target)
        performing.check_idle(target.so_id in state.controls.running)
        self._ctx, self._mandate = ctx, mandate
        self._session = sessions.new_session(ctx, mandate, agent, None)
        own = queries.calibration_of(state, self._session)
        intent = context.IntentFacts(miscalibration_score=calibration.measure(own).ratio)
        details = context.of_transition(intent, {}, miscalibrated=calibration.is_miscalibrated(own))
        self.evaluation = PolicyEvaluation.of_agent(
            ctx, self._session, action, details | context.of_call(call)
        )
        self._denial: Denied | None = None

    def check(self) -> None:
        """Runs step 3. Raises `Denied`."""
        try:
            self.evaluation.run(self._check_scope)
        except Denied as denied:
            self._denial = denied
            raise

    def _check_scope(self) -> None:
        declaration, target, action = (
            self.evaluation.declaration,
            self.evaluation.target,
            self.evaluation.query.action,
        )
        performing.check_scope(self._mandate, declaration, action, target.current_state, target.current_phase)
        # This precedes the policy, so that an agent which repeats a finished call learns that it has run.
        try:
            machine.check_step(
                declaration.state_machine, target.position, target.current_phase, action, (), by_human=False
            )
        except Denied as denied:
            raise Denied(denied.code, f"the object is {target.current_state}: {denied.reason}") from denied

    def record_denial(self, call_id: str) -> Drafts:
        """Records the denial in the object's stream, if it was step 3 that denied the call."""
        if self._denial:
            yield from self._open()
            yield from self.evaluation.deny(self._denial, call_id=call_id)
            yield from sessions.close(self._ctx, self._session.session_id, "TOOL_CALL_ENDED")

    def record(self, intent: Receipt[claims.Intent], tool: Tool, hem_id: str | None, *, held: bool) -> Drafts:
        """Records the permit of step 4, or that the call is held. A held call's repeat gets a new session."""
        evaluation, query, state = self.evaluation, self.evaluation.query, self._ctx.state
        if evaluation.decision is None:
            raise AssertionError("the transition was not evaluated")
        agents = requests.agents_behind(state, query.actor.id, self._mandate.jti)
        profile, sha256 = evaluation.policy.profile, intent.claims.arguments_sha256
        decided = events.CallTransitionDecided(
            intent=intent.envelope,
            evidence=intent.evidence,
            cedar_action=query.action,
            verdict="escalate" if held else "allow",
            decision=evaluation.decision,
            hem_id=hem_id,
            to_state=evaluation.step.target.state,
            to_sub_phase=evaluation.step.target.sub_phase,
            facts=facts.of_request(profile, evaluation.declaration, query, agents, (), sha256),
            errors_need_a_human=tool.errors_need_a_human,
        )
        yield from self._open()
        if not held:
            yield from evaluation.consent_entries()
        yield Draft(decided, evaluation.scope)
        if held:
            yield from sessions.close(self._ctx, self._session.session_id, "TOOL_CALL_ENDED")

    def _open(self) -> Drafts:
        yield from sessions.record_opening(self._ctx, self._session)
        yield from self.evaluation.clearance_entries()


def running_for(ctx: DecisionContext, call_id: str) -> RunningTransition | None:
    so_id = ctx.state.controls.running_on.get(call_id)
    return ctx.state.controls.running[so_id] if so_id else None


def check_executable(ctx: DecisionContext, call_id: str) -> None:
    """Checks the mandate again just before the tool runs. Raises `Denied`."""
    if found := running_for(ctx, call_id):
        mandate = ctx.state.mandates[found.mandate_id].claims
        target = ctx.state.objects[mandate.so_id]
        mandate_steps.check_in_force(ctx.state, mandate, target, ctx.now)
        queries.check_consent(ctx, found.permit.cedar_action, mandate)
        object_state.check_not_frozen(target)


def end(ctx: DecisionContext, call_id: str, outcome: claims.Outcome, hem_id: str | None = None) -> Drafts:
    """
    Runs step 5, if the call performs a transition. `hem_id` is set if a human has reported the outcome.

    The transition is not decided again, because a revocation or a new policy cannot undo the tool's effect.
    """
    if (found := running_for(ctx, call_id)) is None:
        return
    session = ctx.state.sessions[found.session_id]
    yield Draft(events.CallTransitionOutcome(call_id, outcome, hem_id), session.scope)
    step = running.next_step(found.permit, outcome)
    if step == "take":
        yield from _take_edge(ctx, found.permit, session.scope)
    elif step == "ask":
        yield _ask(ctx, found, Scope(session.so_id, session.agent_id, session.mandate_id, None, session.xpid))
    # If a revocation has raised an incident for the session, the human's decision on that closes it.
    if not (
        session.closure or session.pending_escalations or found.session_id in ctx.state.unreported_sessions
    ):
        yield from sessions.close(ctx, found.session_id, "TOOL_CALL_ENDED")


def awaiting(ctx: DecisionContext, escalation: Escalation) -> str | None:
    """Returns the id of the call whose outcome the escalation asks for, if it does."""
    found = ctx.state.controls.running.get(escalation.so_id)
    return found.permit.call_id if found and found.hem_id == escalation.request.hem_id else None


def _take_edge(ctx: DecisionContext, permit: events.CallTransitionDecided, where: Scope) -> Drafts:
    target = ctx.state.objects[str(where.so_id)]
    completes = machine.is_terminal(ctx.state.types[target.so_type_id].state_machine, permit.to_state)
    moved = events.StateTransitioned(
        idp_id=None,
        from_state=target.current_state,
        to_state=permit.to_state,
        phase=target.current_phase,
        cedar_action=permit.cedar_action,
        transition_at=ctx.now,
        decision=permit.decision,
        to_sub_phase=permit.to_sub_phase,
        completes=completes,
        hem_id=permit.hem_id,
        call_id=permit.call_id,
    )
    yield Draft(moved, where)
    if completes:
        yield from lifecycle.automatic_step(ctx, target.so_id)


def _ask(ctx: DecisionContext, found: RunningTransition, where: Scope) -> Draft:
    permit = found.permit
    incident = escalations.escalate(ctx, where, {running.cause_of(permit.call_id): running.question(permit)})
    choices = *running.OUTCOME_BY_DECISION, "DEFER"
    return Draft(replace(incident.event, available_decisions=choices, facts=permit.facts), where)


def _identified(
    ctx: DecisionContext, performs: Performs, call: context.CallFacts
) -> Iterator[SovereignObject]:
    state, value = ctx.state, call.arguments[performs.argument]
    found = {value}
    if field := performs.field:
        types = (each for each in state.types.values() if performs.action in each.actions)
        found = {unique.holder_of(state.controls, each, field, value) for each in types}
    for target in (state.objects[so_id] for so_id in found if so_id and so_id in state.objects):
        if performing.identifies(performs, call.arguments, target.so_id, target.zone_a):
            yield target


def _mandates_of_caller(ctx: DecisionContext, target: SovereignObject) -> Iterator[Mandate]:
    """Yields the caller's unrevoked mandates with the expired ones last, or else recent revoked ones."""
    own = {
        m.jti: m
        for m in ctx.state.tree_of(target).in_force(ctx.state.party_revocations)
        if m.key == ctx.caller
    }
    # A mandate that the agent has delegated to itself grants nothing that its parent does not.
    widest = (each for each in own.values() if each.parent not in own)
    for member in sorted(widest, key=lambda each: each.end <= ctx.now.timestamp()):
        yield ctx.state.mandates[member.jti].claims
    for bound in () if own else islice(ctx.state.mandates_of(target), MAX_MANDATES):
        if bound.claims.cnf.jwk.fingerprint == ctx.caller:
            yield bound.claims


def _covers(ctx: DecisionContext, mandate: Mandate, action: str) -> bool:
    target = ctx.state.objects[mandate.so_id]
    declaration = ctx.state.types[target.so_type_id]
    try:
        mandate_steps.check_in_force(ctx.state, mandate, target, ctx.now)
        performing.check_scope(mandate, declaration, action, target.current_state, target.current_phase)
        queries.check_consent(ctx, action, mandate)
    except Denied:
        return False
    return True
