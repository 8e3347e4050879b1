"""
The replay of transitions that tool calls perform.

The transition's entries are in its object's stream, and the call's are in that of its delegation. Each
stream is checked alone, and a whole log also shows that the two agree.
"""

from collections.abc import MutableMapping

from msgspec import Struct

from attestation.audit.replay.approvals import Approvals
from attestation.audit.replay.decisions import Replayed, is_same
from attestation.audit.replay.depth import Depth
from attestation.audit.replay.registry import Registry
from attestation.audit.replay.state import ReplayedState, add, caller_of, find
from attestation.errors import VerificationError
from attestation.records import events
from attestation.records.aps import claims
from attestation.records.aps.catalogue import Tool
from attestation.records.governance.so_type import ACTIVE
from attestation.records.log.header import Header
from attestation.rules import facts
from attestation.rules.aps import inputs, performing
from attestation.rules.controls import requests, running
from attestation.rules.mandates import mandate_steps

# The entries that may come between one that calls for another, and that other one.
BETWEEN = (
    events.CallBounded,
    events.CallSettled,
    events.ClearanceApplied,
    events.SessionAudited,
    events.SessionClosed,
)


class _ExpectedEntry(Struct, frozen=True):
    """An entry that must come next. Exactly one of the optional fields is set."""

    so_id: str | None
    what: str
    # The id and the call of the escalation that holds a call.
    holds: tuple[str | None, dict[str, object]] | None = None
    outcome: events.CallTransitionOutcome | None = None
    # The permit whose edge the object takes, or about whose outcome a human is asked.
    takes: events.CallTransitionDecided | None = None
    asks: events.CallTransitionDecided | None = None

    def fits(self, event: events.Event) -> bool:
        if self.holds:
            return (
                isinstance(event, events.HemEscalated)
                and event.holds_a_call_transition
                and is_same((event.hem_id, event.call), self.holds)
            )
        if self.takes:
            return _takes(self.takes, event)
        return _asks(self.asks, event) if self.asks else event == self.outcome


