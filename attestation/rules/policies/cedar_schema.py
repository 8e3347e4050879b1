"""The Cedar schema of everything that a type's policies may refer to (SOV §7.1, IDP §5.4)."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self

from attestation.encoding.canonical import JsonObject
from attestation.records.aps.catalogue import Tool, performers_of
from attestation.records.governance.bundle import CapProfile
from attestation.records.governance.so_type import SoType

PRINCIPALS, RESOURCE, GROUP = ("Agent", "Human"), "SovereignObject", "Group"
# The group of all of a type's transitions. Only they come with an intent.
TRANSITIONS = "soos:transition"
READS = READ_OBJECT, READ_STREAM, READ_MANDATES = "soos:object:read", "soos:stream:read", "soos:mandate:read"
ZONE_B = READ_ZONE_B, ATTACH, DETACH = "soos:zone_b:read", "soos:zone_b:attach", "soos:zone_b:detach"
PEER_ACTIONS = {"INITIATING": "soos:peer:initiate", "RESPONDING": "soos:peer:respond"}
PEER = tuple(PEER_ACTIONS.values())
# An agent's creation of an object under a standing instruction.
CREATE = "soos:object:create"
BUILT_IN = (*READS, *ZONE_B, *PEER, CREATE)
# A permit for any action does not cover these actions (SOV §7.2, MJWT §12) or any tool.
BY_NAME_ONLY = (*ZONE_B, *PEER, READ_MANDATES, CREATE)
# The group of all tools in the catalogue.
TOOLS = "soos:tool"

_STRING, _LONG, _BOOLEAN = {"type": "String"}, {"type": "Long"}, {"type": "Boolean"}
_DECIMAL = {"type": "Extension", "name": "decimal"}
_ZONE_TYPES = {"string": _STRING, "integer": _LONG, "boolean": _BOOLEAN}
_STRINGS = {"type": "Set", "element": _STRING}
_INPUT_TYPES: dict[str, Mapping[str, object]] = {**_ZONE_TYPES, "strings": _STRINGS, "decimal": _DECIMAL}


def _record(attributes: Mapping[str, object]) -> JsonObject:
    return {"type": "Record", "attributes": attributes}


_SO = _record(
    {
        "so_id": _STRING,
        "so_type_id": _STRING,
        "current_state": _STRING,
        "current_phase": _STRING,
        "human_principal_id": _STRING,
        "prior_denial_count": _LONG,
        "cumulative_denial_count": _LONG,
        "mandate_count": _LONG,
        "sub_phase": {**_STRING, "required": False},
    }
)
_IDP = _record(
    {
        "profile": _STRING,
        "reasoning_basis": _record({"type": _STRING}),
        "reasoning_mode": _STRING,
        "hem_urgency": _STRING,
        "confidence_level": _DECIMAL,
        "prior_denial_count": _LONG,
        "has_endorsed_eod": _BOOLEAN,
        "eod_scope_status": _STRING,
        "miscalibration_score": _DECIMAL,
    }
)
_ATTACHMENT = _record({"attachment_type": _STRING, "size": _LONG})
_PEER = _record({"kia": _STRING, "transaction_class": _STRING})
_CALL = {
    **dict.fromkeys(("tool", "reversibility", "root"), _STRING),
    **dict.fromkeys(("spend", "reputation", "depth"), _LONG),
    "values": _STRINGS,
}
_DATETIME = {"type": "Extension", "name": "datetime"}
_TIME = _record(
    {
        "now": _DATETIME,
        "date": _STRING,
        **dict.fromkeys(("weekday", "hour", "minute"), _LONG),
    }
)
_MOVING = {"idp": _IDP, "agent_miscalibration_active": _BOOLEAN}
TRANSITION_CONTEXT = ("zone_a_update", *_MOVING)
# A request has these only if the bundle lists its action under `consent`.
CONSENT: dict[str, Mapping[str, object]] = {
    "data_subject_consent_present": _BOOLEAN,
    "data_subject_consent": {**_BOOLEAN, "required": False},
    **dict.fromkeys(("consent_status", "consent_reference", "consent_source"), _STRING),
    **dict.fromkeys(("consent_jurisdiction", "consent_governing_law"), _STRING),
    **dict.fromkeys(("consent_purpose_codes", "consent_data_categories"), _STRINGS),
    "consent_expiry": _DATETIME,
}

# The records of the context whose attributes a type or a tool declares.
OPEN_RECORDS = ZONE_A, UPDATE, ARGUMENTS = "context.zone_a", "context.zone_a_update", "context.call.arguments"
# The attributes of the context records that are the same for every type.
ATTRIBUTES = {
    "context": (
        "so",
        "zone_a",
        "attachment",
        "peer",
        "call",
        "time",
        "counters",
        *TRANSITION_CONTEXT,
        *CONSENT,
    ),
    "context.time": tuple(_TIME["attributes"]),
    "context.call": ("arguments", *_CALL),
    "context.peer": tuple(_PEER["attributes"]),
    "context.so": tuple(_SO["attributes"]),
    "context.idp": tuple(_IDP["attributes"]),
    "context.attachment": tuple(_ATTACHMENT["attributes"]),
}


@dataclass(frozen=True)
class BundleInputs:
    """The parts of a request that depend on the bundle. Constraints outlast a bundle, so they have none."""

    # This is None if the catalogue is not known, so that any tool may exist.
    tools: Mapping[str, Tool] | None = field(default_factory=dict)
    counters: Collection[str] = ()
    time: bool = False
    # The actions whose requests have the attributes of a consent.
    consent: Collection[str] = ()

    @classmethod
    def by(cls, profile: CapProfile) -> Self:
        return cls(profile.tools, profile.counters, time=True, consent=profile.consent)


def tool_action(name: str) -> str:
    return f"{TOOLS}:{name}"


def is_tool(action: str) -> bool:
    return action.startswith(tool_action(""))


def schema_for(
    declaration: SoType, supplied: BundleInputs, foreign_actions: Iterable[str] = ()
) -> JsonObject:
    """
    Returns a type's Cedar schema.

    `foreign_actions` belong to other types. A policy may refer to them, but is not validated for them here.
    """
    fields = declaration.zone_a_schema.items()
    zone_a = {name: {**_ZONE_TYPES[each.type], "required": each.required} for name, each in fields}
    update = {name: {**_ZONE_TYPES[each.type], "required": False} for name, each in fields}
    context = {"so": _SO, "zone_a": _record(zone_a), **({"time": _TIME} if supplied.time else {})}
    tools, counters = supplied.tools or {}, supplied.counters
    counted = context | ({"counters": _record(dict.fromkeys(counters, _LONG))} if counters else {})
    moving = counted | {**_MOVING, "zone_a_update": _record(update)}
    actions: dict[str, JsonObject] = {
        **{action: {} for action in (TRANSITIONS, TOOLS, *foreign_actions)},
        **{tool_action(name): _member_of(TOOLS, counted, [tool]) for name, tool in tools.items()},
        **dict.fromkeys(READS, _applies_to(context)),
        **dict.fromkeys(ZONE_B, _applies_to(context | {"attachment": _ATTACHMENT})),
        **dict.fromkeys(PEER, _applies_to(context | {"peer": _PEER})),
        CREATE: _applies_to(counted),
        **{
            action: _member_of(TRANSITIONS, moving, performers_of(tools, action).values())
            for action in declaration.actions
        },
    }
    for action in actions.keys() & set(supplied.consent):
        if applies := actions[action].get("appliesTo"):
            actions[action] = actions[action] | _applies_to(applies["context"]["attributes"] | CONSENT)
    entity_types = {RESOURCE: {}, GROUP: {}, **{name: {"memberOfTypes": [GROUP]} for name in PRINCIPALS}}
    return {"": {"entityTypes": entity_types, "actions": actions}}


def _member_of(group: str, context: Mapping[str, object], tools: Collection[Tool]) -> JsonObject:
    """Returns an action's schema. A request for it comes with a call to one of `tools`, if there are any."""
    arguments = {
        name: {
            **_INPUT_TYPES[kind],
            "required": not any(each.inputs.get(name, "?").endswith("?") for each in tools),
        }
        for tool in tools
        for name, kind in tool.input_types.items()
    }
    call = {"call": _record({**_CALL, "arguments": _record(arguments)})} if tools else {}
    return {**_applies_to({**context, **call}), "memberOf": [{"id": group}]}


def _applies_to(context: Mapping[str, object]) -> JsonObject:
    return {
        "appliesTo": {"principalTypes": PRINCIPALS, "resourceTypes": [RESOURCE], "context": _record(context)}
    }
