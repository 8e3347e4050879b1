from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Optional as _Optional

DESCRIPTOR: _descriptor.FileDescriptor

class ExportAuditRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ExportAuditResponse(_message.Message):
    __slots__ = ("entry_json", "checkpoint_json", "receipt_json")
    ENTRY_JSON_FIELD_NUMBER: _ClassVar[int]
    CHECKPOINT_JSON_FIELD_NUMBER: _ClassVar[int]
    RECEIPT_JSON_FIELD_NUMBER: _ClassVar[int]
    entry_json: str
    checkpoint_json: str
    receipt_json: str
    def __init__(self, entry_json: _Optional[str] = ..., checkpoint_json: _Optional[str] = ..., receipt_json: _Optional[str] = ...) -> None: ...
