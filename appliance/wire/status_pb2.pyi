import datetime

from google.protobuf import timestamp_pb2 as _timestamp_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class GetStatusRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class GetStatusResponse(_message.Message):
    __slots__ = ("serving", "parts", "checklist", "entries", "open_escalations", "certificate_not_after", "collateral_not_after", "issuer", "issuer_chain", "web_certificate_not_after")
    SERVING_FIELD_NUMBER: _ClassVar[int]
    PARTS_FIELD_NUMBER: _ClassVar[int]
    CHECKLIST_FIELD_NUMBER: _ClassVar[int]
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    OPEN_ESCALATIONS_FIELD_NUMBER: _ClassVar[int]
    CERTIFICATE_NOT_AFTER_FIELD_NUMBER: _ClassVar[int]
    COLLATERAL_NOT_AFTER_FIELD_NUMBER: _ClassVar[int]
    ISSUER_FIELD_NUMBER: _ClassVar[int]
    ISSUER_CHAIN_FIELD_NUMBER: _ClassVar[int]
    WEB_CERTIFICATE_NOT_AFTER_FIELD_NUMBER: _ClassVar[int]
    serving: bool
    parts: _containers.RepeatedCompositeFieldContainer[Part]
    checklist: _containers.RepeatedCompositeFieldContainer[Finding]
    entries: int
    open_escalations: int
    certificate_not_after: _timestamp_pb2.Timestamp
    collateral_not_after: _timestamp_pb2.Timestamp
    issuer: str
    issuer_chain: str
    web_certificate_not_after: _timestamp_pb2.Timestamp
    def __init__(self, serving: _Optional[bool] = ..., parts: _Optional[_Iterable[_Union[Part, _Mapping]]] = ..., checklist: _Optional[_Iterable[_Union[Finding, _Mapping]]] = ..., entries: _Optional[int] = ..., open_escalations: _Optional[int] = ..., certificate_not_after: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., collateral_not_after: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., issuer: _Optional[str] = ..., issuer_chain: _Optional[str] = ..., web_certificate_not_after: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ...) -> None: ...

class Part(_message.Message):
    __slots__ = ("kind", "condition", "detail", "backlog")
    KIND_FIELD_NUMBER: _ClassVar[int]
    CONDITION_FIELD_NUMBER: _ClassVar[int]
    DETAIL_FIELD_NUMBER: _ClassVar[int]
    BACKLOG_FIELD_NUMBER: _ClassVar[int]
    kind: str
    condition: str
    detail: str
    backlog: int
    def __init__(self, kind: _Optional[str] = ..., condition: _Optional[str] = ..., detail: _Optional[str] = ..., backlog: _Optional[int] = ...) -> None: ...

class Finding(_message.Message):
    __slots__ = ("link", "status", "detail")
    LINK_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    DETAIL_FIELD_NUMBER: _ClassVar[int]
    link: str
    status: str
    detail: str
    def __init__(self, link: _Optional[str] = ..., status: _Optional[str] = ..., detail: _Optional[str] = ...) -> None: ...
