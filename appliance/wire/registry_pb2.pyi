from appliance.wire import entry_pb2 as _entry_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Role(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ROLE_UNSPECIFIED: _ClassVar[Role]
    ROLE_OPERATOR: _ClassVar[Role]
    ROLE_HUMAN_PRINCIPAL: _ClassVar[Role]
    ROLE_AGENT: _ClassVar[Role]
    ROLE_AUDITOR: _ClassVar[Role]
    ROLE_GEC: _ClassVar[Role]
    ROLE_REGULATOR: _ClassVar[Role]
    ROLE_AUDIT_PRINCIPAL: _ClassVar[Role]

class Authority(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    AUTHORITY_UNSPECIFIED: _ClassVar[Authority]
    AUTHORITY_LIFECYCLE: _ClassVar[Authority]
    AUTHORITY_DISPUTE: _ClassVar[Authority]
    AUTHORITY_ERASURE: _ClassVar[Authority]
ROLE_UNSPECIFIED: Role
ROLE_OPERATOR: Role
ROLE_HUMAN_PRINCIPAL: Role
ROLE_AGENT: Role
ROLE_AUDITOR: Role
ROLE_GEC: Role
ROLE_REGULATOR: Role
ROLE_AUDIT_PRINCIPAL: Role
AUTHORITY_UNSPECIFIED: Authority
AUTHORITY_LIFECYCLE: Authority
AUTHORITY_DISPUTE: Authority
AUTHORITY_ERASURE: Authority

class RegisterPartyRequest(_message.Message):
    __slots__ = ("party_id", "public_key", "roles", "agent_class")
    PARTY_ID_FIELD_NUMBER: _ClassVar[int]
    PUBLIC_KEY_FIELD_NUMBER: _ClassVar[int]
    ROLES_FIELD_NUMBER: _ClassVar[int]
    AGENT_CLASS_FIELD_NUMBER: _ClassVar[int]
    party_id: str
    public_key: bytes
    roles: _containers.RepeatedScalarFieldContainer[Role]
    agent_class: int
    def __init__(self, party_id: _Optional[str] = ..., public_key: _Optional[bytes] = ..., roles: _Optional[_Iterable[_Union[Role, str]]] = ..., agent_class: _Optional[int] = ...) -> None: ...

class RegisterPartyResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...

class RevokePartyRequest(_message.Message):
    __slots__ = ("party_id", "reason")
    PARTY_ID_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    party_id: str
    reason: str
    def __init__(self, party_id: _Optional[str] = ..., reason: _Optional[str] = ...) -> None: ...

class RevokePartyResponse(_message.Message):
    __slots__ = ("entry", "revoked")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    REVOKED_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    revoked: int
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., revoked: _Optional[int] = ...) -> None: ...

class ListUnconfirmedPartiesRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ListUnconfirmedPartiesResponse(_message.Message):
    __slots__ = ("party_id", "key_fingerprint", "roles", "authorities")
    PARTY_ID_FIELD_NUMBER: _ClassVar[int]
    KEY_FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    ROLES_FIELD_NUMBER: _ClassVar[int]
    AUTHORITIES_FIELD_NUMBER: _ClassVar[int]
    party_id: str
    key_fingerprint: str
    roles: _containers.RepeatedScalarFieldContainer[Role]
    authorities: _containers.RepeatedCompositeFieldContainer[TypeAuthorities]
    def __init__(self, party_id: _Optional[str] = ..., key_fingerprint: _Optional[str] = ..., roles: _Optional[_Iterable[_Union[Role, str]]] = ..., authorities: _Optional[_Iterable[_Union[TypeAuthorities, _Mapping]]] = ...) -> None: ...

class TypeAuthorities(_message.Message):
    __slots__ = ("so_type_id", "authorities")
    SO_TYPE_ID_FIELD_NUMBER: _ClassVar[int]
    AUTHORITIES_FIELD_NUMBER: _ClassVar[int]
    so_type_id: str
    authorities: _containers.RepeatedScalarFieldContainer[Authority]
    def __init__(self, so_type_id: _Optional[str] = ..., authorities: _Optional[_Iterable[_Union[Authority, str]]] = ...) -> None: ...

class ConfirmPartyRequest(_message.Message):
    __slots__ = ("party_id",)
    PARTY_ID_FIELD_NUMBER: _ClassVar[int]
    party_id: str
    def __init__(self, party_id: _Optional[str] = ...) -> None: ...

class ConfirmPartyResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...

class GetCallerRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class GetCallerResponse(_message.Message):
    __slots__ = ("party_id", "roles")
    PARTY_ID_FIELD_NUMBER: _ClassVar[int]
    ROLES_FIELD_NUMBER: _ClassVar[int]
    party_id: str
    roles: _containers.RepeatedScalarFieldContainer[Role]
    def __init__(self, party_id: _Optional[str] = ..., roles: _Optional[_Iterable[_Union[Role, str]]] = ...) -> None: ...

class SetAuthoritiesRequest(_message.Message):
    __slots__ = ("party_id", "so_type_id", "authorities")
    PARTY_ID_FIELD_NUMBER: _ClassVar[int]
    SO_TYPE_ID_FIELD_NUMBER: _ClassVar[int]
    AUTHORITIES_FIELD_NUMBER: _ClassVar[int]
    party_id: str
    so_type_id: str
    authorities: _containers.RepeatedScalarFieldContainer[Authority]
    def __init__(self, party_id: _Optional[str] = ..., so_type_id: _Optional[str] = ..., authorities: _Optional[_Iterable[_Union[Authority, str]]] = ...) -> None: ...

class SetAuthoritiesResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...

class LoadPolicyRequest(_message.Message):
    __slots__ = ("bundle_json",)
    BUNDLE_JSON_FIELD_NUMBER: _ClassVar[int]
    bundle_json: str
    def __init__(self, bundle_json: _Optional[str] = ...) -> None: ...

class LoadPolicyResponse(_message.Message):
    __slots__ = ("entry", "cap_profile_hash")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    CAP_PROFILE_HASH_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    cap_profile_hash: str
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., cap_profile_hash: _Optional[str] = ...) -> None: ...

class RegisterTypeRequest(_message.Message):
    __slots__ = ("declaration_json",)
    DECLARATION_JSON_FIELD_NUMBER: _ClassVar[int]
    declaration_json: str
    def __init__(self, declaration_json: _Optional[str] = ...) -> None: ...

class RegisterTypeResponse(_message.Message):
    __slots__ = ("entry", "so_type_id")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    SO_TYPE_ID_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    so_type_id: str
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., so_type_id: _Optional[str] = ...) -> None: ...

class ListTypesRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ListTypesResponse(_message.Message):
    __slots__ = ("declaration_json",)
    DECLARATION_JSON_FIELD_NUMBER: _ClassVar[int]
    declaration_json: str
    def __init__(self, declaration_json: _Optional[str] = ...) -> None: ...

class DesignateSessionRequest(_message.Message):
    __slots__ = ("session_id",)
    SESSION_ID_FIELD_NUMBER: _ClassVar[int]
    session_id: str
    def __init__(self, session_id: _Optional[str] = ...) -> None: ...

class DesignateSessionResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...

class SubmitRevocationRequest(_message.Message):
    __slots__ = ("revocation",)
    REVOCATION_FIELD_NUMBER: _ClassVar[int]
    revocation: str
    def __init__(self, revocation: _Optional[str] = ...) -> None: ...

class SubmitRevocationResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...
