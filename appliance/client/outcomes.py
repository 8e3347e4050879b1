"""Converts a denied or pending reply into the corresponding exception."""

import json
from typing import Any

from appliance.client.results import Permit, optional_time
from appliance.wire import governance_pb2 as wire
from attestation.errors import Denied, Escalated, Unavailable


def require_outcome(reply: Any, expected: str) -> None:
    """
    Raises an exception unless the reply's `outcome` is the `expected` field.

    An unknown outcome from a later release is also an error, so that it is never mistaken for a grant.
    """
    found = reply.WhichOneof("outcome")
    if found == expected:
        return
    if found not in ("denial", "pending"):
        raise Unavailable("this client does not recognise the kernel's reply; upgrade the client")
    error = _denied(reply.denial) if found == "denial" else _escalated(reply.pending)
    error.warnings = tuple(getattr(reply, "warnings", ()))
    raise error


def require_permit(reply: Any) -> Permit:
    require_outcome(reply, "permit")
    permit, entry, warnings = reply.permit, reply.entry, tuple(getattr(reply, "warnings", ()))
    return Permit(
        permit.new_state,
        permit.new_phase,
        entry.log_index,
        entry.event_id,
        permit.new_sub_phase or None,
        warnings,
    )


def _denied(denial: wire.Denial) -> Denied:
    error = Denied(denial.deny_code, denial.deny_reason, denial.prior_denial_count, denial.idp_ref or None)
    error.prohibition_class = denial.prohibition_class or None
    error.enrichment = tuple(denial.enrichment)
    error.what_changed_guidance = denial.what_changed_guidance or None
    error.available_actions = tuple(denial.available_actions)
    error.last_deny_code = denial.last_deny_code or None
    error.idp_echo = json.loads(denial.idp_echo_json) if denial.idp_echo_json else None
    error.redirect_target_state = denial.redirect_target_state or None
    error.rationale = denial.rationale or None
    return error


def _escalated(pending: wire.Pending) -> Escalated:
    error = Escalated("HEM_PENDING", f"a human must decide the escalation {pending.hem_id}")
    error.hem_id, error.trigger_class = pending.hem_id, pending.trigger_class
    error.timeout_at = optional_time(pending, "timeout_at")
    return error
