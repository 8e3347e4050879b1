"""An object type (SO Type) declaration (SOV §5.1). The fields with defaults are extensions to the draft."""

from datetime import timedelta
from typing import Annotated, Literal, get_args

from msgspec import Meta, Struct, field

from attestation.encoding.canonical import matching
from attestation.encoding.ids import Name
from attestation.encoding.times import Time
from attestation.records.governance.quorum import Quorum

TypeId = Annotated[
    str, matching(r"^(?a:[\w.-]+/[\w.-]+/[\w.-]+)\Z", "registry/name/version"), Meta(max_length=256)
]
# The pattern also excludes names that are reserved in Cedar's JSON format, such as __entity.
FieldName = Annotated[
    str, matching(r"^[A-Za-z][A-Za-z0-9_]{0,63}\Z", "a letter and then up to 63 letters, digits or _")
]
ZoneValue = str | int | bool
Phase = Literal[
    "ACTIVE", "OPERATIONALLY_COMPLETE", "ADMINISTRATIVELY_CLOSED", "ARCHIVED", "CRYPTOGRAPHICALLY_ERASED"
]
EdgeKind = Literal["operational", "administrative", "dispute"]
Exhaustion = Literal["SUSPEND", "TERMINATE"]

PHASES: tuple[Phase, ...] = get_args(Phase)
ACTIVE, COMPLETE, CLOSED, ARCHIVED, ERASED = PHASES
MAX_DAYS = 36_500


class Edge(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    source: Name = field(name="from")
    target: Name = field(name="to")
    cedar_action: Name
    requires_hem: bool
    # Agents take the operational edges, and humans the others.
    kind: EdgeKind = "operational"
    # The Zone A fields that this transition may change.
    writes: tuple[FieldName, ...] = ()
    # With `requires_hem`, the members of a group who must approve in place of the principal.
    approval: Quorum | None = None


class SubPhases(Struct, frozen=True, forbid_unknown_fields=True):
    """The sub-phases of a state. An object enters at the first of `names`, and `cedar_action` advances it."""

    names: Annotated[tuple[Name, ...], Meta(min_length=2)]
    cedar_action: Name


class Suspension(Struct, frozen=True, forbid_unknown_fields=True):
    """
    A state that no agent can move an object out of. A human's `resume_action` restores the previous state.
    """

    state: Name
    resume_action: Name


class StateMachine(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    states: tuple[Name, ...]
    initial_state: Name
    transitions: tuple[Edge, ...]
    # If this is unset, the terminal states are those with no outgoing action.
    terminal_states: tuple[Name, ...] | None = None
    sub_phases: dict[Name, SubPhases] = {}
    suspension: Suspension | None = None

    @property
    def exits(self) -> list[tuple[str, str]]:
        """Returns every pair of a state and an action that can be taken in that state."""
        exits = [(edge.source, edge.cedar_action) for edge in self.transitions]
        exits += [(state, each.cedar_action) for state, each in self.sub_phases.items()]
        return [*exits, (self.suspension.state, self.suspension.resume_action)] if self.suspension else exits


class ZoneField(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    type: Literal["string", "integer", "boolean"]
    required: bool
    personal_data: bool
    # No two objects of the type, in any of its versions, may have the same value.
    unique: bool = False


class Lifecycle(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The minimum time that an object stays in phases 2, 3 and 4 (SOV §6.2)."""

    administrative_tail: timedelta = timedelta()
    dispute_window: timedelta = timedelta()
    archive_retention: timedelta = timedelta()
    # The kernel erases an object automatically this many days after it is archived.
    retention_days: Annotated[int, Meta(ge=0, le=MAX_DAYS)] | None = None

    def __post_init__(self) -> None:
        for period in self.administrative_tail, self.dispute_window, self.archive_retention:
            if not timedelta() <= period <= timedelta(MAX_DAYS):
                raise ValueError(f"a period must be from P0D to P{MAX_DAYS}D")
        if self.retention_days is not None and timedelta(self.retention_days) < self.archive_retention:
            raise ValueError("retention_days would erase an object before archive_retention has passed")


class EscalationRules(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    # The time that each human in the designation chain has to answer.
    time_budget: timedelta = timedelta(hours=24)
    on_exhaustion: Exhaustion = "SUSPEND"

    def __post_init__(self) -> None:
        if not timedelta(seconds=1) <= self.time_budget <= timedelta(365):
            raise ValueError("time_budget must be from PT1S to P365D")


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
    # The minimum is compared with the level that the kernel's evidence supports (IDP §10.6).
    minimum_level: Literal[1, 2, 3] = 1
    lifecycle: Lifecycle = Lifecycle()
    escalation: EscalationRules = EscalationRules()

    @property
    def actions(self) -> list[str]:
        return sorted({action for _, action in self.state_machine.exits})

    @property
    def unique_fields(self) -> list[str]:
        return sorted(name for name, each in self.zone_a_schema.items() if each.unique)
