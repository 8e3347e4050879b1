"""
Finds the requests in a verified log, each with the inputs that Cedar had and the result that it got.

Signed results depend on this module, so it reads the entries itself and not the rows that reports show.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime

from msgspec import Struct

from attestation.audit.replay.decisions import ZONE_B_ACTIONS
from attestation.audit.view.rows import OUTCOME_OF_VERDICT, Outcome
from attestation.records import events
from attestation.records.governance.bundle import CapProfile
from attestation.records.governance.decision import Actor, CedarDecision
from attestation.records.governance.human_decision import APPROVALS
from attestation.records.governance.mandate import PresentedMandate
from attestation.records.governance.quorum import Approvers
from attestation.records.governance.so_type import SoType
from attestation.records.log.entry import Entry
from attestation.records.log.header import Header
from attestation.rules.policies.cedar import Query


class Verdict(Struct, frozen=True):
    outcome: Outcome
    deny_code: str | None = None
    # The policies that determined the outcome. For a held request, these are the reasons for holding it.
    policies: tuple[str, ...] = ()
    # This is None if one approval from the designation chain is enough, or if the request is not held.
    approvers: Approvers | None = None
    # This is false if the policy denies a request that is held only because its agent asked for a human.
    approvable: bool = True

    @classmethod
    def of(cls, outcome: Outcome, decisions: Iterable[CedarDecision], code: str | None = None) -> "Verdict":
        names = {name for each in decisions if not each.errors for name in each.determining_policies}
        return cls(outcome, code and str(code), tuple(sorted(names)))

    @classmethod
    def held(cls, reasons: Iterable[str], approvers: Approvers | None, *, approvable: bool) -> "Verdict":
        names = {each.removeprefix("POLICY:") for each in reasons}
        return cls("held", None, tuple(sorted(names)), approvers, approvable)


@dataclass(frozen=True)
class Part:
    """One Cedar request. A call that performs a transition has one for the tool and one for the edge."""

    query: Query
    decision: CedarDecision
    declaration: SoType
    # All of the actor's groups, or None if the entries do not show them.
    memberships: frozenset[str] | None
    # Whether a human may have added constraints to the request's mandate.
    is_constrained: bool
    # This is false if the entries show that the request had no mandate with a consent.
    may_have_consent: bool = True


@dataclass(frozen=True)
class Request:
    log_index: int
    time: datetime
    verdict: Verdict
    # This is empty if the request was refused before Cedar.
    parts: tuple[Part, ...]
    # The bundle that was in force.
    profile: CapProfile | None
    # The escalation that holds the request, or after which it was evaluated for the second time.
    hem_id: str | None = None
    # The advisor's reason to hold a tool call.
    concern: str | None = None
    # This is false if the package has the call's transition, but not the call.
    is_whole: bool = True

    @property
    def was_held_before(self) -> bool:
        return self.hem_id is not None and self.verdict.outcome != "held"


@dataclass(frozen=True)
class Refused:
    """The end of an escalation without an approval."""

    hem_id: str


class RequestReader:
    """Give `note` each entry of a verified log, or of a part of one, in order."""

    def __init__(self) -> None:
        self.types: dict[str, SoType] = {}
        self._profile: CapProfile | None = None
        self._groups: dict[str, frozenset[str]] = {}
        self._constrained: set[str | None] = set()
        self._with_consent: set[str | None] = set()
        self._next_index, self._has_gap = 0, False
        # A call's entries are in one commit: its transition, its own decision, and then any escalation.
        self._transition: tuple[str, Request] | None = None
        self._held_call: Request | None = None

    def note(self, entry: Entry) -> list[Request | Refused]:
        self._note_state(entry.header, entry.event)
        return list(self._requests_in(entry.header, entry.event))

    def finish(self) -> list[Request]:
        """Returns a transition whose call the package lacks, as the export of one object does."""
        waiting, self._transition = self._transition, None
        return [replace(waiting[1], is_whole=False)] if waiting else []

    def _note_state(self, header: Header, event: events.Event) -> None:
        self._has_gap |= header.log_index != self._next_index
        self._next_index = header.log_index + 1
        match event:
            case events.BundleUpdated():
                self._profile = event.bundle.profile
            case events.TypeRegistered():
                self.types[event.declaration.so_type_id] = event.declaration
            case events.MembershipEvent():
                joined = {event.group} if isinstance(event, events.GroupMemberAdded) else set()
                others = self._groups.get(event.party_id, frozenset()) - {event.group}
                self._groups[event.party_id] = others | joined
            case events.HemResolved(constraints=str()):
                self._constrained.add(header.so_id)
            case events.MandateBound() if PresentedMandate.recorded(event.mandate_jwt).claims.consent_scope:
                self._with_consent.add(header.so_id)
            case events.GecTransitioned() if event.dossier:
                if any(each.claims.consent_scope for each in event.dossier.mandates):
                    self._with_consent.add(header.so_id)
                if any(each.constraints for each in event.dossier.mandates):
                    self._constrained.add(header.so_id)

    def _requests_in(self, header: Header, event: events.Event) -> Iterator[Request | Refused]:
        match event:
            case events.CallTransitionDecided():
                yield from self.finish()
                found = self._request(header, event, OUTCOME_OF_VERDICT[event.verdict], hem_id=event.hem_id)
                self._transition = event.call_id, found
            case events.DenyRecorded(call_id=str(call_id)):
                yield from self.finish()
                self._transition = call_id, self._request(header, event, "deny", event.deny_code)
            case events.CallDecided():
                yield from self._call(header, event)
            case events.HemEscalated(cedar_action=str()):
                yield from self._hold(header, event)
            case events.HemResolved() if event.resolution not in APPROVALS:
                yield Refused(event.hem_id)
            case events.StateTransitioned(call_id=None):
                yield self._request(header, event, "permit", hem_id=event.hem_id)
            case _ if isinstance(event, (events.InstructionUsed, events.PeerAuthorized, *ZONE_B_ACTIONS)):
                yield self._request(header, event, "permit")
            case events.HemDecisionRefused() | events.CallMandateDenied():
                # These belong to a request that has an entry of its own.
                pass
            case events.Denial():
                yield self._request(header, event, "deny", event.deny_code, getattr(event, "hem_id", None))

    def _call(self, header: Header, event: events.CallDecided) -> Iterator[Request]:
        claims = event.decoded.claims
        call = self._request(
            header, event, OUTCOME_OF_VERDICT[claims.verdict], claims.deny_code, claims.hem_id
        )
        call = replace(call, concern=event.concern)
        if self._transition and self._transition[0] == event.receipt.prev:
            transition, self._transition = self._transition[1], None
            parts = *call.parts, *transition.parts
            verdict = Verdict.of(call.verdict.outcome, (each.decision for each in parts), claims.deny_code)
            call = replace(call, log_index=transition.log_index, parts=parts, verdict=verdict)
        yield from self.finish()
        if call.verdict.outcome == "held":
            self._held_call = call
        elif call.verdict.outcome == "permit" or call.hem_id is None:
            # Any other denial only tells the agent that its call is still held.
            yield call

    def _hold(self, header: Header, event: events.HemEscalated) -> Iterator[Request]:
        approvable = "APPROVE" in event.available_decisions
        verdict = Verdict.held(event.trigger_detail, event.approvers, approvable=approvable)
        if event.call is None:
            yield replace(self._request(header, event, "held", hem_id=event.hem_id), verdict=verdict)
        elif self._held_call and self._held_call.hem_id == event.hem_id:
            yield replace(self._held_call, verdict=verdict)

    def _request(
        self,
        header: Header,
        event: events.Event,
        outcome: Outcome,
        code: str | None = None,
        hem_id: str | None = None,
    ) -> Request:
        decision: CedarDecision | None = getattr(event, "decision", None)
        parts = (self._part(header, event, decision),) if decision else ()
        verdict = Verdict.of(outcome, [decision] if decision else [], code)
        return Request(header.log_index, header.occurred_at, verdict, parts, self._profile, hem_id)

    def _part(self, header: Header, event: events.Event, decision: CedarDecision) -> Part:
        # The decisions of early releases name neither their principal nor their action.
        actor, so = decision.principal or Actor("Agent", str(header.agent_id)), decision.context["so"]
        action = decision.action or ZONE_B_ACTIONS.get(type(event)) or getattr(event, "cedar_action", "")
        query = Query(actor, str(action), so["so_id"], decision.context, decision.groups)
        # A passport has the groups of the party that shares its key, and the decision does not name that.
        is_known = not (self._has_gap or query.is_tool_call)
        return Part(
            query,
            decision,
            self.types[so["so_type_id"]],
            self._groups.get(actor.id, frozenset()) if is_known else None,
            is_constrained=header.session_id is not None and header.so_id in self._constrained,
            may_have_consent=actor.type == "Agent" and (self._has_gap or query.so_id in self._with_consent),
        )
