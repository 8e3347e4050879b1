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

class DecideRequest(_message.Message):
    __slots__ = ("signed_decision",)
    SIGNED_DECISION_FIELD_NUMBER: _ClassVar[int]
    signed_decision: str
    def __init__(self, signed_decision: _Optional[str] = ...) -> None: ...

class DecideResponse(_message.Message):
    __slots__ = ("entry", "permit", "denial", "approvals_missing")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    PERMIT_FIELD_NUMBER: _ClassVar[int]
    DENIAL_FIELD_NUMBER: _ClassVar[int]
    APPROVALS_MISSING_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    permit: _governance_pb2.Permit
    denial: _governance_pb2.Denial
    approvals_missing: int
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., permit: _Optional[_Union[_governance_pb2.Permit, _Mapping]] = ..., denial: _Optional[_Union[_governance_pb2.Denial, _Mapping]] = ..., approvals_missing: _Optional[int] = ...) -> None: ...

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
