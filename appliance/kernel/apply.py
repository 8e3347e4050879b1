"""
How each entry changes the state, live and on recovery alike.

Nothing here judges an entry: a rule that a later release tightens must not make an old log unreadable.
"""

from dataclasses import replace

from appliance.kernel.state import ACTIVE, BoundMandate, Identity, Policy, Session, SovereignObject, State
from attestation.errors import Malformed
from attestation.records import events
from attestation.records.certificate import read_certificate
from attestation.records.entry import Entry, Header
from attestation.records.mandate import PresentedMandate
from attestation.records.manifest import SignedManifest


def apply(state: State, entry: Entry) -> None:
    header = entry.header
    if header.so_id is None:
        _apply_to_kernel(state, header, entry.event)
    else:
        _apply_to_object(state, header.so_id, header, entry.event)
        if header.session_id is not None:
            _apply_to_session(state, header.so_id, header.session_id, header, entry.event)


def created_object(so_id: str, event: events.SoCreated) -> SovereignObject:
    return SovereignObject(
        so_id=so_id,
        so_type_id=event.so_type_id,
        human_principal_id=event.human_principal_id,
        gec_id=event.gec_id,
        created_at=event.created_at,
        current_state=event.initial_state,
        current_phase=ACTIVE,
        state_entered_at=event.created_at,
        zone_a=event.zone_a,
    )


def _apply_to_kernel(state: State, header: Header, event: events.Event) -> None:
    match event:
        case events.ManifestIssued():
            manifest = SignedManifest.read(event.manifest)
            state.identity.set(Identity(manifest, read_certificate(manifest.claims.attestation_certificate)))
            state.manifests[manifest.hash] = header.log_index
        case events.BundleUpdated():
            state.policy.set(Policy(event.bundle.profile))
        case events.PartyRegistered(party=party):
            state.parties[party.party_id] = state.parties_by_key[party.public_key.fingerprint] = party
        case events.TypeRegistered(declaration=declaration):
            state.types[declaration.so_type_id] = declaration
        case events.SessionDesignated():
            state.disclosed_sessions[None] = event.designated_session_id


def _apply_to_object(state: State, so_id: str, header: Header, event: events.Event) -> None:
    match event:
        case events.SoCreated():
            state.objects[so_id] = created_object(so_id, event)
        case events.MandateBound():
            mandate, target = PresentedMandate.recorded(event.mandate_jwt), state.objects[so_id]
            state.mandates[mandate.claims.jti] = BoundMandate(mandate.claims, mandate.token_hash)
            state.objects[so_id] = replace(target, mandate_ids=(*target.mandate_ids, mandate.claims.jti))
        case events.MandateRevoked():
            state.mandates[event.revoked_jti] = replace(state.mandates[event.revoked_jti], revoked=True)
        case events.StateTransitioned():
            state.objects[so_id] = replace(
                state.objects[so_id],
                current_state=event.to_state,
                current_phase=event.phase,
                state_entered_at=header.occurred_at,
            )


def _apply_to_session(state: State, so_id: str, session_id: str, header: Header, event: events.Event) -> None:
    match event:
        case events.SessionOpened():
            if not (header.agent_id and header.mandate_id and header.xpid):
                raise Malformed("the session names no agent, mandate or XPID")
            state.sessions[session_id] = Session(
                session_id, so_id, header.agent_id, header.mandate_id, header.xpid
            )
            state.disclosed_sessions[event.disclosure_id] = session_id
        case events.IntentSubmitted():
            state.intents[so_id, event.idp_id] = session_id
            step = int(event.idp["step_sequence"])
            state.sessions[session_id] = replace(state.sessions[session_id], last_step=step)
        case events.DenyRecorded():
            session = state.sessions[session_id]
            state.sessions[session_id] = replace(session, denials=session.denials + 1)
            state.denials[session_id, event.cedar_action] = event.prior_denial_count + 1
