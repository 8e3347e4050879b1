from appliance.wire import entry_pb2 as _entry_pb2
from appliance.wire import governance_pb2 as _governance_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class QueryGraphRequest(_message.Message):
    __slots__ = ("so_id", "labels")
    SO_ID_FIELD_NUMBER: _ClassVar[int]
    LABELS_FIELD_NUMBER: _ClassVar[int]
    so_id: str
    labels: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, so_id: _Optional[str] = ..., labels: _Optional[_Iterable[str]] = ...) -> None: ...

class QueryGraphResponse(_message.Message):
    __slots__ = ("id", "label", "properties_json", "edges")
    class EdgesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    ID_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    PROPERTIES_JSON_FIELD_NUMBER: _ClassVar[int]
    EDGES_FIELD_NUMBER: _ClassVar[int]
    id: str
    label: str
    properties_json: str
    edges: _containers.ScalarMap[str, str]
    def __init__(self, id: _Optional[str] = ..., label: _Optional[str] = ..., properties_json: _Optional[str] = ..., edges: _Optional[_Mapping[str, str]] = ...) -> None: ...

class AdministerRequest(_message.Message):
    __slots__ = ("so_id", "cedar_action", "zone_a_update")
    class ZoneAUpdateEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: _governance_pb2.ZoneValue
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[_governance_pb2.ZoneValue, _Mapping]] = ...) -> None: ...
    SO_ID_FIELD_NUMBER: _ClassVar[int]
    CEDAR_ACTION_FIELD_NUMBER: _ClassVar[int]
    ZONE_A_UPDATE_FIELD_NUMBER: _ClassVar[int]
    so_id: str
    cedar_action: str
    zone_a_update: _containers.MessageMap[str, _governance_pb2.ZoneValue]
    def __init__(self, so_id: _Optional[str] = ..., cedar_action: _Optional[str] = ..., zone_a_update: _Optional[_Mapping[str, _governance_pb2.ZoneValue]] = ...) -> None: ...

class AdministerResponse(_message.Message):
    __slots__ = ("entry", "permit", "denial")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    PERMIT_FIELD_NUMBER: _ClassVar[int]
    DENIAL_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    permit: _governance_pb2.Permit
    denial: _governance_pb2.Denial
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., permit: _Optional[_Union[_governance_pb2.Permit, _Mapping]] = ..., denial: _Optional[_Union[_governance_pb2.Denial, _Mapping]] = ...) -> None: ...

class AdvancePhaseRequest(_message.Message):
    __slots__ = ("so_id", "phase")
    SO_ID_FIELD_NUMBER: _ClassVar[int]
    PHASE_FIELD_NUMBER: _ClassVar[int]
    so_id: str
    phase: str
    def __init__(self, so_id: _Optional[str] = ..., phase: _Optional[str] = ...) -> None: ...

class AdvancePhaseResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...
