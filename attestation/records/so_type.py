"""An SO Type declaration (SOV §5.1)."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from attestation.encoding.canonical import matching
from attestation.encoding.ids import Name
from attestation.encoding.times import Time

TypeId = Annotated[
    str, matching(r"^(?a:[\w.-]+/[\w.-]+/[\w.-]+)\Z", "registry/name/version"), Meta(max_length=256)
]
# The pattern also keeps out the names that Cedar's JSON form gives a meaning to, such as __entity.
FieldName = Annotated[
    str, matching(r"^[A-Za-z][A-Za-z0-9_]{0,63}\Z", "a letter and then up to 63 letters, digits or _")
]
ZoneValue = str | int | bool


class Edge(Struct, frozen=True, forbid_unknown_fields=True):
    source: Name = field(name="from")
    target: Name = field(name="to")
    cedar_action: Name
    requires_hem: bool


class StateMachine(Struct, frozen=True, forbid_unknown_fields=True):
    states: tuple[Name, ...]
    initial_state: Name
    transitions: tuple[Edge, ...]


class ZoneField(Struct, frozen=True, forbid_unknown_fields=True):
    type: Literal["string", "integer", "boolean"]
    required: bool
    personal_data: bool


class SoType(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    so_type_id: TypeId
    so_type_name: str
    so_type_version: str
    state_machine: StateMachine
    zone_a_schema: dict[FieldName, ZoneField]
    cedar_policy_set_uri: Name
    attachment_types: tuple[Name, ...]
    registrant: str
    registered_at: Time
    accepts_thin_intents: bool = True

    @property
    def actions(self) -> list[str]:
        return sorted({edge.cedar_action for edge in self.state_machine.transitions})
