"""The state changes caused by the entries of a session."""

from dataclasses import replace

from appliance.kernel.core.entities import Calibration, Session
from appliance.kernel.core.state import State
from appliance.kernel.sessions import calibration
from attestation.encoding.merkle import Frontier
from attestation.errors import Malformed
from attestation.records import events
from attestation.records.log.entry import Entry
from attestation.records.log.header import Header
from attestation.rules import agent_counts

LATEST_TRANSACTIONS = 100


def apply(state: State, session_id: str, entry: Entry) -> None:
    if isinstance(entry.event, events.SessionOpened):
        _open(state, opened_session(entry.header, entry.event))
    state.session_records[session_id] = state.session_records[session_id].with_entry(entry.signed.body)
    session = state.sessions[session_id]
    if kind := agent_counts.kind_of(entry.event):
        chain = agent_counts.Chain.of_mandate(state.mandates, session.mandate_id)
        agent_counts.add(state.agent_counts, kind, chain)
    if (changed := _changed(state, session, entry)) is not session:
        state.sessions[session_id] = changed


def opened_session(header: Header, event: events.SessionOpened) -> Session:
    if not (header.session_id and header.so_id and header.agent_id and header.mandate_id and header.xpid):
        raise Malformed("the session's entry lacks an agent, a mandate or an XPID")
    names = header.session_id, header.so_id, header.agent_id, header.mandate_id, header.xpid
    return Session(*names, event.disclosure_id, event.endorsed_eod_id)


def _open(state: State, session: Session) -> None:
    session_id, so_id = session.session_id, session.so_id
    state.sessions[session_id] = session
    state.session_records[session_id] = Frontier()
    state.disclosed_sessions[session.disclosure_id] = session_id
    state.deadlines["session", session_id] = state.mandates[session.mandate_id].claims.exp
    state.open_sessions[so_id] = state.open_sessions.get(so_id, {}) | {session_id: session.mandate_id}
    _count(state, session, +1)


def _close(state: State, session: Session) -> None:
    others = dict(state.open_sessions[session.so_id])
    del others[session.session_id]
    state.open_sessions[session.so_id] = others
    _count(state, session, -1)
    del state.deadlines["session", session.session_id]
    state.unreported_sessions.pop(session.session_id, None)


def _count(state: State, session: Session, change: int) -> None:
    key = state.mandates[session.mandate_id].lineage[0], session.agent_id
    state.session_counts[key] = state.session_counts.get(key, 0) + change


def _changed(state: State, session: Session, entry: Entry) -> Session:
    session_id, event = session.session_id, entry.event
    match event:
        case events.IntentSubmitted():
            state.intents[session.so_id, event.idp_id] = session_id
            step, confidence = int(event.idp["step_sequence"]), event.idp.get("confidence_level")
            return replace(session, last_step=step, intents=session.intents + 1, confidence=confidence)
        case events.DenyRecorded() if not event.denies_peer_request:
            state.denials[session_id, event.cedar_action] = event.prior_denial_count + 1
            denials, code = session.denials + 1, event.deny_code
            return replace(session, denials=denials, last_deny_code=code, last_enrichment=event.enrichment)
        case events.ActionResult() if session.confidence is not None:
            earlier = state.calibrations.get(session.agent_id, Calibration())
            failed = event.result != "PERMIT"
            state.calibrations[session.agent_id] = calibration.with_result(
                earlier, session.confidence, failed
            )
            return replace(session, confidence=None)
        case events.SessionClosed():
            _close(state, session)
            return replace(session, closure=event)
        case events.SessionAudited():
            del state.session_records[session_id]
            return replace(session, audit_index=entry.header.log_index)
    return _with_external_event(session, event)


def _with_external_event(session: Session, event: events.Event) -> Session:
    match event:
        case events.AcdRecordIssued():
            return replace(session, acd_session_id=event.acd_session_id)
        case events.AcdValidationPassed():
            return replace(session, acd_failures=0)
        # Only a provider's verdict counts, because anyone with the base URI can cause a failed check.
        case events.AcdValidationFailed(failed_check=None):
            return replace(session, acd_failures=session.acd_failures + 1)
        case events.PtxnIssued():
            return replace(session, ptxn_ids=(*session.ptxn_ids, event.ptxn_id)[-LATEST_TRANSACTIONS:])
    return session
