from appliance.wire import entry_pb2 as _entry_pb2
from appliance.wire import governance_pb2 as _governance_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class EndorseOutcomeRequest(_message.Message):
    __slots__ = ("signed_eod",)
    SIGNED_EOD_FIELD_NUMBER: _ClassVar[int]
    signed_eod: str
    def __init__(self, signed_eod: _Optional[str] = ...) -> None: ...

class EndorseOutcomeResponse(_message.Message):
    __slots__ = ("entry", "endorsed_eod_id", "scope_status", "recorded")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    ENDORSED_EOD_ID_FIELD_NUMBER: _ClassVar[int]
    SCOPE_STATUS_FIELD_NUMBER: _ClassVar[int]
    RECORDED_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.Entry
    endorsed_eod_id: str
    scope_status: str
    recorded: _entry_pb2.EntryRef
    def __init__(self, entry: _Optional[_Union[_entry_pb2.Entry, _Mapping]] = ..., endorsed_eod_id: _Optional[str] = ..., scope_status: _Optional[str] = ..., recorded: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...

class SessionStatus(_message.Message):
    __slots__ = ("session", "so_id", "agent_id", "mandate_id", "step_sequence", "state", "closure_reason", "audit_record", "ptxn_ids")
    SESSION_FIELD_NUMBER: _ClassVar[int]
    SO_ID_FIELD_NUMBER: _ClassVar[int]
    AGENT_ID_FIELD_NUMBER: _ClassVar[int]
    MANDATE_ID_FIELD_NUMBER: _ClassVar[int]
    STEP_SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    CLOSURE_REASON_FIELD_NUMBER: _ClassVar[int]
    AUDIT_RECORD_FIELD_NUMBER: _ClassVar[int]
    PTXN_IDS_FIELD_NUMBER: _ClassVar[int]
    session: _governance_pb2.Session
    so_id: str
    agent_id: str
    mandate_id: str
    step_sequence: int
    state: str
    closure_reason: str
    audit_record: _entry_pb2.Entry
    ptxn_ids: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, session: _Optional[_Union[_governance_pb2.Session, _Mapping]] = ..., so_id: _Optional[str] = ..., agent_id: _Optional[str] = ..., mandate_id: _Optional[str] = ..., step_sequence: _Optional[int] = ..., state: _Optional[str] = ..., closure_reason: _Optional[str] = ..., audit_record: _Optional[_Union[_entry_pb2.Entry, _Mapping]] = ..., ptxn_ids: _Optional[_Iterable[str]] = ...) -> None: ...

class GetSessionRequest(_message.Message):
    __slots__ = ("session_id",)
    SESSION_ID_FIELD_NUMBER: _ClassVar[int]
    session_id: str
    def __init__(self, session_id: _Optional[str] = ...) -> None: ...

class GetSessionResponse(_message.Message):
    __slots__ = ("status",)
    STATUS_FIELD_NUMBER: _ClassVar[int]
    status: SessionStatus
    def __init__(self, status: _Optional[_Union[SessionStatus, _Mapping]] = ...) -> None: ...

class CloseSessionRequest(_message.Message):
    __slots__ = ("session_id",)
    SESSION_ID_FIELD_NUMBER: _ClassVar[int]
    session_id: str
    def __init__(self, session_id: _Optional[str] = ...) -> None: ...

class CloseSessionResponse(_message.Message):
    __slots__ = ("status", "entry")
    STATUS_FIELD_NUMBER: _ClassVar[int]
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    status: SessionStatus
    entry: _entry_pb2.EntryRef
    def __init__(self, status: _Optional[_Union[SessionStatus, _Mapping]] = ..., entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...
