from appliance.wire import entry_pb2 as _entry_pb2
from appliance.wire import governance_pb2 as _governance_pb2
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Access(_message.Message):
    __slots__ = ("so_id", "mandate_jwt", "session_id")
    SO_ID_FIELD_NUMBER: _ClassVar[int]
    MANDATE_JWT_FIELD_NUMBER: _ClassVar[int]
    SESSION_ID_FIELD_NUMBER: _ClassVar[int]
    so_id: str
    mandate_jwt: str
    session_id: str
    def __init__(self, so_id: _Optional[str] = ..., mandate_jwt: _Optional[str] = ..., session_id: _Optional[str] = ...) -> None: ...

class AttachHeader(_message.Message):
    __slots__ = ("access", "attachment_type", "content_hash", "size")
    ACCESS_FIELD_NUMBER: _ClassVar[int]
    ATTACHMENT_TYPE_FIELD_NUMBER: _ClassVar[int]
    CONTENT_HASH_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    access: Access
    attachment_type: str
    content_hash: str
    size: int
    def __init__(self, access: _Optional[_Union[Access, _Mapping]] = ..., attachment_type: _Optional[str] = ..., content_hash: _Optional[str] = ..., size: _Optional[int] = ...) -> None: ...

class AttachRequest(_message.Message):
    __slots__ = ("header", "chunk")
    HEADER_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    header: AttachHeader
    chunk: bytes
    def __init__(self, header: _Optional[_Union[AttachHeader, _Mapping]] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class AttachResponse(_message.Message):
    __slots__ = ("entry", "attachment_json", "denial")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    ATTACHMENT_JSON_FIELD_NUMBER: _ClassVar[int]
    DENIAL_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    attachment_json: str
    denial: _governance_pb2.Denial
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., attachment_json: _Optional[str] = ..., denial: _Optional[_Union[_governance_pb2.Denial, _Mapping]] = ...) -> None: ...

class ReadAttachmentRequest(_message.Message):
    __slots__ = ("access", "attachment_id")
    ACCESS_FIELD_NUMBER: _ClassVar[int]
    ATTACHMENT_ID_FIELD_NUMBER: _ClassVar[int]
    access: Access
    attachment_id: str
    def __init__(self, access: _Optional[_Union[Access, _Mapping]] = ..., attachment_id: _Optional[str] = ...) -> None: ...

class ReadAttachmentResponse(_message.Message):
    __slots__ = ("attachment_json", "denial", "chunk", "entry")
    ATTACHMENT_JSON_FIELD_NUMBER: _ClassVar[int]
    DENIAL_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    attachment_json: str
    denial: _governance_pb2.Denial
    chunk: bytes
    entry: _entry_pb2.EntryRef
    def __init__(self, attachment_json: _Optional[str] = ..., denial: _Optional[_Union[_governance_pb2.Denial, _Mapping]] = ..., chunk: _Optional[bytes] = ..., entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...

class DetachRequest(_message.Message):
    __slots__ = ("access", "attachment_id")
    ACCESS_FIELD_NUMBER: _ClassVar[int]
    ATTACHMENT_ID_FIELD_NUMBER: _ClassVar[int]
    access: Access
    attachment_id: str
    def __init__(self, access: _Optional[_Union[Access, _Mapping]] = ..., attachment_id: _Optional[str] = ...) -> None: ...

class DetachResponse(_message.Message):
    __slots__ = ("entry", "attachment_id", "denial")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    ATTACHMENT_ID_FIELD_NUMBER: _ClassVar[int]
    DENIAL_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    attachment_id: str
    denial: _governance_pb2.Denial
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., attachment_id: _Optional[str] = ..., denial: _Optional[_Union[_governance_pb2.Denial, _Mapping]] = ...) -> None: ...
