import datetime

from google.protobuf import timestamp_pb2 as _timestamp_pb2
from appliance.wire import entry_pb2 as _entry_pb2
from appliance.wire import governance_pb2 as _governance_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Escalation(_message.Message):
    __slots__ = ("request", "timeout_at", "available_decisions", "approved_by", "approvals_missing")
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_AT_FIELD_NUMBER: _ClassVar[int]
    AVAILABLE_DECISIONS_FIELD_NUMBER: _ClassVar[int]
    APPROVED_BY_FIELD_NUMBER: _ClassVar[int]
    APPROVALS_MISSING_FIELD_NUMBER: _ClassVar[int]
    request: _entry_pb2.Entry
    timeout_at: _timestamp_pb2.Timestamp
    available_decisions: _containers.RepeatedScalarFieldContainer[str]
    approved_by: _containers.RepeatedScalarFieldContainer[str]
    approvals_missing: int
    def __init__(self, request: _Optional[_Union[_entry_pb2.Entry, _Mapping]] = ..., timeout_at: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., available_decisions: _Optional[_Iterable[str]] = ..., approved_by: _Optional[_Iterable[str]] = ..., approvals_missing: _Optional[int] = ...) -> None: ...

class ListEscalationsRequest(_message.Message):
    __slots__ = ("follow",)
    FOLLOW_FIELD_NUMBER: _ClassVar[int]
    follow: bool
    def __init__(self, follow: _Optional[bool] = ...) -> None: ...

class ListEscalationsResponse(_message.Message):
    __slots__ = ("escalation",)
    ESCALATION_FIELD_NUMBER: _ClassVar[int]
    escalation: Escalation
    def __init__(self, escalation: _Optional[_Union[Escalation, _Mapping]] = ...) -> None: ...

class Amount(_message.Message):
    __slots__ = ("label", "text")
    LABEL_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    label: str
    text: str
    def __init__(self, label: _Optional[str] = ..., text: _Optional[str] = ...) -> None: ...

class Obstacle(_message.Message):
    __slots__ = ("code", "reason", "hem_id")
    CODE_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    HEM_ID_FIELD_NUMBER: _ClassVar[int]
    code: str
    reason: str
    hem_id: str
    def __init__(self, code: _Optional[str] = ..., reason: _Optional[str] = ..., hem_id: _Optional[str] = ...) -> None: ...

class EscalationSummary(_message.Message):
    __slots__ = ("hem_id", "so_id", "kind", "type_name", "reference", "amounts", "action", "tool", "agent", "session_id", "cost", "timeout_at", "approved_by", "approvals_missing", "obstacle", "resolution", "new_state")
    HEM_ID_FIELD_NUMBER: _ClassVar[int]
    SO_ID_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    TYPE_NAME_FIELD_NUMBER: _ClassVar[int]
    REFERENCE_FIELD_NUMBER: _ClassVar[int]
    AMOUNTS_FIELD_NUMBER: _ClassVar[int]
    ACTION_FIELD_NUMBER: _ClassVar[int]
    TOOL_FIELD_NUMBER: _ClassVar[int]
    AGENT_FIELD_NUMBER: _ClassVar[int]
    SESSION_ID_FIELD_NUMBER: _ClassVar[int]
    COST_FIELD_NUMBER: _ClassVar[int]
    TIMEOUT_AT_FIELD_NUMBER: _ClassVar[int]
    APPROVED_BY_FIELD_NUMBER: _ClassVar[int]
    APPROVALS_MISSING_FIELD_NUMBER: _ClassVar[int]
    OBSTACLE_FIELD_NUMBER: _ClassVar[int]
    RESOLUTION_FIELD_NUMBER: _ClassVar[int]
    NEW_STATE_FIELD_NUMBER: _ClassVar[int]
    hem_id: str
    so_id: str
    kind: str
    type_name: str
    reference: str
    amounts: _containers.RepeatedCompositeFieldContainer[Amount]
    action: str
    tool: str
    agent: str
    session_id: str
    cost: str
    timeout_at: _timestamp_pb2.Timestamp
    approved_by: _containers.RepeatedScalarFieldContainer[str]
    approvals_missing: int
    obstacle: Obstacle
    resolution: str
    new_state: str
    def __init__(self, hem_id: _Optional[str] = ..., so_id: _Optional[str] = ..., kind: _Optional[str] = ..., type_name: _Optional[str] = ..., reference: _Optional[str] = ..., amounts: _Optional[_Iterable[_Union[Amount, _Mapping]]] = ..., action: _Optional[str] = ..., tool: _Optional[str] = ..., agent: _Optional[str] = ..., session_id: _Optional[str] = ..., cost: _Optional[str] = ..., timeout_at: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., approved_by: _Optional[_Iterable[str]] = ..., approvals_missing: _Optional[int] = ..., obstacle: _Optional[_Union[Obstacle, _Mapping]] = ..., resolution: _Optional[str] = ..., new_state: _Optional[str] = ...) -> None: ...

