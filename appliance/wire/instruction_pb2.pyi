from appliance.wire import entry_pb2 as _entry_pb2
from appliance.wire import governance_pb2 as _governance_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class GiveInstructionRequest(_message.Message):
    __slots__ = ("signed_instruction",)
    SIGNED_INSTRUCTION_FIELD_NUMBER: _ClassVar[int]
    signed_instruction: str
    def __init__(self, signed_instruction: _Optional[str] = ...) -> None: ...

class GiveInstructionResponse(_message.Message):
    __slots__ = ("entry", "instruction_id")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    INSTRUCTION_ID_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    instruction_id: str
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., instruction_id: _Optional[str] = ...) -> None: ...

class UseInstructionRequest(_message.Message):
    __slots__ = ("instruction_id", "zone_a")
    class ZoneAEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: _governance_pb2.ZoneValue
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[_governance_pb2.ZoneValue, _Mapping]] = ...) -> None: ...
    INSTRUCTION_ID_FIELD_NUMBER: _ClassVar[int]
    ZONE_A_FIELD_NUMBER: _ClassVar[int]
    instruction_id: str
    zone_a: _containers.MessageMap[str, _governance_pb2.ZoneValue]
    def __init__(self, instruction_id: _Optional[str] = ..., zone_a: _Optional[_Mapping[str, _governance_pb2.ZoneValue]] = ...) -> None: ...

class CreatedObject(_message.Message):
    __slots__ = ("object", "mandate_jwt", "repeated")
    OBJECT_FIELD_NUMBER: _ClassVar[int]
    MANDATE_JWT_FIELD_NUMBER: _ClassVar[int]
    REPEATED_FIELD_NUMBER: _ClassVar[int]
    object: _governance_pb2.SovereignObject
    mandate_jwt: str
    repeated: bool
    def __init__(self, object: _Optional[_Union[_governance_pb2.SovereignObject, _Mapping]] = ..., mandate_jwt: _Optional[str] = ..., repeated: _Optional[bool] = ...) -> None: ...

class UseInstructionResponse(_message.Message):
    __slots__ = ("entry", "created", "denial")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    CREATED_FIELD_NUMBER: _ClassVar[int]
    DENIAL_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    created: CreatedObject
    denial: _governance_pb2.Denial
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., created: _Optional[_Union[CreatedObject, _Mapping]] = ..., denial: _Optional[_Union[_governance_pb2.Denial, _Mapping]] = ...) -> None: ...

class RevokeInstructionRequest(_message.Message):
    __slots__ = ("instruction_id", "reason")
    INSTRUCTION_ID_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    instruction_id: str
    reason: str
    def __init__(self, instruction_id: _Optional[str] = ..., reason: _Optional[str] = ...) -> None: ...

class RevokeInstructionResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...

class ReinstateInstructionRequest(_message.Message):
    __slots__ = ("instruction_id",)
    INSTRUCTION_ID_FIELD_NUMBER: _ClassVar[int]
    instruction_id: str
    def __init__(self, instruction_id: _Optional[str] = ...) -> None: ...

class ReinstateInstructionResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...

class ListInstructionsRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ListInstructionsResponse(_message.Message):
    __slots__ = ("instruction_json", "objects_created", "status")
    INSTRUCTION_JSON_FIELD_NUMBER: _ClassVar[int]
    OBJECTS_CREATED_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    instruction_json: str
    objects_created: int
    status: str
    def __init__(self, instruction_json: _Optional[str] = ..., objects_created: _Optional[int] = ..., status: _Optional[str] = ...) -> None: ...
