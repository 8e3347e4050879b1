"""The conversion of a call's arguments for Cedar. A value that Cedar cannot represent exactly is denied."""

import re
from collections.abc import Collection, Iterator, Mapping
from decimal import Decimal
from typing import Any

import msgspec

from attestation.encoding.canonical import MAX_INTEGER, JsonObject
from attestation.errors import Denied
from attestation.records.aps.catalogue import Tool, cedar_type
from attestation.records.aps.claims import Spend
from attestation.rules.aps import normal_forms
from attestation.rules.deny_codes import DenyCode

MAX_TEXT, MAX_ITEMS = 1024, 64
# This bounds the time that Cedar takes to read a call. It has room for one full list of ASCII strings.
MAX_BYTES = 96 << 10
# A Cedar decimal is a 64-bit number with four decimal places.
PLACES, MAX_DECIMAL = Decimal("0.0001"), 10**14

WANTED = {
    "string": f"a string of at most {MAX_TEXT} characters",
    "strings": f"a list of at most {MAX_ITEMS} strings, each of at most {MAX_TEXT} characters",
    "integer": "a whole number below 2^53 in size",
    "decimal": "a number below 10^14 with at most four decimal places",
    "boolean": "true or false",
}


def policy_inputs(tool: Tool, arguments: JsonObject) -> JsonObject:
    """
    Returns the declared arguments in Cedar's form, or raises `Denied`.

    The deny reason is logged, so it never contains a value or the name of an undeclared argument.
    """
    found, given = {}, dict(_values(tool.inputs, arguments, ""))
    for name, declared in tool.inputs.items():
        kind, value = cedar_type(declared), given.get(name)
        if value is None and declared.endswith("?"):
            continue
        if (converted := _convert(kind, value)) is None:
            raise Denied(
                DenyCode.APS_ARGUMENTS_INVALID,
                f"the argument {name} must be {'present, and ' * (name not in given)}{WANTED[kind]}",
            )
        found[name] = _normalised(name, declared, converted)
    if len(msgspec.json.encode(found)) > MAX_BYTES:
        reason = f"the arguments that the policy reads may have {MAX_BYTES >> 10} KiB in total"
        raise Denied(DenyCode.APS_ARGUMENTS_INVALID, reason)
    return found


def check_normalised(tool: Tool, recorded: JsonObject) -> None:
    """Checks that each path, URL and e-mail address that Cedar saw is in its normal form. Raises `Denied`."""
    for name, declared in tool.inputs.items():
        if name not in recorded or _base(declared) not in normal_forms.BY_TYPE:
            continue
        value = _convert(cedar_type(declared), recorded[name])
        if value is None or _normalised(name, declared, value) != value:
            raise Denied(DenyCode.APS_ARGUMENTS_INVALID, f"the argument {name} is not in its normal form")


def relevant(declared: Collection[str], arguments: JsonObject) -> JsonObject:
    """Returns arguments of bounded size for which `policy_inputs` gives the same result."""
    members = _members(declared)
    found: JsonObject = dict.fromkeys(_other_spellings(members, arguments).values())
    for name in arguments.keys() & members:
        value = arguments[name]
        if members[name] and isinstance(value, dict):
            found[name] = relevant(members[name], value)
        elif members[name]:
            # Any value but null is denied in place of an object, so a small one will do.
            found[name] = None if value is None else True
        else:
            # No input type accepts an object.
            fits = value is None or any(_convert(kind, value) is not None for kind in WANTED)
            found[name] = value if fits else {}
    return found


def spend_of(tool: Tool, inputs: JsonObject) -> Spend | None:
    if (rule := tool.spend) is None:
        return None
    asked = inputs.get(rule.argument) if rule.argument else 0
    if type(asked) is not int or not 0 <= asked < 2**53 - rule.fixed:
        raise Denied(DenyCode.APS_ARGUMENTS_INVALID, f"the argument {rule.argument} is negative or too large")
    return Spend(rule.unit, str(rule.fixed + asked))


def least_spend(tool: Tool) -> Spend | None:
    return Spend(tool.spend.unit, str(tool.spend.fixed)) if tool.spend else None


def _values(declared: Collection[str], arguments: JsonObject, prefix: str) -> Iterator[tuple[str, Any]]:
    """Yields the declared arguments that are present, by their whole names. Raises `Denied`."""
    members = _members(declared)
    # Some JSON readers ignore case, and would act on a value that the policy never saw.
    for name in sorted(_other_spellings(members, arguments)):
        raise Denied(DenyCode.APS_ARGUMENTS_INVALID, f"an argument is another spelling of {prefix}{name}")
    for name in (each for each in members if each in arguments):
        if not members[name]:
            yield prefix + name, arguments[name]
        elif isinstance(arguments[name], dict):
            yield from _values(members[name], arguments[name], f"{prefix}{name}.")
        elif arguments[name] is not None:
            # Some servers parse a string as the object that they expect.
            raise Denied(DenyCode.APS_ARGUMENTS_INVALID, f"the argument {prefix}{name} must be an object")


def _members(declared: Collection[str]) -> dict[str, list[str]]:
    """Maps the first part of each name to the names that are nested in it."""
    found: dict[str, list[str]] = {}
    for first, _, rest in (name.partition(".") for name in declared):
        found.setdefault(first, []).extend([rest] if rest else [])
    return found


def _other_spellings(members: Mapping[str, list[str]], arguments: JsonObject) -> dict[str, str]:
    """Maps each member to an undeclared argument that a server might take for it, or for a part of it."""
    by_spelling, found = {folded(name): name for name in members}, {}
    for other in (each for each in arguments if each not in members):
        first, *rest = re.split(r"[.\[]", other, maxsplit=1)
        if (name := by_spelling.get(folded(first))) and (members[name] or not rest):
            found[name] = other
    return found


def _base(declared: str) -> str:
    return declared.removesuffix("?").removesuffix("s")


def _normalised(name: str, declared: str, value: Any) -> Any:
    if (normal := normal_forms.BY_TYPE.get(_base(declared))) is None:
        return value
    try:
        found = [normal(each) for each in (value if isinstance(value, list) else [value])]
        if any(len(each) > MAX_TEXT for each in found):
            raise normal_forms.Ambiguous("it is too long")
    except normal_forms.Ambiguous as error:
        reason = f"the argument {name} must be an unambiguous {_base(declared)}, but {error}"
        raise Denied(DenyCode.APS_ARGUMENTS_INVALID, reason) from error
    return found if isinstance(value, list) else found[0]


def folded(name: str) -> str:
    """Returns the form in which two spellings of an argument's name are equal."""
    return name.casefold().replace("_", "").replace("-", "")


def _convert(kind: str, value: Any) -> Any:
    match kind, value:
        case ("boolean", bool()) | ("string", str()) if kind == "boolean" or len(value) <= MAX_TEXT:
            return value
        case "strings", list() if len(value) <= MAX_ITEMS:
            return value if all(_convert("string", each) is not None for each in value) else None
        case _, bool():
            return None
        case "integer", int() if abs(value) <= MAX_INTEGER:
            return value
        case "decimal", int() | float() if abs(value) < MAX_DECIMAL:
            digits = (exact := Decimal(repr(value))).quantize(PLACES)
            return {"__extn": {"fn": "decimal", "arg": str(digits)}} if digits == exact else None
    return None
