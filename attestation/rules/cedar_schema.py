"""What a type's policies may refer to (SOV §7.1, IDP §5.4), as a Cedar schema."""

from collections.abc import Mapping

from attestation.encoding.canonical import JsonObject
from attestation.records.so_type import SoType

PRINCIPAL, RESOURCE = "Agent", "SovereignObject"
# The group of all of a type's transitions. Only they come with an intent.
TRANSITIONS = "soos:transition"
READ_OBJECT, READ_STREAM = "soos:object:read", "soos:stream:read"

_STRING, _LONG, _BOOLEAN = {"type": "String"}, {"type": "Long"}, {"type": "Boolean"}
_ZONE_TYPES = {"string": _STRING, "integer": _LONG, "boolean": _BOOLEAN}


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
        "mandate_count": _LONG,
    }
)
_IDP = _record(
    {
        "profile": _STRING,
        "reasoning_basis": _record({"type": _STRING}),
        "reasoning_mode": _STRING,
        "hem_urgency": _STRING,
        "confidence_level": {"type": "Extension", "name": "decimal"},
        "prior_denial_count": _LONG,
    }
)


def schema_for(declaration: SoType) -> JsonObject:
    zone_a = {
        name: {**_ZONE_TYPES[field.type], "required": field.required}
        for name, field in declaration.zone_a_schema.items()
    }
    context = {"so": _SO, "zone_a": _record(zone_a)}
    transition = {**_applies_to({**context, "idp": _IDP}), "memberOf": [{"id": TRANSITIONS}]}
    actions = {
        TRANSITIONS: {},
        **dict.fromkeys((READ_OBJECT, READ_STREAM), _applies_to(context)),
        **dict.fromkeys(declaration.actions, transition),
    }
    return {"": {"entityTypes": {PRINCIPAL: {}, RESOURCE: {}}, "actions": actions}}


def _applies_to(context: Mapping[str, object]) -> JsonObject:
    return {
        "appliesTo": {"principalTypes": [PRINCIPAL], "resourceTypes": [RESOURCE], "context": _record(context)}
    }
