"""
The decision on a Transition Request.

1. MJWT steps 1 to 7, with proof of possession.
2. The intent is validated and recorded.
3. The Tier 0 prohibitions.
4. MJWT steps 8 to 10.
5. The type's Cedar policy.
6. The state edge.
7. Whether a human must decide.
"""

from dataclasses import dataclass

from appliance.kernel import mandate_steps, mandates, policy
from appliance.kernel.decision import Draft, Moment
from appliance.kernel.intents import AcceptedIntent, accept_intent
from appliance.kernel.mandate_steps import MandateSettings
from appliance.kernel.state import State
from attestation.encoding import canonical
from attestation.encoding.digests import sha256_hex
from attestation.errors import Denied
from attestation.records import events
from attestation.records.mandate import Mandate, PresentedMandate
from attestation.records.so_type import Edge
from attestation.rules.declarations import find_edge
from attestation.rules.deny_codes import DenyCode
from attestation.rules.prohibitions import TIER_0, prohibited_class


@dataclass(frozen=True)
class TransitionRequest:
    so_id: str
    action: str
    mandate: PresentedMandate
    signed_intent: str


def transition(
    state: State, moment: Moment, settings: MandateSettings, caller: str, request: TransitionRequest
) -> list[Draft]:
    presented = request.mandate
    # 1
    if refusal := mandates.refuse_holder(state, moment.now, settings, caller, request.so_id, presented):
        return [refusal]
    # 2
    try:
        accepted = accept_intent(state, presented.claims, request.action, request.signed_intent)
    except Denied as denied:
        digest = sha256_hex(request.signed_intent.encode())
        rejected = events.IntentRejected(denied.code, denied.reason, digest)
        return [Draft(rejected, mandates.scope_of(request.so_id, presented))]
    return _Attempt(state, moment, presented.claims, accepted).decide()


class _Attempt:
    """One accepted intent on its way to a permit or a denial."""

    def __init__(self, state: State, moment: Moment, mandate: Mandate, accepted: AcceptedIntent) -> None:
        self._state, self._moment, self._mandate, self._accepted = state, moment, mandate, accepted
        self._intent, self._session = accepted.intent, accepted.session
        self._action = accepted.intent.requested_action
        self._target = state.objects[mandate.so_id]
        self._prior_denials = state.denials.get((self._session.session_id, self._action), 0)
        self._drafts: list[Draft] = []

    def decide(self) -> list[Draft]:
        self._record_intent()
        decision = None
        try:
            # 3
            self._check_prohibitions()
            # 4
            mandate_steps.check_scope(self._mandate, self._target, self._intent)
            # 5. The reasons say nothing of the policy's structure or thresholds (IDP §9.3).
            permitted, decision = policy.judge_transition(
                self._state, self._moment.now, self._target, self._session, self._intent
            )
            if decision.errors:
                raise Denied(DenyCode.POLICY_ERROR, "the policy could not be evaluated")
            if not permitted:
                raise Denied(DenyCode.POLICY_DENY, "the policy does not permit this action")
            # 6 and 7
            self._record_permit(self._find_edge(), decision)
        except Denied as denied:
            self._record_denial(denied, decision)
        return self._drafts

    def _check_prohibitions(self) -> None:
        prohibition = prohibited_class(self._state.require_policy().profile, self._action)
        if prohibition is None:
            return
        self._add(
            events.CapViolation(
                violation_id=self._moment.uuid4("violation"),
                hem_id=None,
                tier=TIER_0[prohibition],
                prohibition_id=prohibition,
                violation_type="AI_INITIATED",
                action_attempted=self._action,
                context_hash=sha256_hex(canonical.encode(self._accepted.document)),
                outcome="REFUSED",
                timestamp=self._moment.now,
            )
        )
        raise Denied(DenyCode.CONSTITUTIONAL_VIOLATION, "a Tier 0 prohibition forbids this action")

    def _find_edge(self) -> Edge:
        edge = find_edge(self._state.types[self._target.so_type_id], self._target.current_state, self._action)
        if edge is None:
            raise Denied(
                DenyCode.INVALID_TRANSITION, f"{self._action} does not lead out of the object's state"
            )
        if edge.requires_hem or self._intent.hem_urgency == "REQUIRED":
            raise Denied(DenyCode.HEM_UNAVAILABLE, "a human must decide, and this kernel cannot ask one")
        return edge

    def _record_intent(self) -> None:
        self._add(
            events.IntentSubmitted(
                idp_id=self._intent.idp_id,
                idp=self._accepted.document,
                signed_intent=self._accepted.token,
                profile=self._intent.profile,
                received_at=self._moment.now,
                audit_accessible=self._intent.audit_accessible,
                prior_denial_count=self._prior_denials,
                warnings=self._accepted.warnings,
            )
        )

    def _record_permit(self, edge: Edge, decision: events.CedarDecision) -> None:
        idp_id, now, event_id = self._intent.idp_id, self._moment.now, self._moment.uuid7("transition")
        phase = self._target.current_phase
        self._add(
            events.StateTransitioned(idp_id, edge.source, edge.target, phase, self._action, now, decision),
            event_id,
        )
        self._add(events.ActionResult(idp_id, "PERMIT", edge.target, now))
        # An intent that declares another action than the request was rejected, so the two match.
        self._add(events.CommitmentVerified(self._moment.uuid4("commitment"), idp_id, event_id, "MATCH", now))

    def _record_denial(self, denied: Denied, decision: events.CedarDecision | None) -> None:
        idp_id, now = self._intent.idp_id, self._moment.now
        self._add(
            events.DenyRecorded(
                denied.code, denied.reason, idp_id, self._action, now, self._prior_denials, decision
            )
        )
        self._add(events.ActionResult(idp_id, "DENY", denied.code, now))

    def _add(self, event: events.Event, event_id: str | None = None) -> None:
        self._drafts.append(Draft(event, self._session.scope, event_id))
