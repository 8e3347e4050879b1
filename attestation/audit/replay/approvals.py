"""The replay of escalations, and of the signed human decisions that end them."""

from collections.abc import MutableMapping
from dataclasses import dataclass
from datetime import datetime, timedelta

from attestation.audit.replay.decisions import Replayed, is_same
from attestation.audit.replay.registry import Registry
from attestation.audit.replay.state import (
    ReplayedMandate,
    ReplayedState,
    add,
    find,
)
from attestation.encoding import jose
from attestation.errors import VerificationError
from attestation.records import events
from attestation.records.governance.human_decision import APPROVALS, TYP, HumanDecision
from attestation.records.governance.party import Role
from attestation.records.log.header import Header
from attestation.rules import approvals, facts, quorums
from attestation.rules.controls import requests
from attestation.rules.mandates import mandate_steps
from attestation.rules.mandates.constraints import Constraints

# The first revision of the rules in which every held request has facts.
FACTS_REVISION = 1
# The first revision in which the facts of a tool call cover all of its arguments.
ARGUMENTS_REVISION = 2
WITHOUT_A_HUMAN = ("TIMED_OUT", "WITHDRAWN")


@dataclass(slots=True)
class _Escalation:
    request: events.HemEscalated
    so_id: str | None
    object_revision: int
    # This is None once everyone in the designation chain has timed out.
    timeout_at: datetime | None
    chain_index: int = 0
    approved_by: tuple[str, ...] = ()


