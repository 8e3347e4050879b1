"""A tool's entry in the catalogue of the signed policy bundle."""

import math
import re
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from attestation.encoding import canonical
from attestation.encoding.canonical import MAX_INTEGER, JsonObject, matching
from attestation.encoding.digests import HexDigest, sha256_hex
from attestation.encoding.ids import Name
from attestation.records.aps.delegation import Reversibility, ScopeName
from attestation.records.aps.standing import Score

# The members of an MCP tool definition that its pinned hash covers. Agents see only these.
PINNED = ("name", "title", "description", "inputSchema", "outputSchema", "annotations")

ToolName = Annotated[str, matching(r"^[A-Za-z0-9_.-]{1,128}\Z", "1 to 128 letters, digits, _, . and -")]
UpstreamName = Annotated[str, matching(r"^[a-z0-9_-]{1,32}\Z", "1 to 32 of a-z, 0-9, _ and -")]
# Dots lead to a member of an argument that is an object.
INPUT_NAME = r"[A-Za-z][A-Za-z0-9_-]{0,63}(\.[A-Za-z][A-Za-z0-9_-]{0,63}){0,3}"
InputName = Annotated[
    str,
    matching(rf"^{INPUT_NAME}\Z", "a letter, then letters, digits, _ and -, with dots between nested names"),
]
# A trailing question mark means that the argument may be absent or null.
InputType = Annotated[
    str,
    matching(
        r"^((string|path|url|email)s?|integer|decimal|boolean)\??\Z",
        "string, path, url, email, a list of those such as strings, integer, decimal or boolean, "
        "with ? if it is optional",
    ),
]


def cedar_type(declared: str) -> str:
    """Returns an input's type as Cedar has it: string, strings, integer, decimal or boolean."""
    return re.sub("^(path|url|email)", "string", declared.removesuffix("?"))


class SpendRule(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The cost of a call, which is `fixed` plus the value of the argument that `argument` specifies."""

    unit: Name
    fixed: Annotated[int, Meta(ge=0, le=MAX_INTEGER)] = 0
    argument: InputName | None = None
    # Use "settle" for a tool that can report an error after the money has been spent.
    on_error: Literal["release", "settle"] = "release"

    def __post_init__(self) -> None:
        if not (self.fixed or self.argument):
            raise ValueError("a spend rule needs fixed or argument")


class Performs(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The transition that a call performs, on the object that one of its arguments identifies."""

    action: Name
    argument: InputName
    # The unique Zone A field whose value the argument has. Without it, the argument is the object's id.
    field: Name | None = None
    # Use "release" only for a tool that never reports an error after it has had its effect.
    on_error: Literal["ask", "release"] = "ask"

    def __post_init__(self) -> None:
        if self.action.startswith("soos:"):
            raise ValueError("a tool can perform only one of a type's own transitions")


class Tool(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    upstream: UpstreamName
    definition_sha256: HexDigest
    scopes: Annotated[tuple[ScopeName, ...], Meta(min_length=1, max_length=16)]
    reversibility: Reversibility
    # The upstream's name for the tool, if it differs from the name that agents see.
    upstream_name: Name | None = None
    spend: SpendRule | None = None
    labels: tuple[Name, ...] = ()
    # The arguments that are passed to Cedar, and are therefore recorded in the log.
    inputs: Annotated[dict[InputName, InputType], Meta(max_length=32)] = {}
    min_reputation: Score = 0
    timeout_seconds: Annotated[int, Meta(ge=1, le=3600)] = 60
    # How long the kernel keeps each call's whole arguments and its result, encrypted, for auditors.
    retention_days: Annotated[int, Meta(ge=1, le=36_500)] | None = None
    performs: Performs | None = None

    def __post_init__(self) -> None:
        if len(set(self.scopes)) < len(self.scopes):
            raise ValueError("a scope is listed twice")
        for name in self.inputs:
            if any(other.startswith(f"{name}.") for other in self.inputs):
                raise ValueError(f"{name} is an input itself, so it cannot contain other inputs")
        if self.spend and self.spend.argument and self.inputs.get(self.spend.argument) != "integer":
            raise ValueError(f'the spend\'s argument needs {self.spend.argument} = "integer" under inputs')
        if self.performs:
            name, kinds = (
                self.performs.argument,
                ("string", "integer") if self.performs.field else ("string",),
            )
            if self.inputs.get(name) not in kinds:
                raise ValueError(
                    f'the argument that identifies the object needs {name} = "string" under inputs'
                )

    @property
    def errors_need_a_human(self) -> bool:
        """Returns whether an error leaves it open if the call has performed its transition."""
        settles = self.spend is not None and self.spend.on_error == "settle"
        return self.performs is not None and (settles or self.performs.on_error == "ask")

    def kept_until(self, decided_at: datetime) -> datetime | None:
        days = self.retention_days
        return decided_at.replace(microsecond=0) + timedelta(days) if days else None

    @property
    def input_types(self) -> dict[str, str]:
        return {name: cedar_type(declared) for name, declared in self.inputs.items()}

    @property
    def hash(self) -> str:
        return sha256_hex(canonical.encode(self))


class HeldCalls(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """What happens while a tool call is held for a human."""

    # A change applies only to calls that are held afterwards.
    freeze_object: bool = True
    # This matters only without a freeze, since a frozen object has one held call at most.
    max_per_delegation: Annotated[int, Meta(ge=1, le=100)] = 10


def performers_of(tools: Mapping[str, Tool], action: str) -> dict[str, Tool]:
    """Returns the tools that perform a transition."""
    return {name: each for name, each in tools.items() if each.performs and each.performs.action == action}


def digest_of(fields: JsonObject) -> str:
    """Returns the hash of a tool's definition or result."""
    return sha256_hex(canonical.encode(exact(fields)))


def exact(value: Any) -> Any:
    """Replaces numbers that RFC 8785 cannot encode, which an upstream may send, with their string form."""
    if isinstance(value, dict):
        return {name: exact(each) for name, each in value.items()}
    if isinstance(value, list):
        return [exact(each) for each in value]
    inexact = (
        abs(value) > MAX_INTEGER
        if isinstance(value, int)
        else isinstance(value, float) and not math.isfinite(value)
    )
    return str(value) if inexact else value
