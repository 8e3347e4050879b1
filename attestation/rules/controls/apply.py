"""How entries change the controls. Nothing is validated, so that old logs stay readable."""

from attestation.encoding import dids
from attestation.records import events
from attestation.records.events.transfers import ExportedState
from attestation.records.governance.bundle import CapProfile
from attestation.records.governance.decision import CedarDecision
from attestation.records.log.header import Header
from attestation.rules.controls import counters, groups, halts, instructions, pauses, running, unique
from attestation.rules.controls.requests import ControlsView, counted_against
from attestation.rules.controls.tables import Charge
from attestation.rules.policies.cedar import Query


def apply(state: ControlsView, profile: CapProfile | None, header: Header, event: events.Event) -> None:
    """Applies an entry. `profile` is the bundle in force, or None to leave the counters alone."""
    controls = state.controls
    match event:
        case events.MembershipEvent():
            groups.apply(controls, event)
        case events.PauseEvent():
            pauses.apply(controls, event, header.occurred_at)
        case events.InstructionEvent():
            instructions.apply(controls, header, event)
        case events.LogRestored():
            instructions.suspend(controls)
        case events.PartyKeyReplaced():
            instructions.suspend(controls, event.party_id)
        case events.SoCreated():
            unique.take(controls, state.types[event.so_type_id], str(header.so_id), event.zone_a)
        case events.GecTransitioned(dossier=ExportedState() as exported):
            unique.take(controls, state.types[exported.needs.so_type_id], str(header.so_id), exported.zone_a)
    running.apply(controls, header, event)
    controls.consents.apply(header, event)
    controls.granted.update(
        {each: True for each in _grants(state, header, event) if each not in controls.granted}
    )
    if profile is not None:
        _count(state, profile, header, event)
        if profile.pause and (denial := halts.agent_denial_in(state, event, header.mandate_id)):
            halts.count(controls, profile.pause, denial, header.occurred_at)


def _grants(state: ControlsView, header: Header, event: events.Event) -> list[tuple[str, str]]:
    """Returns each principal and agent between which the entry creates authority."""
    match event:
        case events.MandateBound() | events.DelegationRegistered():
            return [(state.objects[str(header.so_id)].human_principal_id, str(header.agent_id))]
        case events.InstructionGiven(instruction=record):
            return [(record.iss, record.terms.sub)]
        case events.GecTransitioned(dossier=ExportedState() as exported):
            agents = [each.claims.sub for each in exported.mandates]
            agents += [dids.normalise(each.record.subject) for each in exported.delegations]
            return [(exported.designation_chain[0], each) for each in agents]
    return []


def _count(state: ControlsView, profile: CapProfile, header: Header, event: events.Event) -> None:
    def add(decision: CedarDecision, authority: str | None) -> tuple[Charge, ...]:
        if not profile.counters or decision.principal is None:
            return ()
        query = Query(decision.principal, str(decision.action), str(header.so_id), decision.context)
        agents = counted_against(state, query.actor.id, authority)
        return counters.add(controls, profile, query, agents, header.occurred_at)

    controls = state.controls
    match event:
        case events.StateTransitioned(call_id=None):
            add(event.decision, header.mandate_id)
        case events.InstructionUsed():
            add(event.decision, None)
        case events.CallDecided(decision=CedarDecision() as decision) if (
            event.decoded.claims.verdict == "allow"
        ):
            if charges := add(decision, event.receipt.delegation_ref):
                controls.charges[event.receipt.receipt_id] = charges
            # The call's transition is counted only now, so that both of its decisions saw the same totals.
            if so_id := controls.running_on.get(call_id := str(event.receipt.prev)):
                transition = controls.running[so_id]
                controls.charges[call_id] = add(transition.permit.decision, transition.mandate_id)
        case events.CallEnded() if charges := controls.charges.pop(str(event.receipt.prev), ()):
            # A call that failed or timed out may still have had its effect.
            if event.decoded.claims.outcome == "not_executed":
                counters.take_back(controls, charges)
