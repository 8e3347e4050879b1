"""Suggests fixes for a document that does not match its schema."""

import difflib
import re
from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any

from msgspec import inspect

_UNKNOWN = re.compile(r"Object contains unknown field `(.{1,80}?)`(?: - at `\$(.*)`)?\Z", re.S)
_CHOICE = re.compile(r"Invalid enum value .* - at `\$(.*)`\Z", re.S)
_TAG = re.compile(r"Invalid value .* - at `\$(.*)\.(\w+)`\Z", re.S)
_MISSING = re.compile(r"Object missing required field `(\w+)`(?: - at `\$(.*)`)?\Z", re.S)
_QUOTED = re.compile(r"Expected `(?:int|float|bool)[^`]*`, got `str`")
_STEP = re.compile(r"\.([^.\[]+)|\[[^]]*\]")
MAX_LISTED = 12


def hint(message: str, shape: Any) -> str:
    """Returns a suggestion to append to msgspec's error message, or an empty string."""
    if found := _UNKNOWN.match(message):
        return _for_key(found[1], found[2] or "", shape)
    if found := _CHOICE.match(message):
        return _one_of([value for kind in _at(found[1], shape) for value in _values(kind)])
    if found := _TAG.match(message):
        return _for_tag(found[2], found[1], shape)
    if found := _MISSING.match(message):
        return _for_tag(found[1], found[2] or "", shape)
    if message.startswith("Expected `array`, got `str`"):
        return '; write it as a list, as in ["…"]'
    if message.startswith("Invalid ISO8601 duration"):
        return '; write it as in "PT10M", "PT24H" or "P30D"'
    return "; write it without quotes" if _QUOTED.match(message) else ""


def line_of(message: str, text: str) -> str:
    """Returns a suffix such as ` (line 7)` if the key in the error message occurs on exactly one line."""
    named = re.search(r"unknown field `(.+?)`", message) or re.search(r" at `\$[^`]*\.([\w-]+)`", message)
    if named is None:
        return ""
    key = re.escape(named[1])
    pattern = re.compile(rf"""(?:^|[{{,.\[])\s*["']?{key}["']?\s*[=:\]]""")
    lines = [number for number, line in enumerate(text.split("\n"), 1) if pattern.search(line)]
    return f" (line {lines[0]})" if len(lines) == 1 else ""


def _one_of(choices: list[object]) -> str:
    return f"; it must be one of {', '.join(map(str, choices))}" if 0 < len(choices) <= MAX_LISTED else ""


def _for_tag(key: str, path: str, shape: Any) -> str:
    """Lists the values of a key that chooses between several kinds of table."""
    structs = (kind for kind in _at(path, shape) if isinstance(kind, inspect.StructType))
    return _one_of([kind.tag for kind in structs if kind.tag_field == key])


def _for_key(key: str, path: str, shape: Any) -> str:
    known = sorted({field.encode_name for field in _fields(_at(path, shape))})
    tables = sorted({table for table, name in _keys(type_info(shape), "", ()) if name == key})
    if close := difflib.get_close_matches(key.lower().replace("-", "_"), known, 1, 0.75):
        return f"; did you mean `{close[0]}`?"
    if len(tables) == 1:
        return f"; it belongs in `{tables[0]}`" if tables[0] else "; it belongs at the top, above any table"
    return f"; the keys here are {', '.join(known)}" if 0 < len(known) <= MAX_LISTED else ""


@cache
def type_info(shape: Any) -> inspect.Type:
    return inspect.type_info(shape)


def _at(path: str, shape: Any) -> list[inspect.Type]:
    kinds = list(_plain(type_info(shape)))
    for step in _STEP.finditer(path):
        inner = (
            [field.type for field in _fields(kinds) if field.encode_name == step[1]]
            if step[1]
            else [item for kind in kinds if (item := _item(kind))]
        )
        kinds = [plain for each in inner for plain in _plain(each)]
    return kinds


def _keys(kind: inspect.Type, table: str, above: tuple[int, ...]) -> Iterator[tuple[str, str]]:
    """Yields the table path and the name of every key in the schema, at any depth."""
    for plain in (each for each in _plain(kind) if id(each) not in above):
        for field in _fields([plain]):
            yield table, field.encode_name
            yield from _keys(field.type, f"{table}.{field.encode_name}".lstrip("."), (*above, id(plain)))
        if item := _item(plain):
            yield from _keys(item, table, (*above, id(plain)))


def _plain(kind: inspect.Type) -> Iterator[inspect.Type]:
    if isinstance(kind, inspect.Metadata):
        yield from _plain(kind.type)
    elif isinstance(kind, inspect.UnionType):
        for each in kind.types:
            yield from _plain(each)
    else:
        yield kind


def _fields(kinds: Iterable[inspect.Type]) -> Iterator[inspect.Field]:
    return (field for kind in kinds if isinstance(kind, inspect.StructType) for field in kind.fields)


def _item(kind: inspect.Type) -> inspect.Type | None:
    return getattr(kind, "item_type", None) or getattr(kind, "value_type", None)


def _values(kind: inspect.Type) -> Iterable[object]:
    return kind.cls if isinstance(kind, inspect.EnumType) else getattr(kind, "values", ())
