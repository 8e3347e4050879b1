"""The hashes with which the catalogue can pin a tool's definition."""

from typing import Any

from attestation.encoding import canonical
from attestation.encoding.canonical import JsonObject
from attestation.records.aps.catalogue import digest_of, exact

# These keywords of JSON Schema hold a schema or a list of schemas, and the next ones map names to schemas.
_NESTING = frozenset(
    (
        *("allOf", "anyOf", "oneOf", "not", "if", "then", "else", "contentSchema"),
        *("items", "prefixItems", "additionalItems", "unevaluatedItems", "contains"),
        *("additionalProperties", "unevaluatedProperties", "propertyNames"),
    )
)
_NAMING = frozenset(("properties", "patternProperties", "dependentSchemas", "$defs", "definitions"))
_DEPENDENCIES = frozenset(("dependentRequired", "dependencies"))
_SETS, _COMBINATIONS = frozenset(("required", "type", "enum")), frozenset(("allOf", "anyOf", "oneOf"))


def pins_of(definition: JsonObject) -> tuple[str, str]:
    """
    Returns the two hashes that match a definition.

    The first ignores the order of the lists that JSON Schema treats as sets, and is the one to pin. The
    second covers the definition as it was listed, which is what earlier releases pinned.
    """
    listed = digest_of(definition)
    schemas = {name: definition[name] for name in ("inputSchema", "outputSchema") if name in definition}
    # A reference such as `#/anyOf/0` gives the order of that list a meaning.
    text = canonical.encode(exact(schemas))
    sets = _SETS | {name for name in _COMBINATIONS if f"/{name}/".encode() not in text}
    return digest_of(definition | {name: _ordered(each, sets) for name, each in schemas.items()}), listed


def _ordered(schema: Any, sets: frozenset[str]) -> Any:
    """Sorts a schema's sets. It leaves data as it is, such as a `default` with a member named `required`."""
    if isinstance(schema, list):
        return [_ordered(each, sets) for each in schema]
    if not isinstance(schema, dict):
        return schema
    # A keyword such as `enumNames` describes the values of `enum` by their positions.
    is_labelled = any("enum" in name.lower() and name != "enum" for name in schema)
    found = {}
    for name, value in schema.items():
        if name in _NESTING:
            value = _ordered(value, sets)
        elif name in _NAMING and isinstance(value, dict):
            value = {key: _ordered(each, sets) for key, each in value.items()}
        elif name in _DEPENDENCIES and isinstance(value, dict):
            value = {key: _sorted(_ordered(each, sets)) for key, each in value.items()}
        found[name] = _sorted(value) if name in sets and not (name == "enum" and is_labelled) else value
    return found


def _sorted(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    # Inside a list, a value takes the encoder's fast path.
    return sorted(value, key=lambda each: canonical.encode([exact(each)])[1:-1])
