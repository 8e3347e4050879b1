import datetime

from google.protobuf import timestamp_pb2 as _timestamp_pb2
from appliance.wire import entry_pb2 as _entry_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class SignInRequest(_message.Message):
    __slots__ = ("code", "code_verifier", "salt", "public_key")
    CODE_FIELD_NUMBER: _ClassVar[int]
    CODE_VERIFIER_FIELD_NUMBER: _ClassVar[int]
    SALT_FIELD_NUMBER: _ClassVar[int]
    PUBLIC_KEY_FIELD_NUMBER: _ClassVar[int]
    code: str
    code_verifier: str
    salt: str
    public_key: str
    def __init__(self, code: _Optional[str] = ..., code_verifier: _Optional[str] = ..., salt: _Optional[str] = ..., public_key: _Optional[str] = ...) -> None: ...

class SignInResponse(_message.Message):
    __slots__ = ("party_id", "groups", "ends_at")
    PARTY_ID_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    ENDS_AT_FIELD_NUMBER: _ClassVar[int]
    party_id: str
    groups: _containers.RepeatedScalarFieldContainer[str]
    ends_at: _timestamp_pb2.Timestamp
    def __init__(self, party_id: _Optional[str] = ..., groups: _Optional[_Iterable[str]] = ..., ends_at: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ...) -> None: ...

class SignOutRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class SignOutResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...

class GetDisplayNamesRequest(_message.Message):
    __slots__ = ("party_ids",)
    PARTY_IDS_FIELD_NUMBER: _ClassVar[int]
    party_ids: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, party_ids: _Optional[_Iterable[str]] = ...) -> None: ...

class GetDisplayNamesResponse(_message.Message):
    __slots__ = ("names",)
    class NamesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    NAMES_FIELD_NUMBER: _ClassVar[int]
    names: _containers.ScalarMap[str, str]
    def __init__(self, names: _Optional[_Mapping[str, str]] = ...) -> None: ...

class SetSignInProviderRequest(_message.Message):
    __slots__ = ("provider_json", "client_secret", "salt")
    PROVIDER_JSON_FIELD_NUMBER: _ClassVar[int]
    CLIENT_SECRET_FIELD_NUMBER: _ClassVar[int]
    SALT_FIELD_NUMBER: _ClassVar[int]
    provider_json: str
    client_secret: str
    salt: bytes
    def __init__(self, provider_json: _Optional[str] = ..., client_secret: _Optional[str] = ..., salt: _Optional[bytes] = ...) -> None: ...

class SetSignInProviderResponse(_message.Message):
    __slots__ = ("entry", "redirect_uri", "unlinked_humans")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    REDIRECT_URI_FIELD_NUMBER: _ClassVar[int]
    UNLINKED_HUMANS_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    redirect_uri: str
    unlinked_humans: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., redirect_uri: _Optional[str] = ..., unlinked_humans: _Optional[_Iterable[str]] = ...) -> None: ...

class ListPeopleRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ListPeopleResponse(_message.Message):
    __slots__ = ("party_id", "subject", "name", "email", "groups", "ends_at", "revoked")
    PARTY_ID_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    EMAIL_FIELD_NUMBER: _ClassVar[int]
    GROUPS_FIELD_NUMBER: _ClassVar[int]
    ENDS_AT_FIELD_NUMBER: _ClassVar[int]
    REVOKED_FIELD_NUMBER: _ClassVar[int]
    party_id: str
    subject: str
    name: str
    email: str
    groups: _containers.RepeatedScalarFieldContainer[str]
    ends_at: _timestamp_pb2.Timestamp
    revoked: bool
    def __init__(self, party_id: _Optional[str] = ..., subject: _Optional[str] = ..., name: _Optional[str] = ..., email: _Optional[str] = ..., groups: _Optional[_Iterable[str]] = ..., ends_at: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., revoked: _Optional[bool] = ...) -> None: ...

class LinkPersonRequest(_message.Message):
    __slots__ = ("subject", "party_id", "salt", "no_account")
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    PARTY_ID_FIELD_NUMBER: _ClassVar[int]
    SALT_FIELD_NUMBER: _ClassVar[int]
    NO_ACCOUNT_FIELD_NUMBER: _ClassVar[int]
    subject: str
    party_id: str
    salt: bytes
    no_account: bool
    def __init__(self, subject: _Optional[str] = ..., party_id: _Optional[str] = ..., salt: _Optional[bytes] = ..., no_account: _Optional[bool] = ...) -> None: ...

class LinkPersonResponse(_message.Message):
    __slots__ = ("entry", "pseudonym")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    PSEUDONYM_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    pseudonym: str
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., pseudonym: _Optional[str] = ...) -> None: ...

class EndSignInsRequest(_message.Message):
    __slots__ = ("party_id", "erase")
    PARTY_ID_FIELD_NUMBER: _ClassVar[int]
    ERASE_FIELD_NUMBER: _ClassVar[int]
    party_id: str
    erase: bool
    def __init__(self, party_id: _Optional[str] = ..., erase: _Optional[bool] = ...) -> None: ...

class EndSignInsResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ...) -> None: ...
