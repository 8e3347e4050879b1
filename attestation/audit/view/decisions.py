"""Joins the entries of each decision into one row."""

from collections.abc import Iterator, MutableMapping
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from attestation.audit.replay.decisions import ZONE_B_ACTIONS
from attestation.audit.view.directory import Chain, Directory, KnownParty, Tables, in_memory
from attestation.audit.view.rows import OUTCOME_OF_VERDICT, Approval, Kind, Outcome, Row
from attestation.encoding.canonical import JsonObject
from attestation.encoding.claims import read_claims
from attestation.records import events
from attestation.records.governance.consent import ConsentGate
from attestation.records.governance.decision import CedarDecision
from attestation.records.governance.facts import Display
from attestation.records.governance.human_decision import APPROVALS
from attestation.records.governance.intent import Intent
from attestation.records.governance.quorum import Approvers
from attestation.records.log.entry import Entry
from attestation.records.log.header import Header
from attestation.rules import facts, quorums
from attestation.rules.controls import running
from attestation.rules.deny_codes import DenyCode
from attestation.rules.policies import cedar_schema

# The kinds of the denials that no policy evaluation led to. Any other is about a mandate or a delegation.
KIND_OF_DENIAL: dict[type, Kind] = {
    events.IntentRejected: "transition",
    events.CreationDenied: "creation",
    events.ZoneBDamaged: "attachment",
    events.PeerFailed: "peer",
    events.HemDecisionRefused: "approval",
}
# One of these comes before the decision on the tool, if the call asks for a transition.
ON_A_CALLS_TRANSITION = (events.CallTransitionDecided, events.DenyRecorded, events.CallMandateDenied)
# A held call that ends in one of these ways has no denial of its own in the log.
CODE_OF_REFUSAL = {
    "REJECT": DenyCode.HEM_REJECTED,
    "TERMINATE": DenyCode.HEM_TERMINATED,
    "TIMED_OUT": DenyCode.HEM_TIMED_OUT,
    "WITHDRAWN": DenyCode.HEM_CONTEXT_CHANGED,
}


class Escalation(Struct, frozen=True):
    # The held request. This is None for an incident, or if the package lacks the request.
    row: Row | None = None
    approvers: Approvers | None = None
    designation_chain: tuple[str, ...] = ()
    approvals: tuple[Approval, ...] = ()
    # The keys of the humans who approved.
    keys: tuple[str, ...] = ()
    is_resolved: bool = False
    decided_by: str | None = None
    reason: str | None = None


