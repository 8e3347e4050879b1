"""A new tool's entry in the catalogue, derived from a definition that may have any content."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import chain, count
from typing import Any

from msgspec import Struct

from appliance.authoring.toml_edits import key, literal
from appliance.authoring.tools.starter import SCOPE
from attestation.encoding.canonical import JsonObject
from attestation.records.aps.catalogue import INPUT_NAME, Tool, cedar_type
from attestation.rules.aps.inputs import MAX_TEXT, folded

MAX_INPUTS, MAX_NAME = 32, 128
INPUT_TYPES = {"string": "string", "integer": "integer", "number": "decimal", "boolean": "boolean"}
# A string with such a name says what a call acts on. Other strings may be long, personal or secret.
TARGET = re.compile(
    r"(.*_)?(path|directory|dir|folder|filename|file_name|destination|"
    r"(repo|repository|branch|table|database|bucket)(_name)?)"
)
HEADING = """\
# The tools of the server {upstream}. A policy can test a tool's `inputs`, and the log keeps them for ever.
# If an input is always an absolute path, change its "string" to "path". See docs/tools.md#inputs.
"""


class Offered(Struct, frozen=True):
    """A tool as its upstream lists it."""

    name: str
    definition_sha256: str
    definition: JsonObject

    @property
    def read_only(self) -> bool:
        return _object(self.definition.get("annotations")).get("readOnlyHint") is True


def name_for(tool: str, upstream: str, taken: Collection[str]) -> str:
    """Returns a name that the catalogue accepts and that is not taken, as close to `tool` as possible."""
    plain = re.sub("[^A-Za-z0-9_.-]", "_", tool)[:MAX_NAME]
    prefixed = f"{upstream}_{plain}"
    numbered = (f"{prefixed[: MAX_NAME - 8]}_{number}" for number in count(2))
    return next(each for each in chain((plain, prefixed[:MAX_NAME]), numbered) if each not in taken)


def entry(name: str, upstream: str, tool: Offered) -> str:
    """Returns the TOML table of a tool. A comment lists the further inputs that it could declare."""
    possible = possible_inputs(tool)
    useful = [each for each in possible if _is_useful(each, possible[each], tool)][:MAX_INPUTS]
    others = [each for each in possible if each not in useful][:MAX_INPUTS]

    def listed(names: list[str]) -> str:
        return ", ".join(f"{each} = {literal(possible[each])}" for each in names)

    lines = (
        f"[tools.{key(name)}]",
        f"upstream = {literal(upstream)}",
        name != tool.name and f"upstream_name = {literal(tool.name)}",
        f"definition_sha256 = {literal(tool.definition_sha256)}",
        f"scopes = {literal([f'{SCOPE}:{upstream}'])}",
        f"reversibility = {literal('tentative' if tool.read_only else 'irreversible')}",
        f"inputs = {{ {listed(useful)} }}" if useful else "inputs = {}",
        others and f"# Not declared: {listed(others)}",
    )
    return "".join(f"{line}\n" for line in lines if line)


def possible_inputs(tool: Offered) -> dict[str, str]:
    """Returns the type of each top-level argument that can be an input."""
    arguments, required = _arguments(tool), _object(tool.definition.get("inputSchema")).get("required")
    # The kernel denies an argument whose name is another spelling of an input's name.
    spellings, found = Counter(map(folded, arguments)), {}
    for name, schema in arguments.items():
        kinds = set(_kinds(schema))
        optional = "null" in kinds or not isinstance(required, list) or name not in required
        if len(kinds := kinds - {"null"}) != 1 or "" in kinds or spellings[folded(name)] > 1:
            continue
        if "." not in name and re.fullmatch(INPUT_NAME, name):
            found[name] = kinds.pop() + "?" * optional
    return found


def unfit_inputs(declared: Tool, tool: Offered) -> Iterator[str]:
    """Describes each of an entry's inputs that the tool's new definition no longer seems to have."""
    possible = possible_inputs(tool)
    for name, kind in declared.inputs.items():
        if name.partition(".")[0] not in _arguments(tool):
            yield f"it has no argument {name}, which its entry declares as an input"
        elif name in possible and cedar_type(possible[name]) != cedar_type(kind):
            yield f"its argument {name} has the type {possible[name]}, but its entry declares {kind}"


def _is_useful(name: str, kind: str, tool: Offered) -> bool:
    """Returns whether an input is worth logging permanently, and is unlikely to deny a valid call."""
    arguments = _arguments(tool)
    if cedar_type(kind) != "string":
        return cedar_type(kind) == "boolean"
    if isinstance(choices := _object(arguments[name]).get("enum"), list):
        return all(len(str(each)) <= MAX_TEXT for each in choices)
    words = re.sub("(?<=[a-z0-9])(?=[A-Z])|-", "_", name).lower()
    # Without a destination, a source is as likely to be a program's text.
    return bool(TARGET.fullmatch(words)) or (words == "source" and "destination" in arguments)


def _kinds(schema: Any, depth: int = 2) -> Iterator[str]:
    """Yields the input type of each kind of value that a schema allows, or "" if there is none for it."""
    fields = _object(schema)
    options, types = fields.get("anyOf") or fields.get("oneOf"), fields.get("type")
    if types is None and isinstance(options, list) and depth:
        yield from (kind for each in options for kind in _kinds(each, depth - 1))
        return
    for each in map(str, types if isinstance(types, list) else [types]):
        if each == "array" and _object(fields.get("items")).get("type") == "string":
            yield "strings"
        else:
            yield each if each == "null" else INPUT_TYPES.get(each, "")


def _arguments(tool: Offered) -> JsonObject:
    return _object(_object(tool.definition.get("inputSchema")).get("properties"))


def _object(value: Any) -> JsonObject:
    return value if isinstance(value, dict) else {}
