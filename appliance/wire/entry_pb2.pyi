from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Optional as _Optional

DESCRIPTOR: _descriptor.FileDescriptor

class Entry(_message.Message):
    __slots__ = ("log_index", "event_id", "event_type", "json")
    LOG_INDEX_FIELD_NUMBER: _ClassVar[int]
    EVENT_ID_FIELD_NUMBER: _ClassVar[int]
    EVENT_TYPE_FIELD_NUMBER: _ClassVar[int]
    JSON_FIELD_NUMBER: _ClassVar[int]
    log_index: int
    event_id: str
    event_type: str
    json: str
    def __init__(self, log_index: _Optional[int] = ..., event_id: _Optional[str] = ..., event_type: _Optional[str] = ..., json: _Optional[str] = ...) -> None: ...

class EntryRef(_message.Message):
    __slots__ = ("log_index", "event_id", "record_json")
    LOG_INDEX_FIELD_NUMBER: _ClassVar[int]
    EVENT_ID_FIELD_NUMBER: _ClassVar[int]
    RECORD_JSON_FIELD_NUMBER: _ClassVar[int]
    log_index: int
    event_id: str
    record_json: str
    def __init__(self, log_index: _Optional[int] = ..., event_id: _Optional[str] = ..., record_json: _Optional[str] = ...) -> None: ...