class Approvals:
    # The escalation that was just approved. Its outcome follows in the same commit.
    _approved: _Escalation | None = None

    def __init__(self, state: ReplayedState, registry: Registry) -> None:
        self._state, self._registry = state, registry
        self._pending: MutableMapping[str, _Escalation] = state.store.mutable_table(
            "escalations", str, _Escalation
        )
        # A human's decision identifies its escalation only by id, so a reused id could reuse an approval.
        self._seen: MutableMapping[str, None] = state.store.table("escalation ids", str, None)
        # The unused approvals of calls that perform a transition, each with its last entry.
        self._approved_calls: MutableMapping[str, tuple[_Escalation, Header]] = state.store.table(
            "approved calls", str, tuple[_Escalation, Header]
        )
        state.store.keep(self)

    def follow(self, header: Header, event: events.Event) -> None:
        match event:
            case events.HemEscalated():
                self._open(header, event)
            case events.HemTimeout():
                self._time_out(header, event)
            case events.HemDeferred():
                signed, escalation = (
                    self._check_decision(header, event, "DEFER"),
                    self._find(header, event.hem_id),
                )
                _check_deadline(
                    event.timeout_at, approvals.deferred(escalation.timeout_at, signed, header.occurred_at)
                )
                escalation.timeout_at = event.timeout_at
            case events.HemApproved():
                self._check_decision(header, event, "APPROVE")
                self._find(header, event.hem_id).approved_by += (event.principal_id,)
            case events.HemResolved():
                self._resolve(header, event)
            case events.PartyKeyReplaced() | events.LogRestored():
                self._void_approvals(event.party_id if isinstance(event, events.PartyKeyReplaced) else None)
            case events.SignInEnded(voids_approvals=True) | events.PersonLinked(voids_approvals=True):
                self._void_approvals(event.party_id)
            case events.StateTransitioned() | events.DenyRecorded():
                self._approved = None

    def check_shown(self, header: Header, event: events.HemEscalated, replayed: Replayed | None) -> None:
        """Checks that a held request shows the human the facts of the decision that held it."""
        if event.facts is None and self._state.rules_revision < FACTS_REVISION:
            return
        if replayed is None or replayed.recorded.entry.header.request != header.request:
            raise VerificationError("no decision of the same call led to this escalation")
        recorded, shown = replayed.recorded, dict(zip(event.trigger_detail, event.rationales, strict=False))
        query, profile = recorded.query, self._registry.policy.profile
        agents = requests.agents_behind(self._state, query.actor.id, self._state.authority_of(recorded.entry))
        sha256 = None
        if isinstance(decided := recorded.entry.event, events.CallTransitionDecided):
            sha256 = decided.facts.arguments_sha256
        elif event.call and self._state.rules_revision >= ARGUMENTS_REVISION:
            sha256 = find(
                self._state.aps.calls, str(event.call.get("call_id")), "call"
            ).intent.arguments_sha256
        expected = facts.of_request(profile, recorded.declaration, query, agents, event.rationales, sha256)
        held = query.action, query.context.get("zone_a_update", {})
        if not is_same((expected, held), (event.facts, (event.cedar_action, event.zone_a_update))):
            raise VerificationError("the escalation shows the human other facts than those in the log")
        if not replayed.escalation_reasons.items() <= shown.items():
            raise VerificationError("the escalation does not show the human the policy's rationale")

    def check_approved(self, header: Header, event: events.StateTransitioned, replayed: Replayed) -> None:
        approved, applied = (
            self._approved,
            (event.hem_id, event.cedar_action, event.zone_a_update, event.idp_id),
        )
        held = approved and approved.request
        asked = held and (held.hem_id, held.cedar_action, held.zone_a_update, (held.idp or {}).get("idp_id"))
        if approved is None or asked != applied:
            raise VerificationError("no human approved this transition, or fewer than it needs")
        self._check_covers(approved, header, replayed)

    def use_for_call(self, header: Header, event: events.CallTransitionDecided, replayed: Replayed) -> None:
        """Checks the approval of a call that performs a transition, and marks it as used."""
        approved, at = self._approved_calls.pop(str(event.hem_id), (None, header))
        if approved is None or approved.so_id != header.so_id:
            raise VerificationError("no human approved this call, or its approval was already used")
        request, target = approved.request, self._state.object_of(header)
        shown = (
            (request.call or {}).get("tool"),
            request.cedar_action,
            request.facts and request.facts.arguments_sha256,
        )
        if shown != (replayed.recorded.query.tool, event.cedar_action, event.facts.arguments_sha256):
            raise VerificationError("the humans approved another call")
        if header.occurred_at - at.occurred_at >= target.declaration.escalation.time_budget:
            raise VerificationError("the call's approval had expired")
        approvals.check_signers(self._state, approved.approved_by, at.log_index)
        self._check_covers(approved, header, replayed)

    def _check_covers(self, approved: _Escalation, header: Header, replayed: Replayed) -> None:
        approvals.check_unchanged(approved.object_revision, self._state.object_of(header))
        approvals.check_covers(approved.request.trigger_detail, replayed.escalation_reasons)
        quorums.check_covers(approved.request.approvers, replayed.escalation_reasons, replayed.quorums)

    def _open(self, header: Header, event: events.HemEscalated) -> None:
        add(self._seen, event.hem_id, None, "escalation")
        target = self._state.object_of(header)
        if event.designation_chain != target.humans:
            raise VerificationError("the escalation does not ask the object's humans in their order")
        _check_deadline(event.timeout_at, approvals.deadline(target.declaration, header.occurred_at))
        self._pending[event.hem_id] = _Escalation(event, header.so_id, target.revision, event.timeout_at)
        if event.freezes_object:
            target.pending_escalations.add(event.hem_id)
        elif event.call is None or event.widest_mandate_id or self._registry.policy.profile.freezes_for_calls:
            raise VerificationError("the escalation must freeze its object, and does not")

    def _void_approvals(self, human: str | None) -> None:
        """Drops one human's approvals of open requests, or everyone's."""
        if human is None:
            self._approved_calls.clear()
        for each in self._pending.values():
            each.approved_by = tuple(name for name in each.approved_by if human not in (None, name))

    def _time_out(self, header: Header, event: events.HemTimeout) -> None:
        escalation, now = self._find(header, event.hem_id), header.occurred_at
        if not approvals.is_overdue(escalation.timeout_at, now):
            raise VerificationError("the timeout is recorded before the human's deadline")
        declaration = self._state.object_of(header).declaration
        _check_deadline(
            event.timeout_at,
            approvals.next_deadline(declaration, escalation.request, escalation.chain_index, now),
        )
        escalation.timeout_at, escalation.chain_index = event.timeout_at, escalation.chain_index + 1

    def _find(self, header: Header, hem_id: str) -> _Escalation:
        escalation = find(self._pending, hem_id, "open escalation")
        if escalation.so_id != header.so_id:
            raise VerificationError("the escalation belongs to another object")
        return escalation

    def _resolve(self, header: Header, event: events.HemResolved) -> None:
        escalation = self._find(header, event.hem_id)
        by_human = event.resolution not in WITHOUT_A_HUMAN
        signed = self._check_decision(header, event, event.resolution) if by_human else None
        if signed is None and (event.principal_id or event.principal_signature):
            raise VerificationError("the entry identifies a human, but no human decided")
        if event.constraints != (signed and signed.constraints):
            raise VerificationError("the constraints are not those that the human signed")
        if event.constraints is not None:
            (added := Constraints(event.hem_id, event.constraints)).check_bounds()
            self._widest(header, escalation.request).constraints.append(added)
        if event.resolution == "TERMINATE" and escalation.request.widest_mandate_id:
            self._state.revoke(self._widest(header, escalation.request).claims.jti)
        # Any approval ends a transition that no longer passes its checks, but only the last can permit it.
        approved = event.resolution in APPROVALS and self._tally(escalation).is_complete_with(
            str(event.principal_id)
        )
        if escalation.request.call and event.resolution in APPROVALS and not approved:
            raise VerificationError("the call is approved by fewer people than it needs")
        self._approved = escalation if approved else None
        if approved and escalation.request.holds_a_call_transition:
            escalation.approved_by += (str(event.principal_id),)
            self._approved_calls[event.hem_id], self._approved = (escalation, header), None
        del self._pending[event.hem_id]
        self._state.object_of(header).pending_escalations.discard(event.hem_id)

    def _tally(self, escalation: _Escalation) -> quorums.Tally:
        return quorums.Tally.of(
            self._state, escalation.request, escalation.chain_index, escalation.approved_by
        )

    def _widest(self, header: Header, request: events.HemEscalated) -> ReplayedMandate:
        if request.widest_mandate_id not in self._state.mandate(header.mandate_id).lineage:
            raise VerificationError("the decision applies to a mandate that the agent does not act under")
        return self._state.mandate(request.widest_mandate_id)

    def _check_decision(
        self, header: Header, event: events.HemResolved | events.HemDeferred | events.HemApproved, choice: str
    ) -> HumanDecision:
        """Verifies the human's signed decision, checks that it was allowed at that time, and returns it."""
        human, escalation = str(event.principal_id), self._find(header, event.hem_id)
        if not self._tally(escalation).asks(human):
            raise VerificationError(f"{human} is not among the humans who could decide this escalation")
        token, what = str(event.principal_signature), "the human's decision"
        key = self._registry.signing_key(human, Role.HUMAN_PRINCIPAL, token, what)
        signed = jose.read_verified(token, key, TYP, HumanDecision, what)
        same = (signed.hem_id, signed.principal_id, signed.decision) == (event.hem_id, human, choice)
        if not (same and mandate_steps.is_kernel_id(self._state, signed.aud)):
            raise VerificationError("the human signed another decision")
        facts.check_signed(escalation.request.facts, signed)
        if approvals.is_overdue(escalation.timeout_at, header.occurred_at):
            raise VerificationError("the escalation had timed out, and the log does not record that")
        if choice not in approvals.open_choices(escalation.request, escalation.timeout_at):
            raise VerificationError(
                f"the decision {choice} was not available for this escalation, or came too late"
            )
        if choice in APPROVALS:
            self._tally(escalation).check_approval(signed)
        return signed


def _check_deadline(recorded: datetime | None, expected: datetime | None) -> None:
    """Allows for a time that was recorded in whole milliseconds."""
    same = (
        abs(recorded - expected) < timedelta(milliseconds=1)
        if recorded and expected
        else recorded == expected
    )
    if not same:
        raise VerificationError("the deadline is not the one that the type and the signed decisions give")
