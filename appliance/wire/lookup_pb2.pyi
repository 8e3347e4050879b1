import datetime

from google.protobuf import timestamp_pb2 as _timestamp_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class ListAuthorityRequest(_message.Message):
    __slots__ = ("so_id", "page", "without_ended")
    SO_ID_FIELD_NUMBER: _ClassVar[int]
    PAGE_FIELD_NUMBER: _ClassVar[int]
    WITHOUT_ENDED_FIELD_NUMBER: _ClassVar[int]
    so_id: str
    page: str
    without_ended: bool
    def __init__(self, so_id: _Optional[str] = ..., page: _Optional[str] = ..., without_ended: _Optional[bool] = ...) -> None: ...

class ListAuthorityResponse(_message.Message):
    __slots__ = ("authorities", "ancestors", "next_page")
    AUTHORITIES_FIELD_NUMBER: _ClassVar[int]
    ANCESTORS_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_FIELD_NUMBER: _ClassVar[int]
    authorities: _containers.RepeatedCompositeFieldContainer[HeldAuthority]
    ancestors: _containers.RepeatedCompositeFieldContainer[HeldAuthority]
    next_page: str
    def __init__(self, authorities: _Optional[_Iterable[_Union[HeldAuthority, _Mapping]]] = ..., ancestors: _Optional[_Iterable[_Union[HeldAuthority, _Mapping]]] = ..., next_page: _Optional[str] = ...) -> None: ...

class HeldAuthority(_message.Message):
    __slots__ = ("kind", "id", "parent_id", "so_id", "holder", "holder_id", "granted_by", "state", "reason", "starts_at", "ends_at", "revoked_at", "allows", "conditions", "constraints", "budget")
    KIND_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    PARENT_ID_FIELD_NUMBER: _ClassVar[int]
    SO_ID_FIELD_NUMBER: _ClassVar[int]
    HOLDER_FIELD_NUMBER: _ClassVar[int]
    HOLDER_ID_FIELD_NUMBER: _ClassVar[int]
    GRANTED_BY_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    STARTS_AT_FIELD_NUMBER: _ClassVar[int]
    ENDS_AT_FIELD_NUMBER: _ClassVar[int]
    REVOKED_AT_FIELD_NUMBER: _ClassVar[int]
    ALLOWS_FIELD_NUMBER: _ClassVar[int]
    CONDITIONS_FIELD_NUMBER: _ClassVar[int]
    CONSTRAINTS_FIELD_NUMBER: _ClassVar[int]
    BUDGET_FIELD_NUMBER: _ClassVar[int]
    kind: str
    id: str
    parent_id: str
    so_id: str
    holder: str
    holder_id: str
    granted_by: str
    state: str
    reason: str
    starts_at: _timestamp_pb2.Timestamp
    ends_at: _timestamp_pb2.Timestamp
    revoked_at: _timestamp_pb2.Timestamp
    allows: _containers.RepeatedScalarFieldContainer[str]
    conditions: _containers.RepeatedScalarFieldContainer[str]
    constraints: _containers.RepeatedScalarFieldContainer[str]
    budget: AuthorityBudget
    def __init__(self, kind: _Optional[str] = ..., id: _Optional[str] = ..., parent_id: _Optional[str] = ..., so_id: _Optional[str] = ..., holder: _Optional[str] = ..., holder_id: _Optional[str] = ..., granted_by: _Optional[str] = ..., state: _Optional[str] = ..., reason: _Optional[str] = ..., starts_at: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., ends_at: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., revoked_at: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., allows: _Optional[_Iterable[str]] = ..., conditions: _Optional[_Iterable[str]] = ..., constraints: _Optional[_Iterable[str]] = ..., budget: _Optional[_Union[AuthorityBudget, _Mapping]] = ...) -> None: ...

class AuthorityBudget(_message.Message):
    __slots__ = ("unlimited", "total", "per_call", "spent", "reserved", "available")
    UNLIMITED_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    PER_CALL_FIELD_NUMBER: _ClassVar[int]
    SPENT_FIELD_NUMBER: _ClassVar[int]
    RESERVED_FIELD_NUMBER: _ClassVar[int]
    AVAILABLE_FIELD_NUMBER: _ClassVar[int]
    unlimited: bool
    total: str
    per_call: str
    spent: str
    reserved: str
    available: str
    def __init__(self, unlimited: _Optional[bool] = ..., total: _Optional[str] = ..., per_call: _Optional[str] = ..., spent: _Optional[str] = ..., reserved: _Optional[str] = ..., available: _Optional[str] = ...) -> None: ...
