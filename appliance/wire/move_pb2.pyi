from appliance.wire import entry_pb2 as _entry_pb2
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class MoveObjectRequest(_message.Message):
    __slots__ = ("so_id", "peer_kia")
    SO_ID_FIELD_NUMBER: _ClassVar[int]
    PEER_KIA_FIELD_NUMBER: _ClassVar[int]
    so_id: str
    peer_kia: str
    def __init__(self, so_id: _Optional[str] = ..., peer_kia: _Optional[str] = ...) -> None: ...

class MoveObjectResponse(_message.Message):
    __slots__ = ("entry", "transition_id")
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    TRANSITION_ID_FIELD_NUMBER: _ClassVar[int]
    entry: _entry_pb2.EntryRef
    transition_id: str
    def __init__(self, entry: _Optional[_Union[_entry_pb2.EntryRef, _Mapping]] = ..., transition_id: _Optional[str] = ...) -> None: ...

class LocateObjectRequest(_message.Message):
    __slots__ = ("so_id",)
    SO_ID_FIELD_NUMBER: _ClassVar[int]
    so_id: str
    def __init__(self, so_id: _Optional[str] = ...) -> None: ...

class LocateObjectResponse(_message.Message):
    __slots__ = ("peer_kia", "grpc", "frozen")
    PEER_KIA_FIELD_NUMBER: _ClassVar[int]
    GRPC_FIELD_NUMBER: _ClassVar[int]
    FROZEN_FIELD_NUMBER: _ClassVar[int]
    peer_kia: str
    grpc: str
    frozen: bool
    def __init__(self, peer_kia: _Optional[str] = ..., grpc: _Optional[str] = ..., frozen: _Optional[bool] = ...) -> None: ...

class CheckMoveRequest(_message.Message):
    __slots__ = ("needs_json",)
    NEEDS_JSON_FIELD_NUMBER: _ClassVar[int]
    needs_json: str
    def __init__(self, needs_json: _Optional[str] = ...) -> None: ...

class CheckMoveResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ReceiveObjectRequest(_message.Message):
    __slots__ = ("transition_id",)
    TRANSITION_ID_FIELD_NUMBER: _ClassVar[int]
    transition_id: str
    def __init__(self, transition_id: _Optional[str] = ...) -> None: ...

class ReceiveObjectResponse(_message.Message):
    __slots__ = ("transitioned_json", "refusal")
    TRANSITIONED_JSON_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    transitioned_json: str
    refusal: str
    def __init__(self, transitioned_json: _Optional[str] = ..., refusal: _Optional[str] = ...) -> None: ...

class FetchDossierRequest(_message.Message):
    __slots__ = ("transition_id",)
    TRANSITION_ID_FIELD_NUMBER: _ClassVar[int]
    transition_id: str
    def __init__(self, transition_id: _Optional[str] = ...) -> None: ...

class FetchDossierResponse(_message.Message):
    __slots__ = ("deed_json", "dossier_json", "outgoing_json")
    DEED_JSON_FIELD_NUMBER: _ClassVar[int]
    DOSSIER_JSON_FIELD_NUMBER: _ClassVar[int]
    OUTGOING_JSON_FIELD_NUMBER: _ClassVar[int]
    deed_json: str
    dossier_json: str
    outgoing_json: str
    def __init__(self, deed_json: _Optional[str] = ..., dossier_json: _Optional[str] = ..., outgoing_json: _Optional[str] = ...) -> None: ...

class FetchContentRequest(_message.Message):
    __slots__ = ("transition_id", "attachment_id")
    TRANSITION_ID_FIELD_NUMBER: _ClassVar[int]
    ATTACHMENT_ID_FIELD_NUMBER: _ClassVar[int]
    transition_id: str
    attachment_id: str
    def __init__(self, transition_id: _Optional[str] = ..., attachment_id: _Optional[str] = ...) -> None: ...

class FetchContentResponse(_message.Message):
    __slots__ = ("chunk",)
    CHUNK_FIELD_NUMBER: _ClassVar[int]
    chunk: bytes
    def __init__(self, chunk: _Optional[bytes] = ...) -> None: ...