class ListInboxRequest(_message.Message):
    __slots__ = ("search", "page_size", "page_token", "hem_ids")
    SEARCH_FIELD_NUMBER: _ClassVar[int]
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    HEM_IDS_FIELD_NUMBER: _ClassVar[int]
    search: str
    page_size: int
    page_token: str
    hem_ids: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, search: _Optional[str] = ..., page_size: _Optional[int] = ..., page_token: _Optional[str] = ..., hem_ids: _Optional[_Iterable[str]] = ...) -> None: ...

class ListInboxResponse(_message.Message):
    __slots__ = ("escalations", "others", "total", "total_is_minimum", "next_page_token")
    ESCALATIONS_FIELD_NUMBER: _ClassVar[int]
    OTHERS_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    TOTAL_IS_MINIMUM_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    escalations: _containers.RepeatedCompositeFieldContainer[EscalationSummary]
    others: _containers.RepeatedCompositeFieldContainer[EscalationSummary]
    total: int
    total_is_minimum: bool
    next_page_token: str
    def __init__(self, escalations: _Optional[_Iterable[_Union[EscalationSummary, _Mapping]]] = ..., others: _Optional[_Iterable[_Union[EscalationSummary, _Mapping]]] = ..., total: _Optional[int] = ..., total_is_minimum: _Optional[bool] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class GetEscalationRequest(_message.Message):
    __slots__ = ("hem_id",)
    HEM_ID_FIELD_NUMBER: _ClassVar[int]
    hem_id: str
    def __init__(self, hem_id: _Optional[str] = ...) -> None: ...

class EscalationStep(_message.Message):
    __slots__ = ("log_index", "event_type", "occurred_at", "party_id", "decision", "rationale", "detail", "decision_sha256")
    LOG_INDEX_FIELD_NUMBER: _ClassVar[int]
    EVENT_TYPE_FIELD_NUMBER: _ClassVar[int]
    OCCURRED_AT_FIELD_NUMBER: _ClassVar[int]
    PARTY_ID_FIELD_NUMBER: _ClassVar[int]
    DECISION_FIELD_NUMBER: _ClassVar[int]
    RATIONALE_FIELD_NUMBER: _ClassVar[int]
    DETAIL_FIELD_NUMBER: _ClassVar[int]
    DECISION_SHA256_FIELD_NUMBER: _ClassVar[int]
    log_index: int
    event_type: str
    occurred_at: _timestamp_pb2.Timestamp
    party_id: str
    decision: str
    rationale: str
    detail: str
    decision_sha256: str
    def __init__(self, log_index: _Optional[int] = ..., event_type: _Optional[str] = ..., occurred_at: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., party_id: _Optional[str] = ..., decision: _Optional[str] = ..., rationale: _Optional[str] = ..., detail: _Optional[str] = ..., decision_sha256: _Optional[str] = ...) -> None: ...

class Budget(_message.Message):
    __slots__ = ("limit", "used", "left")
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    USED_FIELD_NUMBER: _ClassVar[int]
    LEFT_FIELD_NUMBER: _ClassVar[int]
    limit: str
    used: str
    left: str
    def __init__(self, limit: _Optional[str] = ..., used: _Optional[str] = ..., left: _Optional[str] = ...) -> None: ...

class GetEscalationResponse(_message.Message):
    __slots__ = ("escalation", "summary", "useful_decisions", "redirect_states", "budget", "fields_json", "may_read_object", "steps", "permit", "denial")
    ESCALATION_FIELD_NUMBER: _ClassVar[int]
    SUMMARY_FIELD_NUMBER: _ClassVar[int]
    USEFUL_DECISIONS_FIELD_NUMBER: _ClassVar[int]
    REDIRECT_STATES_FIELD_NUMBER: _ClassVar[int]
    BUDGET_FIELD_NUMBER: _ClassVar[int]
    FIELDS_JSON_FIELD_NUMBER: _ClassVar[int]
    MAY_READ_OBJECT_FIELD_NUMBER: _ClassVar[int]
    STEPS_FIELD_NUMBER: _ClassVar[int]
    PERMIT_FIELD_NUMBER: _ClassVar[int]
    DENIAL_FIELD_NUMBER: _ClassVar[int]
    escalation: Escalation
    summary: EscalationSummary
    useful_decisions: _containers.RepeatedScalarFieldContainer[str]
    redirect_states: _containers.RepeatedScalarFieldContainer[str]
    budget: Budget
    fields_json: str
    may_read_object: bool
    steps: _containers.RepeatedCompositeFieldContainer[EscalationStep]
    permit: _governance_pb2.Permit
    denial: _governance_pb2.Denial
    def __init__(self, escalation: _Optional[_Union[Escalation, _Mapping]] = ..., summary: _Optional[_Union[EscalationSummary, _Mapping]] = ..., useful_decisions: _Optional[_Iterable[str]] = ..., redirect_states: _Optional[_Iterable[str]] = ..., budget: _Optional[_Union[Budget, _Mapping]] = ..., fields_json: _Optional[str] = ..., may_read_object: _Optional[bool] = ..., steps: _Optional[_Iterable[_Union[EscalationStep, _Mapping]]] = ..., permit: _Optional[_Union[_governance_pb2.Permit, _Mapping]] = ..., denial: _Optional[_Union[_governance_pb2.Denial, _Mapping]] = ...) -> None: ...

class DecideRequest(_message.Message):
    __slots__ = ("signed_decision",)
    SIGNED_DECISION_FIELD_NUMBER: _ClassVar[int]
    signed_decision: str
    def __init__(self, signed_decision: _Optional[str] = ...) -> None: ...

class DecideResponse(_message.Message):
    __slots__ = ("entry", "permit", "denial", "approvals_missing", "decision_log_index")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    PERMIT_FIELD_NUMBER: _ClassVar[int]
    DENIAL_FIELD_NUMBER: _ClassVar[int]
    APPROVALS_MISSING_FIELD_NUMBER: _ClassVar[int]
    DECISION_LOG_INDEX_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    permit: _governance_pb2.Permit
    denial: _governance_pb2.Denial
    approvals_missing: int
    decision_log_index: int
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., permit: _Optional[_Union[_governance_pb2.Permit, _Mapping]] = ..., denial: _Optional[_Union[_governance_pb2.Denial, _Mapping]] = ..., approvals_missing: _Optional[int] = ..., decision_log_index: _Optional[int] = ...) -> None: ...

class AwaitOutcomeRequest(_message.Message):
    __slots__ = ("hem_id", "wait_ms")
    HEM_ID_FIELD_NUMBER: _ClassVar[int]
    WAIT_MS_FIELD_NUMBER: _ClassVar[int]
    hem_id: str
    wait_ms: int
    def __init__(self, hem_id: _Optional[str] = ..., wait_ms: _Optional[int] = ...) -> None: ...

class AwaitOutcomeResponse(_message.Message):
    __slots__ = ("outcome",)
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    outcome: _governance_pb2.TransitionResponse
    def __init__(self, outcome: _Optional[_Union[_governance_pb2.TransitionResponse, _Mapping]] = ...) -> None: ...
