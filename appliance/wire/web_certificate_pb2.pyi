import datetime

from google.protobuf import timestamp_pb2 as _timestamp_pb2
from appliance.wire import entry_pb2 as _entry_pb2
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class RequestCertificateRequest(_message.Message):
    __slots__ = ("new_key", "rsa")
    NEW_KEY_FIELD_NUMBER: _ClassVar[int]
    RSA_FIELD_NUMBER: _ClassVar[int]
    new_key: bool
    rsa: bool
    def __init__(self, new_key: _Optional[bool] = ..., rsa: _Optional[bool] = ...) -> None: ...

class RequestCertificateResponse(_message.Message):
    __slots__ = ("request_pem", "name", "key_sha256")
    REQUEST_PEM_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    KEY_SHA256_FIELD_NUMBER: _ClassVar[int]
    request_pem: str
    name: str
    key_sha256: str
    def __init__(self, request_pem: _Optional[str] = ..., name: _Optional[str] = ..., key_sha256: _Optional[str] = ...) -> None: ...

class InstallCertificateRequest(_message.Message):
    __slots__ = ("chain",)
    CHAIN_FIELD_NUMBER: _ClassVar[int]
    chain: bytes
    def __init__(self, chain: _Optional[bytes] = ...) -> None: ...

class InstallCertificateResponse(_message.Message):
    __slots__ = ("entry", "name", "key_sha256", "not_after", "authority")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    KEY_SHA256_FIELD_NUMBER: _ClassVar[int]
    NOT_AFTER_FIELD_NUMBER: _ClassVar[int]
    AUTHORITY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    name: str
    key_sha256: str
    not_after: _timestamp_pb2.Timestamp
    authority: str
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., name: _Optional[str] = ..., key_sha256: _Optional[str] = ..., not_after: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., authority: _Optional[str] = ...) -> None: ...

class RemoveCertificateRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class RemoveCertificateResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...
