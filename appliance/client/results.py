"""What the client's calls return."""

from dataclasses import dataclass
from datetime import UTC, datetime

from appliance.wire import governance_pb2 as wire
from appliance.wire.zone import decode_zone
from attestation.errors import Denied, Unavailable
from attestation.records.so_type import ZoneValue


@dataclass(frozen=True)
class SovereignObject:
    so_id: str
    so_type_id: str
    human_principal_id: str
    gec_id: str
    created_at: datetime
    current_state: str
    current_phase: str
    state_entered_at: datetime
    zone_a: dict[str, ZoneValue]


@dataclass(frozen=True)
class Permit:
    """The object has moved, and the entry that says so is durable."""

    new_state: str
    new_phase: str
    log_index: int
    event_id: str


@dataclass(frozen=True)
class Entry:
    """`json` is the signed record, as a line of events.jsonl has it."""

    log_index: int
    event_id: str
    event_type: str
    json: str


def read_object(message: wire.SovereignObject) -> SovereignObject:
    return SovereignObject(
        message.so_id,
        message.so_type_id,
        message.human_principal_id,
        message.gec_id,
        message.created_at.ToDatetime(UTC),
        message.current_state,
        message.current_phase,
        message.state_entered_at.ToDatetime(UTC),
        decode_zone(message.zone_a),
    )


def require_outcome(
    reply: wire.BindMandateResponse | wire.OpenSessionResponse | wire.TransitionResponse, granted: str
) -> None:
    """An outcome from a later release must not pass for a grant."""
    if reply.HasField("denial"):
        denial = reply.denial
        raise Denied(denial.deny_code, denial.deny_reason, denial.prior_denial_count, denial.idp_ref or None)
    if reply.WhichOneof("outcome") != granted:
        raise Unavailable("the kernel's answer is not one that this client knows; upgrade the client")
