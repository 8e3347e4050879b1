"""The replay's main loop, which checks each decision against the state that earlier entries produce."""

from functools import partial

from attestation.audit.disclosure.replay import ReplayedHistories
from attestation.audit.replay import attachments
from attestation.audit.replay.approvals import Approvals
from attestation.audit.replay.archive.segments import ReplayedArchive
from attestation.audit.replay.call_transitions import CallTransitions
from attestation.audit.replay.calls import Calls, verify_receipt
from attestation.audit.replay.consent import ReplayedConsents
from attestation.audit.replay.controls import ReplayedControls
from attestation.audit.replay.decisions import Recorded, Replayed, is_same
from attestation.audit.replay.depth import Depth
from attestation.audit.replay.key_changes import KeyChanges
from attestation.audit.replay.mandates import Mandates
from attestation.audit.replay.objects import Objects
from attestation.audit.replay.registry import Registry
from attestation.audit.replay.sessions import Sessions
from attestation.audit.replay.sign_ins import ReplayedSignIns
from attestation.audit.replay.state import (
    ReplayedObject,
    ReplayedState,
    caller_of,
)
from attestation.audit.replay.transactions import Transactions
from attestation.audit.replay.transfers import Transfers
from attestation.audit.replay.web_certificate import WebCertificates
from attestation.audit.store import Store
from attestation.errors import Denied, VerificationError
from attestation.records import events
from attestation.records.governance.bundle import CapProfile
from attestation.records.governance.intent import Intent
from attestation.records.identity.certificate import Certificate
from attestation.records.identity.manifest import SignedManifest
from attestation.records.log.entry import Entry
from attestation.rules import machine, object_state
from attestation.rules import sessions as session_rules
from attestation.rules.aps import performing
from attestation.rules.clock import check_confirmation
from attestation.rules.controls import instructions
from attestation.rules.evaluation import AGENT_URGENCY, REQUIRES_HEM
from attestation.rules.mandates import mandate_steps, scope
from attestation.rules.mandates.constraints import SET_PREFIX, Constraints
from attestation.rules.policies import context

# The other fields depend on endorsements and on the agent's history with all objects, so they are accepted as
# recorded.
FROM_THE_SESSION = (
    "profile",
    "reasoning_basis",
    "reasoning_mode",
    "hem_urgency",
    "confidence_level",
    "prior_denial_count",
)


