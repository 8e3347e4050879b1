from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional

DESCRIPTOR: _descriptor.FileDescriptor

class ApplyRequest(_message.Message):
    __slots__ = ("nonce", "pin", "rotate", "promote", "shadow", "accept_missing_keys", "rehearse", "secrets", "recovery")
    class SecretsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: bytes
        def __init__(self, key: _Optional[str] = ..., value: _Optional[bytes] = ...) -> None: ...
    NONCE_FIELD_NUMBER: _ClassVar[int]
    PIN_FIELD_NUMBER: _ClassVar[int]
    ROTATE_FIELD_NUMBER: _ClassVar[int]
    PROMOTE_FIELD_NUMBER: _ClassVar[int]
    SHADOW_FIELD_NUMBER: _ClassVar[int]
    ACCEPT_MISSING_KEYS_FIELD_NUMBER: _ClassVar[int]
    REHEARSE_FIELD_NUMBER: _ClassVar[int]
    SECRETS_FIELD_NUMBER: _ClassVar[int]
    RECOVERY_FIELD_NUMBER: _ClassVar[int]
    nonce: bytes
    pin: str
    rotate: bool
    promote: bool
    shadow: bool
    accept_missing_keys: bool
    rehearse: bool
    secrets: _containers.ScalarMap[str, bytes]
    recovery: str
    def __init__(self, nonce: _Optional[bytes] = ..., pin: _Optional[str] = ..., rotate: _Optional[bool] = ..., promote: _Optional[bool] = ..., shadow: _Optional[bool] = ..., accept_missing_keys: _Optional[bool] = ..., rehearse: _Optional[bool] = ..., secrets: _Optional[_Mapping[str, bytes]] = ..., recovery: _Optional[str] = ...) -> None: ...

class ApplyResponse(_message.Message):
    __slots__ = ("application_json", "transparency_key")
    APPLICATION_JSON_FIELD_NUMBER: _ClassVar[int]
    TRANSPARENCY_KEY_FIELD_NUMBER: _ClassVar[int]
    application_json: str
    transparency_key: str
    def __init__(self, application_json: _Optional[str] = ..., transparency_key: _Optional[str] = ...) -> None: ...

class InstallRequest(_message.Message):
    __slots__ = ("certificate", "shadow_approval")
    CERTIFICATE_FIELD_NUMBER: _ClassVar[int]
    SHADOW_APPROVAL_FIELD_NUMBER: _ClassVar[int]
    certificate: str
    shadow_approval: str
    def __init__(self, certificate: _Optional[str] = ..., shadow_approval: _Optional[str] = ...) -> None: ...

class InstallResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class PrepareSuccessorRequest(_message.Message):
    __slots__ = ("certificate", "pin", "secrets")
    class SecretsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: bytes
        def __init__(self, key: _Optional[str] = ..., value: _Optional[bytes] = ...) -> None: ...
    CERTIFICATE_FIELD_NUMBER: _ClassVar[int]
    PIN_FIELD_NUMBER: _ClassVar[int]
    SECRETS_FIELD_NUMBER: _ClassVar[int]
    certificate: str
    pin: str
    secrets: _containers.ScalarMap[str, bytes]
    def __init__(self, certificate: _Optional[str] = ..., pin: _Optional[str] = ..., secrets: _Optional[_Mapping[str, bytes]] = ...) -> None: ...

class PrepareSuccessorResponse(_message.Message):
    __slots__ = ("destination_json", "old_key_label")
    DESTINATION_JSON_FIELD_NUMBER: _ClassVar[int]
    OLD_KEY_LABEL_FIELD_NUMBER: _ClassVar[int]
    destination_json: str
    old_key_label: str
    def __init__(self, destination_json: _Optional[str] = ..., old_key_label: _Optional[str] = ...) -> None: ...

class DeliverStateRequest(_message.Message):
    __slots__ = ("content_key", "chunk")
    CONTENT_KEY_FIELD_NUMBER: _ClassVar[int]
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    content_key: bytes
    chunk: bytes
    def __init__(self, content_key: _Optional[bytes] = ..., chunk: _Optional[bytes] = ...) -> None: ...

class DeliverStateResponse(_message.Message):
    __slots__ = ("recovery_request",)
    RECOVERY_REQUEST_FIELD_NUMBER: _ClassVar[int]
    recovery_request: str
    def __init__(self, recovery_request: _Optional[str] = ...) -> None: ...
