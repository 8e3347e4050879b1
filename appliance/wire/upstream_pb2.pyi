from appliance.wire import entry_pb2 as _entry_pb2
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class SetCredentialRequest(_message.Message):
    __slots__ = ("upstream", "secret", "salt")
    UPSTREAM_FIELD_NUMBER: _ClassVar[int]
    SECRET_FIELD_NUMBER: _ClassVar[int]
    SALT_FIELD_NUMBER: _ClassVar[int]
    upstream: str
    secret: str
    salt: bytes
    def __init__(self, upstream: _Optional[str] = ..., secret: _Optional[str] = ..., salt: _Optional[bytes] = ...) -> None: ...

class SetCredentialResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...

class ListUpstreamToolsRequest(_message.Message):
    __slots__ = ("upstream", "include_problems")
    UPSTREAM_FIELD_NUMBER: _ClassVar[int]
    INCLUDE_PROBLEMS_FIELD_NUMBER: _ClassVar[int]
    upstream: str
    include_problems: bool
    def __init__(self, upstream: _Optional[str] = ..., include_problems: _Optional[bool] = ...) -> None: ...

class ListUpstreamToolsResponse(_message.Message):
    __slots__ = ("name", "definition_json", "definition_sha256", "left_out_reason", "error_output")
    NAME_FIELD_NUMBER: _ClassVar[int]
    DEFINITION_JSON_FIELD_NUMBER: _ClassVar[int]
    DEFINITION_SHA256_FIELD_NUMBER: _ClassVar[int]
    LEFT_OUT_REASON_FIELD_NUMBER: _ClassVar[int]
    ERROR_OUTPUT_FIELD_NUMBER: _ClassVar[int]
    name: str
    definition_json: str
    definition_sha256: str
    left_out_reason: str
    error_output: str
    def __init__(self, name: _Optional[str] = ..., definition_json: _Optional[str] = ..., definition_sha256: _Optional[str] = ..., left_out_reason: _Optional[str] = ..., error_output: _Optional[str] = ...) -> None: ...