class Replay:
    decisions: int = 0
    # Early releases had no run key. Some of them had no escalation by policy, and recorded no principal.
    _lacks_run_key: bool = False
    # The latest decision. A held tool call's escalation follows its decision in a later entry.
    _latest: Replayed | None = None

    def __init__(self, depth: Depth, store: Store | None = None) -> None:
        self._depth = depth
        self._state = state = ReplayedState(store or Store(), with_endorsements=depth >= Depth.OBJECT)
        self._registry = registry = Registry(state)
        self._objects = Objects(state)
        self._mandates = Mandates(state, registry)
        self._sessions = Sessions(state)
        self._transactions = Transactions(state, whole_log=depth == Depth.LOG)
        self.key_changes = KeyChanges(depth, state, state.aps)
        self._approvals = Approvals(state, registry)
        self._sign_ins = ReplayedSignIns(depth, state)
        self._call_transitions = CallTransitions(depth, state, registry, self._approvals)
        self._calls = Calls(state, registry, self._call_transitions)
        self._controls = ReplayedControls(depth, state, registry)
        self._histories = ReplayedHistories(depth, state, registry)
        self._consents = ReplayedConsents(depth, state, registry)
        self._web_certificates = WebCertificates(state)
        self.archive = ReplayedArchive(state)
        self.transfers = Transfers(depth, state, registry, self._mandates)
        state.store.keep(self, _latest=Replayed.form(registry))

    @property
    def state(self) -> ReplayedState:
        return self._state

    @property
    def profile(self) -> CapProfile | None:
        return self._registry.profile

    def follow(self, entry: Entry, certificate: Certificate) -> None:
        self._state.store.settle()
        try:
            event, replayed = entry.event, None
            # This comes before the entry is applied, which may give or take the caller's role.
            if self._depth == Depth.LOG and event.needs_operator:
                self._registry.check_operator(caller_of(entry.header), certificate)
            self.transfers.follow(entry.header, event, certificate)
            receipt = verify_receipt(event, certificate) if isinstance(event, events.ReceiptEvent) else None
            # A transition that a tool call has performed repeats the decision from before that call.
            is_repeat = isinstance(event, events.StateTransitioned) and event.call_id is not None
            if (decision := getattr(event, "decision", None)) and not is_repeat:
                replayed = self._latest = self._check_decision(Recorded.of(entry, decision, self._registry))
            self._consents.follow(entry.header, event)
            if self._depth >= Depth.SESSION:
                self._call_transitions.follow(entry.header, event, replayed)
            # A held call can be approved and resumed even if its escalation omits the action.
            if (
                isinstance(event, events.HemEscalated)
                and (event.cedar_action or event.call is not None)
                and self._depth >= Depth.SESSION
            ):
                held = self._call_transitions.latest if event.holds_a_call_transition else self._latest
                self._approvals.check_shown(entry.header, event, held)
            if self._depth >= Depth.OBJECT:
                self._calls.follow(entry.header, event, receipt, replayed)
                attachments.follow(self._state, entry.header, event)
                attachments.follow_withholding(
                    self._state, entry.header, event, certificate, whole_log=self._depth == Depth.LOG
                )
            self._sign_ins.follow(entry.header, event, certificate)
            self._apply(entry, certificate)
            self._controls.follow(entry.header, event, certificate)
            self._histories.follow(entry.header, event, certificate)
        except Denied as denied:
            raise VerificationError(f"the request should have been denied: {denied}") from denied

    def _apply(self, entry: Entry, certificate: Certificate) -> None:
        header, event = entry.header, entry.event
        self._registry.follow(header, event)
        self.key_changes.follow(header, event, certificate)
        if isinstance(event, events.ManifestIssued):
            manifest = SignedManifest.read(event.manifest).claims
            self._lacks_run_key = manifest.run_key is None
            self._state.set_kernel(certificate, manifest.conformance_level)
            # A later manifest cannot turn off a rule that this log has already promised.
            self._state.rules_revision = max(self._state.rules_revision, manifest.rules_revision)
        if self._depth == Depth.LOG and isinstance(event, events.BundleUpdated):
            self._registry.check_countersigned(event.bundle, certificate)
        if self._depth == Depth.LOG and isinstance(event, events.StandingRecorded):
            self._registry.check_standing(event, certificate)
        if isinstance(event, events.ClockConfirmed):
            check_confirmation(event, header.occurred_at)
        if self._depth == Depth.LOG:
            self._web_certificates.follow(header, event)
            self.archive.follow(header, event, certificate)
        if self._depth >= Depth.SESSION:
            self._registry.follow_confirmations(header, event)
            self._objects.follow(header, event)
            self._mandates.follow(header, event)
            self._sessions.follow(header, event)
            self._transactions.follow(header, event)
            self._approvals.follow(header, event)

    def _check_decision(self, recorded: Recorded) -> Replayed:
        """
        Checks a decision. For a tool call, `Calls` runs steps 2 and 4.

        1. The Cedar context matches what the log says about the object and the intent.
        2. A permit is for the holder of a mandate that was in force, or for an entitled human.
        3. The request is evaluated again, with the same result.
        4. A transition has a human's approval, if it needs one.
        """
        header, event, depth = recorded.entry.header, recorded.entry.event, self._depth
        has_object = depth >= Depth.OBJECT and not isinstance(event, events.CreationDenied)
        target = self._state.object_of(header) if has_object else None
        # 1
        if target:
            self._check_facts(recorded, target)
        self._controls.check_query(recorded)
        self._consents.check_decision(recorded)
        if not target and recorded.decision.policy_set.startswith(SET_PREFIX) and not recorded.permits:
            # A human's constraint denied the request, and the package may lack the entry that added it.
            return Replayed(recorded, {}, {})
        intent = self._check_intent(recorded) if depth >= Depth.SESSION else None
        # 2
        check_scope = None
        if recorded.permits and depth >= Depth.SESSION and recorded.in_session:
            self._check_holder(recorded)
            check_scope = partial(self._check_scope, recorded, intent)
        elif recorded.permits and depth >= Depth.SESSION and header.agent_id is None:
            self._check_human(recorded)
        # 3
        constraints = self._constraints(recorded) if target else ()
        is_running = header.so_id in self._state.controls.running
        evaluation = recorded.replay(
            self._registry.policy, constraints, target, check_scope, call_running=is_running
        )
        reasons = evaluation.escalation_reasons
        if self._lacks_run_key and recorded.decision.principal is None:
            reasons = {name: text for name, text in reasons.items() if name in (AGENT_URGENCY, REQUIRES_HEM)}
        replayed = Replayed(recorded, reasons, evaluation.quorums)
        self.decisions += 1
        # 4
        if isinstance(event, events.StateTransitioned):
            if header.agent_id and reasons and event.hem_id is None:
                raise VerificationError("a human had to approve this transition, and none was asked")
            if event.hem_id is not None and depth >= Depth.SESSION:
                self._approvals.check_approved(header, event, replayed)
        return replayed

    def _check_facts(self, recorded: Recorded, target: ReplayedObject) -> None:
        header = recorded.entry.header
        denials = self._state.session_of(header).denials if recorded.in_session else {}
        expected = context.ObjectFacts(
            so_id=recorded.facts.so_id,
            so_type_id=target.so_type_id,
            current_state=target.position.state,
            current_phase=target.current_phase,
            human_principal_id=target.human_principal_id,
            prior_denial_count=sum(denials.values()),
            mandate_count=target.tree.count_live(header.occurred_at, self._state.party_revocations),
            sub_phase=target.position.sub_phase,
            cumulative_denial_count=self._cumulative_denials(recorded),
        )
        recorded.check_context(context.of_object(expected, target.zone_a))

    def _cumulative_denials(self, recorded: Recorded) -> int | None:
        if recorded.facts.cumulative_denial_count is None and not self._state.has_agent_counts:
            return None
        if recorded.in_session:
            return self._state.count_against(recorded.entry.header, "denials")
        return self._calls.denials_before(recorded.entry) if recorded.query.is_tool_call else 0

    def _check_intent(self, recorded: Recorded) -> Intent | None:
        header, query = recorded.entry.header, recorded.query
        if not query.is_transition:
            return None
        intent, facts = None, context.HUMAN_INTENT
        if header.agent_id and query.tool:
            # The call's own intent stands for a thin one.
            facts = context.IntentFacts()
        elif header.agent_id:
            session = self._state.session_of(header)
            intent = session.intent
            if (
                intent is None
                or intent.requested_action != query.action
                or getattr(recorded.entry.event, "idp_id", intent.idp_id) != intent.idp_id
            ):
                raise VerificationError("the agent signed no intent for this request")
            facts = context.IntentFacts.of(intent, session.denials.get(query.action, 0))
        expected, actual = context.of_intent(facts), query.context["idp"]
        if not isinstance(actual, dict) or any(
            not is_same(actual.get(name), expected[name]) for name in FROM_THE_SESSION
        ):
            raise VerificationError(
                "the policy was evaluated with a context.idp that differs from the signed intent"
            )
        return intent

    def _constraints(self, recorded: Recorded) -> list[Constraints]:
        """Returns the constraints on the request. An approval's constraints apply only to later requests."""
        header, own = recorded.entry.header, getattr(recorded.entry.event, "hem_id", None)
        lineage = self._state.lineage(header.mandate_id) if recorded.in_session else ()
        return [each for mandate in lineage for each in mandate.constraints if each.hem_id != own]

    def _check_human(self, recorded: Recorded) -> None:
        query, target = recorded.query, self._state.object_of(recorded.entry.header)
        event = recorded.entry.event
        if isinstance(event, events.StateTransitioned):
            needed = machine.authority_for(
                event.kind, is_principal=query.actor.id == target.human_principal_id
            )
            entitled = needed is None or needed in self._registry.authorities.get(
                (query.actor.id, target.so_type_id), ()
            )
        else:
            entitled = query.actor.id == target.human_principal_id
        if not entitled:
            raise VerificationError(f"{query.actor.id} had no authority to take {query.action}")

    def _check_holder(self, recorded: Recorded) -> None:
        header, event, state = recorded.entry.header, recorded.entry.event, self._state
        mandate, target = state.session_of(header).mandate, state.object_of(header)
        mandate_steps.check_in_force(state, mandate, target, header.occurred_at)
        if recorded.query.is_transition:
            # The key and the session were checked at the entry of the intent.
            object_state.check_not_frozen(target)
            return
        # A transaction that this kernel responds to is caused by the peer's call, and not by the agent's.
        if not (isinstance(event, events.PeerAuthorized) and event.side == "RESPONDING"):
            mandate_steps.check_possession(mandate, caller_of(header))
        session_rules.check_session(state, mandate, str(header.session_id))
        object_state.check_not_frozen_for(target, recorded.query.action)

    def _check_scope(self, recorded: Recorded, intent: Intent | None) -> None:
        mandate, action = self._state.session_of(recorded.entry.header).mandate, recorded.query.action
        state, phase = recorded.facts.current_state, recorded.facts.current_phase
        if intent:
            scope.check_transition(mandate, intent, state, phase)
            instructions.check_update(self._state, mandate, recorded.query.context.get("zone_a_update", {}))
        elif recorded.query.is_transition:
            performing.check_scope(mandate, recorded.declaration, action, state, phase)
        elif isinstance(recorded.entry.event, events.PeerAuthorized):
            scope.check_action(mandate, action, state, phase)
        else:
            scope.check_zone_b(mandate, action, state, phase)
