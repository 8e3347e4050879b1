"""Strict JSON in, RFC 8785 out, and typed records in between."""

import json
import math
import re
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec
import rfc8785

from attestation.errors import Malformed

T = TypeVar("T")
JsonObject = dict[str, Any]

MAX_DEPTH = 32
MAX_INTEGER = 2**53 - 1
# From here on RFC 8785 writes an exponent. Below it, a large float would come back as an inexact integer.
EXPONENT_FORM = 1e21
_DESCRIBED_PATTERN = re.compile(r"`str` matching regex '\(\?#([^)]*)\)[^']*'")


def parse(data: bytes | str, what: str) -> Any:
    """Refuses all that two parsers might read differently."""
    try:
        text = data.decode() if isinstance(data, bytes) else data
        value = json.loads(text, object_pairs_hook=_without_duplicates)
        _check(value, MAX_DEPTH)
    except RecursionError as error:
        raise Malformed(f"{what} nests deeper than {MAX_DEPTH} levels") from error
    except ValueError as error:
        raise Malformed(f"{what} is not acceptable JSON: {error}") from error
    return value


def parse_object(data: bytes | str, what: str) -> JsonObject:
    value = parse(data, what)
    if not isinstance(value, dict):
        raise Malformed(f"{what} is not a JSON object")
    return value


def matching(pattern: str, in_words: str) -> msgspec.Meta:
    """The words travel as a comment in the pattern, and an error shows them in its place."""
    return msgspec.Meta(pattern=f"(?#{in_words}){pattern}")


def convert(value: object, shape: type[T], what: str, hook: Callable[[type, Any], Any] | None = None) -> T:
    try:
        return msgspec.convert(value, shape, dec_hook=hook)
    except (msgspec.ValidationError, UnicodeError) as error:
        reason = _DESCRIBED_PATTERN.sub(r"\1", str(error))
        raise Malformed(f"{what}: {reason}") from error


def decode(data: bytes | str, shape: type[T], what: str) -> T:
    return convert(parse(data, what), shape, what)


def to_object(record: msgspec.Struct) -> JsonObject:
    fields: JsonObject = msgspec.to_builtins(record)
    return fields


def encode(value: object) -> bytes:
    try:
        return rfc8785.dumps(msgspec.to_builtins(value))
    except (rfc8785.CanonicalizationError, UnicodeError) as error:
        raise Malformed(f"the value has no canonical JSON form: {error}") from error


def _without_duplicates(pairs: list[tuple[str, Any]]) -> JsonObject:
    fields: JsonObject = {}
    for name, value in pairs:
        if name in fields:
            raise ValueError(f"the key {name!r} appears twice")
        fields[name] = value
    return fields


def _check(value: object, depth: int) -> None:
    if isinstance(value, str):
        value.encode()  # fails on a lone surrogate
    elif isinstance(value, float):
        if not math.isfinite(value) or MAX_INTEGER < abs(value) < EXPONENT_FORM:
            raise ValueError(f"the number {value} is not exact in every parser")
    elif isinstance(value, int):
        if abs(value) > MAX_INTEGER:
            raise ValueError("an integer is beyond 2^53")
    elif isinstance(value, dict | list):
        if depth == 0:
            raise RecursionError
        for item in (*value, *value.values()) if isinstance(value, dict) else value:
            _check(item, depth - 1)
