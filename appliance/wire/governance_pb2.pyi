import datetime

from google.protobuf import timestamp_pb2 as _timestamp_pb2
from appliance.wire import entry_pb2 as _entry_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class ZoneValue(_message.Message):
    __slots__ = ("string_value", "integer_value", "boolean_value")
    STRING_VALUE_FIELD_NUMBER: _ClassVar[int]
    INTEGER_VALUE_FIELD_NUMBER: _ClassVar[int]
    BOOLEAN_VALUE_FIELD_NUMBER: _ClassVar[int]
    string_value: str
    integer_value: int
    boolean_value: bool
    def __init__(self, string_value: _Optional[str] = ..., integer_value: _Optional[int] = ..., boolean_value: _Optional[bool] = ...) -> None: ...

class SovereignObject(_message.Message):
    __slots__ = ("so_id", "so_type_id", "human_principal_id", "gec_id", "created_at", "current_state", "current_phase", "state_entered_at", "zone_a")
    class ZoneAEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: ZoneValue
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[ZoneValue, _Mapping]] = ...) -> None: ...
    SO_ID_FIELD_NUMBER: _ClassVar[int]
    SO_TYPE_ID_FIELD_NUMBER: _ClassVar[int]
    HUMAN_PRINCIPAL_ID_FIELD_NUMBER: _ClassVar[int]
    GEC_ID_FIELD_NUMBER: _ClassVar[int]
    CREATED_AT_FIELD_NUMBER: _ClassVar[int]
    CURRENT_STATE_FIELD_NUMBER: _ClassVar[int]
    CURRENT_PHASE_FIELD_NUMBER: _ClassVar[int]
    STATE_ENTERED_AT_FIELD_NUMBER: _ClassVar[int]
    ZONE_A_FIELD_NUMBER: _ClassVar[int]
    so_id: str
    so_type_id: str
    human_principal_id: str
    gec_id: str
    created_at: _timestamp_pb2.Timestamp
    current_state: str
    current_phase: str
    state_entered_at: _timestamp_pb2.Timestamp
    zone_a: _containers.MessageMap[str, ZoneValue]
    def __init__(self, so_id: _Optional[str] = ..., so_type_id: _Optional[str] = ..., human_principal_id: _Optional[str] = ..., gec_id: _Optional[str] = ..., created_at: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., current_state: _Optional[str] = ..., current_phase: _Optional[str] = ..., state_entered_at: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., zone_a: _Optional[_Mapping[str, ZoneValue]] = ...) -> None: ...

class Denial(_message.Message):
    __slots__ = ("deny_code", "deny_reason", "prior_denial_count", "idp_ref")
    DENY_CODE_FIELD_NUMBER: _ClassVar[int]
    DENY_REASON_FIELD_NUMBER: _ClassVar[int]
    PRIOR_DENIAL_COUNT_FIELD_NUMBER: _ClassVar[int]
    IDP_REF_FIELD_NUMBER: _ClassVar[int]
    deny_code: str
    deny_reason: str
    prior_denial_count: int
    idp_ref: str
    def __init__(self, deny_code: _Optional[str] = ..., deny_reason: _Optional[str] = ..., prior_denial_count: _Optional[int] = ..., idp_ref: _Optional[str] = ...) -> None: ...

class CreateObjectRequest(_message.Message):
    __slots__ = ("so_type_id", "zone_a")
    class ZoneAEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: ZoneValue
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[ZoneValue, _Mapping]] = ...) -> None: ...
    SO_TYPE_ID_FIELD_NUMBER: _ClassVar[int]
    ZONE_A_FIELD_NUMBER: _ClassVar[int]
    so_type_id: str
    zone_a: _containers.MessageMap[str, ZoneValue]
    def __init__(self, so_type_id: _Optional[str] = ..., zone_a: _Optional[_Mapping[str, ZoneValue]] = ...) -> None: ...

class CreateObjectResponse(_message.Message):
    __slots__ = ("entry", "object")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    OBJECT_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    object: SovereignObject
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., object: _Optional[_Union[SovereignObject, _Mapping]] = ...) -> None: ...

class BindMandateRequest(_message.Message):
    __slots__ = ("mandate_jwt",)
    MANDATE_JWT_FIELD_NUMBER: _ClassVar[int]
    mandate_jwt: str
    def __init__(self, mandate_jwt: _Optional[str] = ...) -> None: ...

