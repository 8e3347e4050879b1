"""The values that the client's methods return, and their conversion from gRPC messages."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from appliance.wire import entry_pb2, escalation_pb2, registry_pb2, session_pb2, status_pb2
from appliance.wire import governance_pb2 as wire
from appliance.wire.zone import decode_zone
from attestation.encoding import canonical
from attestation.encoding.digests import sha256_hex
from attestation.records.governance.party import Authority, Role
from attestation.records.governance.so_type import ZoneValue


@dataclass(frozen=True)
class SovereignObject:
    """
    A snapshot of an object that a kernel governs.

    - `so_id` is the object's id, and `so_type_id` is the id of its type.
    - `human_principal_id` is the party id of its principal, and `gec_id` identifies its kernel.
    - `current_state` is a state of its type's state machine, and `current_phase` is its lifecycle phase.
    - `zone_a` contains its permanent, unencrypted fields (Zone A).
    - `sub_phase` is the current step within the state, if the type divides that state into steps.
    - `hem_pending` is true while an open escalation freezes the object.
    """

    so_id: str
    so_type_id: str
    human_principal_id: str
    gec_id: str
    created_at: datetime
    current_state: str
    current_phase: str
    state_entered_at: datetime
    zone_a: dict[str, ZoneValue]
    sub_phase: str | None = None
    hem_pending: bool = False


@dataclass(frozen=True)
class UnconfirmedParty:
    """
    A party that is suspended because the log was restored from a backup. Its details are from that log.

    `key_fingerprint` and `other_keys` identify its current keys. `authorities` maps the id of an object type
    to the authorities that the party has over it. Confirming the party puts its keys, `roles` and
    `authorities` back into force.
    """

    party_id: str
    key_fingerprint: str
    roles: tuple[Role, ...]
    authorities: dict[str, tuple[Authority, ...]]
    other_keys: tuple[str, ...] = ()


@dataclass(frozen=True)
class Permit:
    """
    Confirmation that a transition was made and that its log entry is durable.

    `log_index` and `event_id` identify the entry. `new_sub_phase` is set only if the object's type divides
    the new state into steps (sub-phases). `warnings` contains codes such as
    `CONFIDENCE_MISCALIBRATION_WARNING`.
    """

    new_state: str
    new_phase: str
    log_index: int
    event_id: str
    new_sub_phase: str | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Entry:
    """
    One entry of the kernel's log.

    `json` is the complete signed entry, as it appears on a line of an audit package's events.jsonl. The other
    fields are copied from it.
    """

    log_index: int
    event_id: str
    event_type: str
    json: str


@dataclass(frozen=True)
class Part:
    """
    The health of one component that the kernel depends on.

    - `kind` is `hsm`, `key_store`, `tpm`, `clock`, `store`, `writer`, `tee`, `upstream`, `advisor`,
      `anchor`, `transparency`, `witness`, `certificates`, `web_certificate`, `notification`, `backup` or
      `shadow`. It is `policy` for a warning that the kernel would no longer load the bundle that is in force.
    - `condition` is `ok`, `degraded` or `failed`, and `detail` describes it.
    - `backlog` is the number of log entries that have not yet reached this component. It applies to the
      anchor (the log's size and hash in the TPM), a transparency service, a witness and a shadow (a standby
      kernel).
    """

    kind: str
    condition: str
    detail: str
    backlog: int


@dataclass(frozen=True)
class Status:
    """
    The kernel's own report of its health, which is not independently verified.

    - `serving` is true while none of the `parts` has failed.
    - `entries` is the number of entries in the log.
    - `certificate_not_after` is when the kernel's certificate expires.
    - `collateral_not_after` is when its hardware collateral expires. It is None if the kernel has no trusted
      execution environment (TEE) or no matching collateral.
    - `web_certificate_not_after` is when the certificate for browsers expires, or None if none is installed.
    - `issuer` is the did:x509 identifier by which a transparency service knows the kernel, and `issuer_chain`
      is its certificate chain in PEM. If several transparency services use did:x509, both fields apply to the
      first of those services. If none does, both fields are None.
    """

    serving: bool
    parts: tuple[Part, ...]
    entries: int
    open_escalations: int
    certificate_not_after: datetime
    collateral_not_after: datetime | None = None
    issuer: str | None = None
    issuer_chain: str | None = None
    web_certificate_not_after: datetime | None = None


@dataclass(frozen=True)
class Location:
    """
    The kernel to which an object was transferred.

    - `kia` identifies the destination kernel.
    - `address` is its gRPC address, which `Client` accepts. It is None if that kernel is not in the source
      kernel's allow list.
    - `frozen` is true until the transfer has finished.
    """

    kia: str
    address: str | None
    frozen: bool


@dataclass(frozen=True)
class Node:
    """
    A node of the graph that `Client.query_graph` returns.

    `edges` maps the label of each edge to the id of its target node.
    """

    id: str
    label: str
    properties: dict[str, Any]
    edges: dict[str, str]


@dataclass(frozen=True)
class Attachment:
    """
    The description of one Zone B attachment, without its content.

    `content_hash` is the content's SHA-256 in hex, and `size` is its length in bytes. `json` is the
    attachment's entry in the object's list of attachments (the Attachment Index), signed by the kernel.
    """

    attachment_id: str
    attachment_type: str
    content_hash: str
    size: int
    json: str


@dataclass(frozen=True)
class Revoked:
    """
    The result of revoking a mandate.

    `mandates` is the number of mandates that were revoked, including descendants. `hem_ids` identifies the
    incidents that the kernel raised, one for each session that was open under those mandates.
    """

    mandates: int
    hem_ids: tuple[str, ...]


@dataclass(frozen=True)
class RevocationStatus:
    """
    A mandate's status in the revocation registry.

    - `directly_revoked` is true if the mandate itself was revoked.
    - `cascade_revoked` is true if it was revoked together with an ancestor, whose id is `cascade_root_jti`.
    - `suspended` is true if the log was restored from a backup, so that the kernel cannot tell whether the
      mandate was revoked after that backup. The mandate cannot be used until its principal reinstates it.
    """

    directly_revoked: bool
    cascade_revoked: bool
    revoked_at: datetime | None
    cascade_root_jti: str | None
    suspended: bool = False


@dataclass(frozen=True)
class Endorsement:
    """
    The kernel's endorsement of the outcome that a principal expects.

    - `endorsed_eod_id` is the id that the agent passes to `Client.open_session`.
    - `scope_status` is `IN_SCOPE` if the mandate allows the agent to reach the target state and any plan B
      state, `PARTIAL_SCOPE` if only the target state is reachable, and `OUT_OF_SCOPE` if the target state is
      unreachable.
    - `entry` is the signed log entry that records the endorsement.
    """

    endorsed_eod_id: str
    scope_status: str
    entry: Entry


@dataclass(frozen=True)
class SessionStatus:
    """
    The status of an agent's session.

    - `xpid` is the agent's pseudonym (cross-principal identifier).
    - `state` is `ACTIVE`, `HEM_PENDING` (waiting for a human decision) or `CLOSED`.
    - `closure_reason` and `audit_record` are None until the session closes. The audit record contains the
      Session Block, the kernel's signed hash of the session's entries.
    - `ptxn_ids` identifies the session's latest 100 transactions with peers.
    """

    session_id: str
    xpid: str
    so_id: str
    agent_id: str
    mandate_id: str
    state: str
    closure_reason: str | None
    audit_record: Entry | None
    ptxn_ids: tuple[str, ...] = ()


@dataclass(frozen=True)
class Escalation:
    """
    A request for a human decision on a held transition, a held tool call or an incident.

    - `hem_id` is the escalation's id, which the methods of `Escalations` take.
    - `widest_mandate_id` is the mandate that `Escalations.terminate` revokes, and that the `constraints` of
      an approval restrict. It is `mandate_id`, unless the agent also holds an ancestor of that mandate. In
      that case, it is the highest ancestor that the agent holds.
    - `causes` maps the code of each reason for the escalation, such as `AGENT_URGENCY`, to its explanation
      for the human.
    - `cedar_action` and `zone_a_update` describe the held transition. An incident has no action.
    - `intent` is the agent's own statement of what it wants and why, which is not independently verified.
    - `available_decisions` are the decisions that the kernel currently accepts from the caller.
    - `timeout_at` is the deadline for the human who is being asked. It is None if the principal and all
      designees have missed their deadlines.
    - `request` is the signed log entry that opened the escalation.
    - `call` is set for a held tool call, and contains its `call_id` and the details that Cedar received.
    - `facts` is the kernel's own account of a held request, such as the object's fields, the agent and the
      action (see docs/escalation.md). `facts_sha256` is its hash, which the human's decision signs. An
      incident has neither, unless it asks whether a tool call had its effect. `causes` then has one code,
      which is `OUTCOME_UNKNOWN:` followed by the call's id.
    - `approvers` is set if members of groups must approve. `approved_by` lists those who have, and
      `approvals_missing` is the number of approvals that the request still needs.
    """

    hem_id: str
    so_id: str
    agent_id: str | None
    mandate_id: str | None
    widest_mandate_id: str | None
    current_state: str
    causes: dict[str, str]
    cedar_action: str | None
    intent: dict[str, Any] | None
    zone_a_update: dict[str, ZoneValue]
    available_decisions: tuple[str, ...]
    timeout_at: datetime | None
    request: Entry
    call: dict[str, Any] | None = None
    facts: dict[str, Any] | None = None
    facts_sha256: str | None = None
    approvers: dict[str, Any] | None = None
    approved_by: tuple[str, ...] = ()
    approvals_missing: int = 1


def optional_time(message: Any, field: str) -> datetime | None:
    return getattr(message, field).ToDatetime(UTC) if message.HasField(field) else None


def read_entry(message: entry_pb2.Entry) -> Entry:
    return Entry(message.log_index, message.event_id, message.event_type, message.json)


def require_object(target: SovereignObject) -> None:
    """Raises `TypeError` if the caller passed something other than an object, such as its id."""
    if not hasattr(target, "so_id"):
        raise TypeError(
            f"target must be a SovereignObject, not {type(target).__name__}; "
            "if you have only the object's id, pass client.get_object(so_id)"
        )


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
        message.sub_phase or None,
        message.hem_pending,
    )


def read_attachment(text: str) -> Attachment:
    fields = json.loads(text)
    return Attachment(
        fields["attachment_id"], fields["attachment_type"], fields["content_hash"], fields["size"], text
    )


def read_session(message: session_pb2.SessionStatus) -> SessionStatus:
    return SessionStatus(
        message.session.session_id,
        message.session.xpid,
        message.so_id,
        message.agent_id,
        message.mandate_id,
        message.state,
        message.closure_reason or None,
        read_entry(message.audit_record) if message.HasField("audit_record") else None,
        tuple(message.ptxn_ids),
    )


def read_escalation(message: escalation_pb2.Escalation) -> Escalation:
    fields = json.loads(message.request.json)
    facts = fields.get("facts")
    return Escalation(
        hem_id=fields["hem_id"],
        so_id=fields["so_id"],
        agent_id=fields["agent_id"],
        mandate_id=fields["mandate_id"],
        widest_mandate_id=fields["widest_mandate_id"],
        current_state=fields["current_state"],
        causes=dict(zip(fields["trigger_detail"], fields["rationales"], strict=True)),
        cedar_action=fields["cedar_action"],
        intent=fields["idp"],
        zone_a_update=fields["zone_a_update"],
        available_decisions=tuple(message.available_decisions),
        timeout_at=optional_time(message, "timeout_at"),
        request=read_entry(message.request),
        call=fields.get("call"),
        facts=facts,
        facts_sha256=facts and sha256_hex(canonical.encode(facts)),
        approvers=fields.get("approvers"),
        approved_by=tuple(message.approved_by),
        approvals_missing=message.approvals_missing or 1,
    )


def read_status(reply: status_pb2.GetStatusResponse) -> Status:
    return Status(
        serving=reply.serving,
        parts=tuple(Part(each.kind, each.condition, each.detail, each.backlog) for each in reply.parts),
        entries=reply.entries,
        open_escalations=reply.open_escalations,
        certificate_not_after=reply.certificate_not_after.ToDatetime(UTC),
        collateral_not_after=optional_time(reply, "collateral_not_after"),
        issuer=reply.issuer or None,
        issuer_chain=reply.issuer_chain or None,
        web_certificate_not_after=optional_time(reply, "web_certificate_not_after"),
    )


def read_roles(values: Iterable[int]) -> tuple[Role, ...]:
    return tuple(Role(registry_pb2.Role.Name(each).removeprefix("ROLE_")) for each in values)


def read_unconfirmed(reply: registry_pb2.ListUnconfirmedPartiesResponse) -> UnconfirmedParty:
    roles = read_roles(reply.roles)
    authorities = {
        held.so_type_id: tuple(
            Authority(registry_pb2.Authority.Name(each).removeprefix("AUTHORITY_"))
            for each in held.authorities
        )
        for held in reply.authorities
    }
    return UnconfirmedParty(
        reply.party_id, reply.key_fingerprint, roles, authorities, tuple(reply.other_keys)
    )
