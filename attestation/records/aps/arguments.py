"""The hash of a tool call's arguments, which its intent signs."""

import secrets
from typing import Any

from attestation.encoding import canonical
from attestation.encoding.canonical import MAX_DEPTH, MAX_INTEGER, JsonObject
from attestation.encoding.digests import sha256_hex
from attestation.errors import Malformed

MAX_DIGITS = 1000
_TOO_LARGE = 10**MAX_DIGITS


def arguments_sha256(arguments: JsonObject) -> str:
    return sha256_hex(encode_arguments(arguments))


def encode_arguments(arguments: JsonObject) -> bytes:
    """
    Returns the arguments' canonical JSON, or raises `Malformed`.

    RFC 8785 has no form for an integer beyond 2^53, so such an integer is written with all of its digits.
    """
    # The encoder gets each such integer as a string with a mark that no argument can contain.
    mark = secrets.token_hex(8)
    encoded = canonical.encode(_marked(arguments, mark, MAX_DEPTH))
    first, *marked = encoded.split(b'"%b' % mark.encode())
    return first + b"".join(each.replace(b'"', b"", 1) for each in marked)


def _marked(value: Any, mark: str, depth: int) -> Any:
    if isinstance(value, int) and abs(value) > MAX_INTEGER:
        if abs(value) >= _TOO_LARGE:
            raise Malformed(f"an integer in the arguments has more than {MAX_DIGITS} digits")
        return f"{mark}{value:d}"
    if not isinstance(value, dict | list | tuple):
        return value
    if depth == 0:
        raise Malformed(f"the arguments nest deeper than {MAX_DEPTH} levels")
    if isinstance(value, dict):
        return {name: _marked(each, mark, depth - 1) for name, each in value.items()}
    return [_marked(each, mark, depth - 1) for each in value]
