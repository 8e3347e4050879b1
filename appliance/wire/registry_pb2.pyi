import datetime

from google.protobuf import timestamp_pb2 as _timestamp_pb2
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
    __slots__ = ("party_id", "key_fingerprint", "roles", "authorities", "other_keys")
    PARTY_ID_FIELD_NUMBER: _ClassVar[int]
    KEY_FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    ROLES_FIELD_NUMBER: _ClassVar[int]
    AUTHORITIES_FIELD_NUMBER: _ClassVar[int]
    OTHER_KEYS_FIELD_NUMBER: _ClassVar[int]
    party_id: str
    key_fingerprint: str
    roles: _containers.RepeatedScalarFieldContainer[Role]
    authorities: _containers.RepeatedCompositeFieldContainer[TypeAuthorities]
    other_keys: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, party_id: _Optional[str] = ..., key_fingerprint: _Optional[str] = ..., roles: _Optional[_Iterable[_Union[Role, str]]] = ..., authorities: _Optional[_Iterable[_Union[TypeAuthorities, _Mapping]]] = ..., other_keys: _Optional[_Iterable[str]] = ...) -> None: ...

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

class ListPartiesRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ListPartiesResponse(_message.Message):
    __slots__ = ("party_id", "roles", "agent_class", "status", "keys", "groups", "paused")
    PARTY_ID_FIELD_NUMBER: _ClassVar[int]
    ROLES_FIELD_NUMBER: _ClassVar[int]
    AGENT_CLASS_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    PAUSED_FIELD_NUMBER: _ClassVar[int]
    party_id: str
    roles: _containers.RepeatedScalarFieldContainer[Role]
    agent_class: int
    status: str
    keys: _containers.RepeatedCompositeFieldContainer[PartyKey]
    groups: _containers.RepeatedScalarFieldContainer[str]
    paused: bool
    def __init__(self, party_id: _Optional[str] = ..., roles: _Optional[_Iterable[_Union[Role, str]]] = ..., agent_class: _Optional[int] = ..., status: _Optional[str] = ..., keys: _Optional[_Iterable[_Union[PartyKey, _Mapping]]] = ..., groups: _Optional[_Iterable[str]] = ..., paused: _Optional[bool] = ...) -> None: ...

class PartyKey(_message.Message):
    __slots__ = ("fingerprint", "label", "origin", "added_at", "removed_at")
    FINGERPRINT_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    ORIGIN_FIELD_NUMBER: _ClassVar[int]
    ADDED_AT_FIELD_NUMBER: _ClassVar[int]
    REMOVED_AT_FIELD_NUMBER: _ClassVar[int]
    fingerprint: str
    label: str
    origin: str
    added_at: _timestamp_pb2.Timestamp
    removed_at: _timestamp_pb2.Timestamp
    def __init__(self, fingerprint: _Optional[str] = ..., label: _Optional[str] = ..., origin: _Optional[str] = ..., added_at: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., removed_at: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ...) -> None: ...

class AddPartyKeyRequest(_message.Message):
    __slots__ = ("signed_request", "signed_approval", "signed_removal")
    SIGNED_REQUEST_FIELD_NUMBER: _ClassVar[int]
    SIGNED_APPROVAL_FIELD_NUMBER: _ClassVar[int]
    SIGNED_REMOVAL_FIELD_NUMBER: _ClassVar[int]
    signed_request: str
    signed_approval: str
    signed_removal: str
    def __init__(self, signed_request: _Optional[str] = ..., signed_approval: _Optional[str] = ..., signed_removal: _Optional[str] = ...) -> None: ...

class AddPartyKeyResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...

class RemovePartyKeyRequest(_message.Message):
    __slots__ = ("signed_removal",)
    SIGNED_REMOVAL_FIELD_NUMBER: _ClassVar[int]
    signed_removal: str
    def __init__(self, signed_removal: _Optional[str] = ...) -> None: ...

class RemovePartyKeyResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...

class ReplacePartyKeyRequest(_message.Message):
    __slots__ = ("signed_request", "operator_approval", "human_approval")
    SIGNED_REQUEST_FIELD_NUMBER: _ClassVar[int]
    OPERATOR_APPROVAL_FIELD_NUMBER: _ClassVar[int]
    HUMAN_APPROVAL_FIELD_NUMBER: _ClassVar[int]
    signed_request: str
    operator_approval: str
    human_approval: str
    def __init__(self, signed_request: _Optional[str] = ..., operator_approval: _Optional[str] = ..., human_approval: _Optional[str] = ...) -> None: ...

class ReplacePartyKeyResponse(_message.Message):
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
