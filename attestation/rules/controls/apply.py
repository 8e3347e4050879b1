"""How entries change the controls. Nothing is validated, so that no later rule makes an old log unreadable."""

from attestation.records import events
from attestation.records.events.transfers import ExportedState
from attestation.records.governance.bundle import CapProfile
from attestation.records.governance.decision import CedarDecision
from attestation.records.log.header import Header
from attestation.rules.cedar import Query
from attestation.rules.controls import counters, groups, halts, instructions, pauses, unique
from attestation.rules.controls.requests import ControlsView, agents_behind
from attestation.rules.controls.tables import Charge, Controls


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
            if isinstance(event, events.InstructionGiven):
                record = controls.instructions[event.instruction_id].record
                _note_grant(controls, record.iss, record.terms.sub)
        case events.LogRestored():
            instructions.suspend(controls)
        case events.PartyKeyReplaced():
            instructions.suspend(controls, event.party_id)
        case events.MandateBound() | events.DelegationRegistered():
            _note_grant(controls, state.objects[str(header.so_id)].human_principal_id, str(header.agent_id))
        case events.SoCreated():
            unique.take(controls, state.types[event.so_type_id], str(header.so_id), event.zone_a)
        case events.GecTransitioned(dossier=ExportedState() as exported):
            unique.take(controls, state.types[exported.needs.so_type_id], str(header.so_id), exported.zone_a)
            for each in exported.mandates:
                _note_grant(controls, exported.designation_chain[0], each.claims.sub)
    if profile is not None:
        _count(state, profile, header, event)
        if profile.pause and (offence := halts.offence_in(state, event, header.mandate_id)):
            halts.count(controls, profile.pause, offence, header.occurred_at)


def _note_grant(controls: Controls, principal_id: str, agent: str) -> None:
    if (principal_id, agent) not in controls.granted:
        controls.granted[principal_id, agent] = True


def _count(state: ControlsView, profile: CapProfile, header: Header, event: events.Event) -> None:
    def add(decision: CedarDecision, authority: str | None) -> tuple[Charge, ...]:
        if not profile.counters or decision.principal is None:
            return ()
        query = Query(decision.principal, str(decision.action), str(header.so_id), decision.context)
        agents = agents_behind(state, query.actor.id, authority)
        return counters.add(controls, profile, query, agents, header.occurred_at)

    controls = state.controls
    match event:
        case events.StateTransitioned():
            add(event.decision, header.mandate_id)
        case events.InstructionUsed():
            add(event.decision, None)
        case events.CallDecided(decision=CedarDecision() as decision) if (
            event.decoded.claims.verdict == "allow"
        ):
            if charges := add(decision, event.receipt.delegation_ref):
                controls.charges[event.receipt.receipt_id] = charges
        case events.CallEnded() if charges := controls.charges.pop(str(event.receipt.prev), ()):
            # A call that failed or timed out may still have had its effect.
            if event.decoded.claims.outcome == "not_executed":
                counters.take_back(controls, charges)
