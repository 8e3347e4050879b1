"""A call's arguments. The kernel's process keeps large ones encoded, except the policy's inputs."""

from collections.abc import Collection
from dataclasses import dataclass

from pydantic_core import from_json, to_json

from appliance.gateway.workers import Body
from attestation.encoding import canonical
from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import sha256_hex
from attestation.errors import Malformed
from attestation.rules.aps import inputs


@dataclass(frozen=True)
class Arguments:
    # The canonical JSON, which the intent's hash covers and which the upstream receives.
    json: bytes
    sha256: str

    @classmethod
    def of(cls, given: JsonObject) -> "Arguments":
        encoded = canonical.encode(given)
        canonical.parse_object(encoded, "the arguments")
        return cls(encoded, sha256_hex(encoded))


def detach(request: Body) -> tuple[bytes, Arguments | Malformed | None]:
    """Returns a JSON-RPC request without its arguments, and the arguments or the reason to refuse them."""
    try:
        message = from_json(request)
    except ValueError as error:
        raise Malformed("the request is not JSON") from error
    found: Arguments | Malformed | None = None
    match message:
        case {"params": {"arguments": dict(given)} as params}:
            params["arguments"] = {}
            try:
                found = Arguments.of(given)
            except Malformed as error:
                found = error
    return to_json(message), found


def select(arguments: Body, declared: Collection[str]) -> JsonObject:
    return inputs.relevant(declared, canonical.parse_object(bytes(arguments), "the arguments"))
