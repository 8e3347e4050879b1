"""Reads a JWT's claims into a typed record, in the forms that RFC 7519 allows and other libraries write."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

from msgspec import inspect

from attestation.encoding import canonical, hints
from attestation.encoding.canonical import MAX_INTEGER, JsonObject
from attestation.errors import Malformed

T = TypeVar("T")

# A NumericDate may have a fraction. Rounding never lengthens the period in which a token is valid.
ROUNDING: dict[str, Callable[[float], int]] = {"iat": math.floor, "exp": math.floor, "nbf": math.ceil}


def read_claims(fields: JsonObject, shape: type[T], what: str) -> T:
    """Converts claims to `shape`. The kernel and the audit must both read a signed record this way."""
    with suppress(Malformed):
        return canonical.convert(fields, shape, what)
    return canonical.convert(_normalised(fields, hints.type_info(cast(Any, shape))), shape, what)


def _normalised(fields: JsonObject, shape: inspect.Type) -> JsonObject:
    if not isinstance(shape, inspect.StructType):
        return fields
    known = {field.encode_name: field for field in shape.fields}
    # Some libraries add `iat` to every token. It restricts nothing, so a record without one can ignore it.
    found = {name: value for name, value in fields.items() if name in known or name != "iat"}
    for name in known.keys() & found.keys():
        match found[name]:
            case None if not known[name].required:
                del found[name]
            case float(number) if abs(number) <= MAX_INTEGER and (name in ROUNDING or number.is_integer()):
                found[name] = ROUNDING.get(name, int)(number)
            case [str(audience)] if name == "aud":
                found[name] = audience
            case dict(inner):
                found[name] = _normalised(inner, known[name].type)
    return found
