"""Builds the reply messages that several services share."""

from datetime import datetime
from typing import Any

from appliance.disclosure.settings import Endpoints
from appliance.kernel.core.entities import Session, SovereignObject
from appliance.wire import entry_pb2
from appliance.wire import governance_pb2 as wire
from appliance.wire.zone import encode_zone
from attestation.encoding import canonical
from attestation.encoding.canonical import JsonObject
from attestation.records import events
from attestation.records.governance.so_type import COMPLETE
from attestation.records.log.entry import Entry


def reference(entry: Entry) -> entry_pb2.EntryRef:
    return entry_pb2.EntryRef(log_index=entry.header.log_index, event_id=entry.header.event_id)


def full_entry(entry: Entry) -> entry_pb2.Entry:
    return entry_pb2.Entry(
        log_index=entry.header.log_index,
        event_id=entry.header.event_id,
        event_type=entry.event_type,
        json=entry.signed.to_json(),
    )


def refusal(entry: Entry, intent: JsonObject | None = None) -> dict[str, Any]:
    """Returns the `entry` and `denial` fields of a reply. The denial echoes `intent`, if one is given."""
    event = entry.event_as(events.Denial)
    denial = wire.Denial(deny_code=event.deny_code, deny_reason=event.deny_reason)
    if (
        isinstance(event, events.DenyRecorded | events.HemDecisionRefused | events.CreationDenied)
        and event.prohibition_class
    ):
        denial.prohibition_class = event.prohibition_class
        return {"entry": reference(entry), "denial": denial}
    if intent is not None:
        denial.idp_echo_json = canonical.encode(intent).decode()
    if isinstance(event, events.DenyRecorded):
        denial.prior_denial_count, denial.idp_ref = event.prior_denial_count, event.idp_id or ""
        denial.last_deny_code = event.last_deny_code or ""
        denial.redirect_target_state = event.redirect_target_state or ""
        denial.rationale = event.rationale or ""
        denial.available_actions.extend(event.available_actions)
        denial.enrichment.extend(event.enrichment)
        if event.enrichment:
            denial.what_changed_guidance = (
                f"A retry should say what changed in: {', '.join(event.enrichment)}"
            )
    return {"entry": reference(entry), "denial": denial}


def outcome(entry: Entry, intent: JsonObject | None = None) -> dict[str, Any]:
    """Returns the `entry` field of a reply, with either the `permit` or the `denial` field."""
    if not isinstance(transition := entry.event, events.StateTransitioned):
        return refusal(entry, intent)
    permit = wire.Permit(
        new_state=transition.to_state,
        new_phase=COMPLETE if transition.completes else transition.phase,
        new_sub_phase=transition.to_sub_phase,
    )
    return {"entry": reference(entry), "permit": permit}


def pending(request: events.HemEscalated, timeout_at: datetime | None) -> wire.Pending:
    """Describes an open escalation without revealing who is asked to decide it, or why (HEM §18.3)."""
    return wire.Pending(hem_id=request.hem_id, trigger_class=request.trigger_class, timeout_at=timeout_at)


def session(found: Session, endpoints: Endpoints) -> wire.Session:
    return wire.Session(
        session_id=found.session_id,
        xpid=found.xpid,
        acd_base_uri=endpoints.session(found.disclosure_id),
        endorsed_eod_id=found.endorsed_eod_id,
    )


def sovereign_object(found: SovereignObject) -> wire.SovereignObject:
    return wire.SovereignObject(
        so_id=found.so_id,
        so_type_id=found.so_type_id,
        human_principal_id=found.human_principal_id,
        gec_id=found.gec_id,
        created_at=found.created_at,
        current_state=found.current_state,
        current_phase=found.current_phase,
        state_entered_at=found.state_entered_at,
        zone_a=encode_zone(found.zone_a),
        sub_phase=found.position.sub_phase,
        hem_pending=bool(found.pending_escalations),
    )