class CallTransitions:
    # The last decision on such a transition, and whether a whole log must still show its call's decision.
    latest: Replayed | None = None
    _awaits_call: bool = False
    _due: _ExpectedEntry | None = None

    def __init__(self, depth: Depth, state: ReplayedState, registry: Registry, approvals: Approvals) -> None:
        self._depth, self._state, self._registry, self._approvals = depth, state, registry, approvals
        self._seen: MutableMapping[str, None] = state.store.table("call ids", str, None)
        state.store.keep(self, latest=Replayed.form(registry))

    def follow(self, header: Header, event: events.Event, replayed: Replayed | None) -> None:
        """Checks an entry before it is applied. `replayed` is its decision, if it has one."""
        was_due = self._take_due(header, event)
        match event:
            case events.CallTransitionDecided() if replayed:
                self._check_decided(header, event, replayed)
            case events.CallEnded():
                self._expect_outcome_of_call(event)
            case events.HemResolved() if found := self._state.controls.running.get(str(header.so_id)):
                if found.hem_id == event.hem_id:
                    outcome = find(
                        running.OUTCOME_BY_DECISION, event.resolution, "outcome for the resolution"
                    )
                    self._expect_outcome(header.so_id, found.permit.call_id, outcome, event.hem_id)
            case events.CallTransitionOutcome():
                self._check_outcome(header, event, was_due=was_due)
            case events.StateTransitioned(call_id=str()) if not was_due:
                raise VerificationError("the object takes the edge, although no tool call has just succeeded")
            case events.HemEscalated() if event.holds_a_call_transition and not was_due:
                raise VerificationError("no decision on a tool call's transition led to this escalation")

    def is_elsewhere(self, tool: Tool, call_id: str) -> bool:
        """Returns whether the call performs a transition on an object that the package does not have."""
        return tool.performs is not None and self._depth < Depth.LOG and call_id not in self._seen

    def match(
        self, header: Header, body: claims.Decision, tool: Tool, call_id: str, of_call: Replayed
    ) -> Replayed | None:
        """Checks that a held or allowed call agrees with the decision on its transition, and returns that."""
        latest = self.latest
        decided = latest.recorded.entry.event if latest else None
        if not (latest and isinstance(decided, events.CallTransitionDecided) and decided.call_id == call_id):
            if tool.performs:
                raise VerificationError("the tool performs a transition, which was not decided for this call")
            return None
        own = decided.verdict, decided.hem_id, latest.recorded.query.context["call"]
        if not is_same(own, (body.verdict, body.hem_id, of_call.recorded.query.context["call"])):
            raise VerificationError("the decisions on the call and on its transition differ")
        if latest.recorded.facts.human_principal_id != self._state.object_of(header).human_principal_id:
            raise VerificationError("the call's object and its delegation have different principals")
        self._awaits_call = False
        return latest

    def _take_due(self, header: Header, event: events.Event) -> bool:
        """Returns whether the entry is the one that an earlier entry called for."""
        if isinstance(event, (*BETWEEN, events.CallDecided)):
            return False
        if self._awaits_call:
            raise VerificationError("a transition was decided for a tool call that was not")
        due, self._due = self._due, None
        if due and not (header.so_id == due.so_id and due.fits(event)):
            raise VerificationError(f"the log lacks {due.what} before this entry")
        return due is not None

    def _check_decided(self, header: Header, event: events.CallTransitionDecided, replayed: Replayed) -> None:
        state, query, profile = self._state, replayed.recorded.query, self._registry.policy.profile
        mandate, target, intent = state.session_of(header).mandate, state.object_of(header), event.decoded
        intent.verify()
        signer = intent.signers[0][1].fingerprint
        for key in signer, caller_of(header):
            mandate_steps.check_possession(mandate, key)
        if not mandate_steps.is_kernel_id(state, intent.claims.aud) or intent.claims.tool != query.tool:
            raise VerificationError("the agent signed the intent for another kernel or another tool")
        add(self._seen, event.call_id, None, "tool call")
        tool = find(profile.performers_of(event.cedar_action), query.tool, "transition performed by the tool")
        arguments = query.context["call"]["arguments"]
        inputs.check_normalised(tool, arguments)
        zone_a = query.context["zone_a"]
        if not (tool.performs and performing.identifies(tool.performs, arguments, target.so_id, zone_a)):
            raise VerificationError("the call's argument identifies another object")
        agents = requests.agents_behind(state, query.actor.id, mandate.jti)
        shown = facts.of_request(
            profile, target.declaration, query, agents, (), intent.claims.arguments_sha256
        )
        if not is_same((shown, tool.errors_need_a_human), (event.facts, event.errors_need_a_human)):
            raise VerificationError("the entry's facts or its rule for errors differ from the log's")
        self.latest, self._awaits_call = replayed, self._depth == Depth.LOG
        if event.verdict == "allow":
            self._check_approval(header, event, replayed)
        elif self._depth >= Depth.OBJECT:
            call = query.context["call"] | {"call_id": event.call_id, "tool_sha256": tool.hash}
            self._due = _ExpectedEntry(
                header.so_id, "the escalation that holds the call", holds=(event.hem_id, call)
            )

    def _check_approval(
        self, header: Header, event: events.CallTransitionDecided, replayed: Replayed
    ) -> None:
        if event.hem_id is None and replayed.escalation_reasons:
            raise VerificationError("a human had to approve this transition, and none was asked")
        # The approval came before the call's session.
        if event.hem_id is not None and self._depth >= Depth.OBJECT:
            self._approvals.use_for_call(header, event, replayed)

    def _expect_outcome_of_call(self, event: events.CallEnded) -> None:
        call_id = self._state.aps.call_of.get(str(event.receipt.prev), "")
        if so_id := self._state.controls.running_on.get(call_id):
            self._expect_outcome(so_id, call_id, event.decoded.claims.outcome, None)

    def _expect_outcome(
        self, so_id: str | None, call_id: str, outcome: claims.Outcome, hem_id: str | None
    ) -> None:
        expected = events.CallTransitionOutcome(call_id, outcome, hem_id)
        self._due = _ExpectedEntry(so_id, f"the outcome {outcome} of the call's transition", outcome=expected)

    def _check_outcome(self, header: Header, event: events.CallTransitionOutcome, *, was_due: bool) -> None:
        found = find(self._state.controls.running, header.so_id, "running tool call on the object")
        # Without the delegation's stream, the kernel's own report of the outcome cannot be compared.
        is_first_report = self._depth < Depth.LOG and event.hem_id is None and found.hem_id is None
        if event.call_id != found.permit.call_id or not (was_due or is_first_report):
            raise VerificationError("neither the tool call nor a human reported this outcome")
        permit, step = found.permit, running.next_step(found.permit, event.outcome)
        if step == "take":
            self._due = _ExpectedEntry(header.so_id, "the call's transition", takes=permit)
        elif step == "ask" and self._depth >= Depth.OBJECT:
            self._due = _ExpectedEntry(header.so_id, "the question about the outcome", asks=permit)


def _takes(permit: events.CallTransitionDecided, event: events.Event) -> bool:
    if not isinstance(event, events.StateTransitioned):
        return False
    expected = events.StateTransitioned(
        idp_id=None,
        from_state=permit.facts.state,
        to_state=permit.to_state,
        phase=ACTIVE,
        cedar_action=permit.cedar_action,
        transition_at=event.transition_at,
        decision=permit.decision,
        to_sub_phase=permit.to_sub_phase,
        completes=event.completes,
        hem_id=permit.hem_id,
        call_id=permit.call_id,
    )
    return is_same(expected, event)


def _asks(permit: events.CallTransitionDecided, event: events.Event) -> bool:
    return isinstance(event, events.HemEscalated) and is_same(
        ([running.cause_of(permit.call_id)], [running.question(permit)], permit.facts, None),
        (event.trigger_detail, event.rationales, event.facts, event.cedar_action),
    )