class DecisionView:
    """
    Give `note` each entry of a log, or of a part of one, in order. It verifies nothing.

    The row of a permitted tool call is complete only with its outcome, so rows are not quite in log order.
    """

    def __init__(self, tables: Tables = in_memory) -> None:
        self.directory = Directory(tables)
        self.escalations: MutableMapping[str, Escalation] = tables("escalations", str, Escalation)
        # What an agent has said in each intent that awaits its decision, and the tool of each such call.
        self._claims: MutableMapping[str, str] = tables("claims", str, str)
        # The rows that await an outcome, by the id of their decision's receipt or of their call.
        self._running: MutableMapping[str, Row] = tables("running", str, Row)
        self._permits: MutableMapping[str, events.CallTransitionDecided] = tables(
            "permits", str, events.CallTransitionDecided
        )
        # The log index of the decision on a call's transition, until the decision on its tool follows.
        self._transitions: MutableMapping[str, int] = tables("call_transitions", str, int)
        # The only row is the log index of the last restore.
        self._restored: MutableMapping[str, int] = tables("restored", str, int)

    def note(self, entry: Entry) -> list[Row]:
        """Returns the rows that the entry completes."""
        header, event = entry.header, entry.event
        self._note_escalation(header, event)
        if isinstance(event, ON_A_CALLS_TRANSITION) and event.call_id:
            self._transitions[event.call_id] = header.log_index
        rows = [*self._of_request(header, event), *self._of_call(header, event)]
        self.directory.note(header, event)
        return rows

    def unfinished(self) -> Iterator[Row]:
        """Yields the permitted calls whose outcome the entries so far do not settle."""
        for row in self._running.values():
            yield row if row.result else replace(row, missing=(*row.missing, "result"))

    def renamed(self, row: Row) -> Row:
        """
        Returns a row with what later entries say about it.

        A passport may become a party after its calls, and the reason why a call is held follows its decision.
        """
        name_of = self.directory.name_of
        if row.outcome == "held" and not row.reason:
            row = replace(row, reason=self.escalations.get(str(row.hem_id), Escalation()).reason)
        return replace(row, agent=name_of(row.agent_id)) if row.agent_id else row

    def _of_request(self, header: Header, event: events.Event) -> Iterator[Row]:
        match event:
            case events.IntentSubmitted():
                intent = read_claims(event.idp, Intent, "the intent")
                if words := [
                    each.description for each in (intent.declared_goal, intent.reasoning_basis) if each
                ]:
                    self._claims[f"{header.so_id} {event.idp_id}"] = ". ".join(words)
            case events.StateTransitioned(call_id=None):
                claim = self._claims.pop(f"{header.so_id} {event.idp_id}", None)
                row = self._row(header, "permit", event.decision, event.cedar_action, agent_claim=claim)
                yield self._approved(replace(row, new_state=event.to_state), event.hem_id)
            case events.HemEscalated(call=None, cedar_action=str(action)):
                claim = self._claims.get(f"{header.so_id} {(event.idp or {}).get('idp_id')}")
                row = self._row(
                    header, "held", event.decision, action, agent_claim=claim, hem_id=event.hem_id
                )
                new_state = event.facts.new_state if event.facts else None
                yield self._hold(replace(row, reason=" ".join(event.rationales), new_state=new_state))
            case events.InstructionUsed():
                yield self._row(header, "permit", event.decision, cedar_schema.CREATE, event.instruction_id)
            case events.PeerAuthorized():
                yield self._row(header, "permit", event.decision, cedar_schema.PEER_ACTIONS[event.side])
            case events.ZoneBAttached() | events.ZoneBAccessed() | events.ZoneBDetached():
                yield self._row(header, "permit", event.decision, ZONE_B_ACTIONS[type(event)])
            case events.Denial():
                yield self._denial(header, event)

    def _denial(self, header: Header, event: events.Denial) -> Row:
        decision, action = getattr(event, "decision", None), getattr(event, "cedar_action", None)
        authority = getattr(event, "instruction_id", None)
        row = self._row(header, "deny", decision, action, authority, deny_code=event.deny_code)
        row = replace(row, reason=event.deny_reason)
        if isinstance(event, events.DenyRecorded):
            ended = self.escalations.get(event.hem_id or "", Escalation())
            claim = self._claims.pop(f"{header.so_id} {event.idp_id}", None)
            human = row.human or (ended.decided_by if event.deny_code.startswith("HEM_") else None)
            return replace(row, agent_claim=claim, human=human, hem_id=event.hem_id, call_id=event.call_id)
        row = replace(row, kind=KIND_OF_DENIAL.get(type(event), "authority"))
        if isinstance(event, events.CallMandateDenied):
            return replace(row, call_id=event.call_id)
        if isinstance(event, events.HemDecisionRefused):
            return replace(row, human=event.principal_id, hem_id=event.hem_id)
        if isinstance(event, events.CreationDenied) and decision is None:
            fields = tuple(facts.of_fields(Display(), event.zone_a, event.zone_a))
            return replace(row, action=cedar_schema.CREATE, fields=fields)
        return row

    def _of_call(self, header: Header, event: events.Event) -> Iterator[Row]:
        match event:
            case events.CallIntended():
                self._claims[event.receipt.receipt_id] = event.decoded.claims.tool
            case events.CallDecided():
                yield from self._decided(self._call(header, event), event.receipt.receipt_id)
            case events.CallTransitionDecided():
                outcome = OUTCOME_OF_VERDICT[event.verdict]
                if outcome == "permit":
                    self._permits[event.call_id] = event
                row = self._row(header, outcome, event.decision, event.cedar_action, call_id=event.call_id)
                yield from self._decided(
                    replace(row, new_state=event.to_state, hem_id=event.hem_id), event.call_id
                )
            case events.CallEnded() if found := self._running.pop(str(event.receipt.prev), None):
                yield replace(found, result=event.decoded.claims.outcome)
            case events.CallTransitionOutcome() if found := self._running.get(event.call_id):
                human = self.escalations.get(event.hem_id or "", Escalation()).decided_by
                self._running[event.call_id] = found = replace(
                    found, result=event.outcome, result_reported_by=human
                )
                if running.next_step(self._permits[event.call_id], event.outcome) != "ask":
                    del self._permits[event.call_id]
                    yield self._running.pop(event.call_id)
            case events.HemResolved() if code := CODE_OF_REFUSAL.get(event.resolution):
                held = self.escalations[event.hem_id].row
                if held and held.call_id:
                    ending = {"log_index": header.log_index, "time": header.occurred_at, "decision": None}
                    reason = event.rationale or f"the held call ended: {event.resolution}"
                    yield replace(
                        held,
                        outcome="deny",
                        deny_code=code,
                        reason=reason,
                        human=event.principal_id,
                        **ending,
                    )

    def _call(self, header: Header, event: events.CallDecided) -> Row:
        decided, call_id, profile = event.decoded.claims, str(event.receipt.prev), self.directory.profile
        name = self._claims.pop(call_id, None)
        action = cedar_schema.tool_action(name) if name else None
        row = self._row(
            header, OUTCOME_OF_VERDICT[decided.verdict], event.decision, action, event.receipt.delegation_ref
        )
        tool = profile.tools.get(name or "") if profile else None
        return replace(
            row,
            kind="tool_call",
            tool=name or row.tool,
            deny_code=decided.deny_code,
            reason=event.reason,
            spend=decided.spend,
            tool_definition_sha256=event.definition_sha256 or (tool.definition_sha256 if tool else None),
            hem_id=decided.hem_id,
            call_id=call_id,
            part_of=self._transitions.pop(call_id, None),
        )

    def _decided(self, row: Row, name: str) -> Iterator[Row]:
        """Yields the row of a call or of its transition, unless it must wait for the outcome under `name`."""
        if row.outcome == "permit":
            self._running[name] = self._approved(row, row.hem_id)
        else:
            yield self._hold(row) if row.outcome == "held" else row

    def _hold(self, row: Row) -> Row:
        # Of a call's two rows, that of the transition comes first, and is the one that humans decide.
        if (escalation := self.escalations.get(str(row.hem_id), Escalation())).row is None:
            self.escalations[str(row.hem_id)] = replace(escalation, row=row)
        return row

    def _approved(self, row: Row, hem_id: str | None) -> Row:
        if hem_id is None:
            return row
        found = self.escalations.get(hem_id, Escalation())
        # Without the request, the package may lack its first approvals.
        is_whole = found.is_resolved and bool(found.designation_chain)
        return replace(
            row,
            hem_id=hem_id,
            approvals=found.approvals,
            keys=tuple(dict.fromkeys((*row.keys, *found.keys))),
            missing=row.missing if is_whole else (*row.missing, "approvers"),
        )

    def _note_escalation(self, header: Header, event: events.Event) -> None:
        match event:
            case events.LogRestored():
                self._restored[""] = header.log_index
            case events.HemEscalated():
                found = self.escalations.get(event.hem_id, Escalation())
                self.escalations[event.hem_id] = replace(
                    found,
                    approvers=event.approvers,
                    designation_chain=event.designation_chain,
                    reason=" ".join(event.rationales),
                )
            case events.HemApproved():
                self.escalations[event.hem_id] = self._with_approval(header, event)
            case events.HemResolved():
                if event.resolution in APPROVALS:
                    found = self._counted(self._with_approval(header, event))
                else:
                    found = self.escalations.get(event.hem_id, Escalation())
                self.escalations[event.hem_id] = replace(
                    found, is_resolved=True, decided_by=event.principal_id
                )

    def _with_approval(self, header: Header, event: events.HemApproved | events.HemResolved) -> Escalation:
        found, human = self.escalations.get(event.hem_id, Escalation()), str(event.principal_id)
        approval = Approval(human, header.log_index, header.occurred_at, rationale=event.rationale)
        others = (each for each in found.approvals if each.human != human)
        return replace(
            found, approvals=(*others, approval), keys=(*found.keys, *self.directory.keys_of(human))
        )

    def _counted(self, found: Escalation) -> Escalation:
        """Leaves out the approvals that had become void by the time of the last one."""
        parties = {
            each.human: self.directory.parties.get(each.human, KnownParty()) for each in found.approvals
        }
        valid = [
            replace(each, groups=parties[each.human].groups)
            for each in found.approvals
            if each.log_index > max(parties[each.human].void_before, self._restored.get("", 0))
        ]
        if found.approvers and all(each.keys for each in parties.values()):
            groups = {each.human: each.groups for each in valid}
            tally = quorums.Tally(
                found.approvers, found.designation_chain, tuple(groups), groups, self.directory.accounts
            )
            valid = [each for each in valid if each.human in tally.counted]
        return replace(found, approvals=tuple(valid))

    def _row(
        self,
        header: Header,
        outcome: Outcome,
        decision: CedarDecision | None,
        action: str | None,
        authority: str | None = None,
        **more: Any,
    ) -> Row:
        directory, authority = self.directory, authority or header.mandate_id
        chain = directory.chains.get(authority or "")
        holders = dict.fromkeys(map(directory.name_of, chain.holders)) if chain else {}
        agent = directory.name_of(header.agent_id) if header.agent_id else None
        actor = decision.principal if decision else None
        caller = [header.request.caller] if header.request else []
        human = actor.id if actor and actor.type == "Human" else None
        if decision is None and agent is None and caller:
            human = directory.party_with_key(caller[0])
        keys = (
            *caller,
            *(chain or Chain()).keys,
            *(directory.publisher_keys if decision else ()),
            header.kernel_id,
        )
        return Row(
            log_index=header.log_index,
            time=header.occurred_at,
            kind=_kind_of(action := action or (decision.action if decision else None), decision),
            outcome=outcome,
            agent=agent,
            agent_id=header.agent_id,
            human=human,
            delegated_by=tuple(each for each in holders if each != agent),
            action=action,
            so_id=header.so_id,
            authority=chain.ids if chain else tuple(filter(None, [authority])),
            keys=tuple(dict.fromkeys(keys)),
            session_id=header.session_id,
            missing=("authority",) if authority and chain is None and outcome != "deny" else (),
            **(self._of_decision(decision, str(action)) if decision else self._of_object(header.so_id)),
            **more,
        )

    def _of_decision(self, decision: CedarDecision, action: str) -> dict[str, Any]:
        context, profile = decision.context, self.directory.profile
        so, old, tool = context["so"], context["zone_a"], context.get("call", {}).get("tool")
        new = old | context.get("zone_a_update", {})
        of_type = self.directory.display_of(so["so_type_id"], new)
        given, of_tool = facts.inputs_in(context), self.directory.display_of(tool) if tool else Display()
        own = given if cedar_schema.is_tool(action) else {}
        reference = own.get(of_tool.reference or "", new.get(of_type.reference))
        return {
            "principal": so["human_principal_id"],
            "tool": tool,
            "so_type_id": so["so_type_id"],
            "reference": None if reference is None else str(reference),
            "state": so["current_state"],
            "fields": tuple(facts.of_fields(of_type, old, new)),
            "arguments": tuple(facts.of_fields(of_tool, given, given)),
            "counters": facts.of_counters(profile, action, context, (of_tool, own), (of_type, new))
            if profile
            else (),
            "policies": decision.determining_policies,
            "cap_profile_hash": decision.cap_profile_hash,
            "decision": decision,
            **_of_consent(profile.consent.get(action) if profile else None, context),
        }

    def _of_object(self, so_id: str | None) -> dict[str, Any]:
        if (found := self.directory.objects.get(so_id or "")) is None:
            return {}
        display = self.directory.display_of(found.so_type_id, found.zone_a)
        return {
            "principal": found.principal,
            "so_type_id": found.so_type_id,
            "reference": self.directory.reference_of(found.so_id),
            "fields": tuple(facts.of_fields(display, found.zone_a, found.zone_a)),
        }


def _of_consent(gate: ConsentGate | None, context: JsonObject) -> dict[str, Any]:
    if "consent_status" not in context:
        return {}
    purposes = [gate.purpose] if gate and gate.purpose else context.get("consent_purpose_codes", ())
    return {
        "consent_reference": context.get("consent_reference") or None,
        "consent_status": context["consent_status"],
        "purposes": tuple(purposes),
    }


def _kind_of(action: str | None, decision: CedarDecision | None) -> Kind:
    if action is None or (decision and "idp" in decision.context):
        return "transition"
    kinds: dict[str, Kind] = {
        cedar_schema.CREATE: "creation",
        **dict.fromkeys(cedar_schema.ZONE_B, "attachment"),
        **dict.fromkeys(cedar_schema.PEER, "peer"),
    }
    return kinds.get(action, "transition")