class BindMandateResponse(_message.Message):
    __slots__ = ("entry", "mandate_id", "denial")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    MANDATE_ID_FIELD_NUMBER: _ClassVar[int]
    DENIAL_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    mandate_id: str
    denial: Denial
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., mandate_id: _Optional[str] = ..., denial: _Optional[_Union[Denial, _Mapping]] = ...) -> None: ...

class RevokeMandateRequest(_message.Message):
    __slots__ = ("mandate_id", "reason")
    MANDATE_ID_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    mandate_id: str
    reason: str
    def __init__(self, mandate_id: _Optional[str] = ..., reason: _Optional[str] = ...) -> None: ...

class RevokeMandateResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...

class OpenSessionRequest(_message.Message):
    __slots__ = ("mandate_jwt",)
    MANDATE_JWT_FIELD_NUMBER: _ClassVar[int]
    mandate_jwt: str
    def __init__(self, mandate_jwt: _Optional[str] = ...) -> None: ...

class Session(_message.Message):
    __slots__ = ("session_id", "xpid", "acd_base_uri")
    SESSION_ID_FIELD_NUMBER: _ClassVar[int]
    XPID_FIELD_NUMBER: _ClassVar[int]
    ACD_BASE_URI_FIELD_NUMBER: _ClassVar[int]
    session_id: str
    xpid: str
    acd_base_uri: str
    def __init__(self, session_id: _Optional[str] = ..., xpid: _Optional[str] = ..., acd_base_uri: _Optional[str] = ...) -> None: ...

class OpenSessionResponse(_message.Message):
    __slots__ = ("entry", "session", "denial")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    SESSION_FIELD_NUMBER: _ClassVar[int]
    DENIAL_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    session: Session
    denial: Denial
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., session: _Optional[_Union[Session, _Mapping]] = ..., denial: _Optional[_Union[Denial, _Mapping]] = ...) -> None: ...

class TransitionRequest(_message.Message):
    __slots__ = ("so_id", "cedar_action", "mandate_jwt", "signed_intent")
    SO_ID_FIELD_NUMBER: _ClassVar[int]
    CEDAR_ACTION_FIELD_NUMBER: _ClassVar[int]
    MANDATE_JWT_FIELD_NUMBER: _ClassVar[int]
    SIGNED_INTENT_FIELD_NUMBER: _ClassVar[int]
    so_id: str
    cedar_action: str
    mandate_jwt: str
    signed_intent: str
    def __init__(self, so_id: _Optional[str] = ..., cedar_action: _Optional[str] = ..., mandate_jwt: _Optional[str] = ..., signed_intent: _Optional[str] = ...) -> None: ...

class Permit(_message.Message):
    __slots__ = ("new_state", "new_phase")
    NEW_STATE_FIELD_NUMBER: _ClassVar[int]
    NEW_PHASE_FIELD_NUMBER: _ClassVar[int]
    new_state: str
    new_phase: str
    def __init__(self, new_state: _Optional[str] = ..., new_phase: _Optional[str] = ...) -> None: ...

class TransitionResponse(_message.Message):
    __slots__ = ("entry", "permit", "denial")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    PERMIT_FIELD_NUMBER: _ClassVar[int]
    DENIAL_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    permit: Permit
    denial: Denial
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., permit: _Optional[_Union[Permit, _Mapping]] = ..., denial: _Optional[_Union[Denial, _Mapping]] = ...) -> None: ...

class GetObjectRequest(_message.Message):
    __slots__ = ("so_id",)
    SO_ID_FIELD_NUMBER: _ClassVar[int]
    so_id: str
    def __init__(self, so_id: _Optional[str] = ...) -> None: ...

class GetObjectResponse(_message.Message):
    __slots__ = ("object",)
    OBJECT_FIELD_NUMBER: _ClassVar[int]
    object: SovereignObject
    def __init__(self, object: _Optional[_Union[SovereignObject, _Mapping]] = ...) -> None: ...

class ReadStreamRequest(_message.Message):
    __slots__ = ("so_id", "from_log_index")
    SO_ID_FIELD_NUMBER: _ClassVar[int]
    FROM_LOG_INDEX_FIELD_NUMBER: _ClassVar[int]
    so_id: str
    from_log_index: int
    def __init__(self, so_id: _Optional[str] = ..., from_log_index: _Optional[int] = ...) -> None: ...

class ReadStreamResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.Entry
    def __init__(self, entry: _Optional[_Union[_entry_pb2.Entry, _Mapping]] = ...) -> None: ...
