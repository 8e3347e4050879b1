"""From bytes to a request, and from an error to its status."""

from typing import TypeVar

from google.protobuf.message import DecodeError, Message
from grpc import StatusCode

from appliance.wire.status import code_of
from attestation.errors import GecError, Malformed

M = TypeVar("M", bound=Message)

# Details travel in a header, and a client drops the whole reply if its headers are too large.
MAX_DETAIL = 600


def decode(kind: type[M], body: bytes) -> M:
    try:
        request = kind.FromString(body)
    except DecodeError as error:
        raise Malformed(f"the request is not a {kind.DESCRIPTOR.name}") from error
    # A field from a later release might restrict the request, so it is not skipped.
    size = request.ByteSize()
    request.DiscardUnknownFields()
    if request.ByteSize() != size:
        raise Malformed(f"the {kind.DESCRIPTOR.name} has a field that this kernel does not know")
    return request


def status_for(error: GecError) -> tuple[StatusCode, str]:
    return code_of(error), str(error)[:MAX_DETAIL]
