"""The requests that a log can contain, under each of its types and bundles, as a rule sees them."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any

from attestation.audit.absence.history import History
from attestation.audit.view.rows import Approval
from attestation.encoding.canonical import JsonObject
from attestation.records.governance.bundle import CapProfile
from attestation.records.governance.so_type import SoType
from attestation.rules.policies import cedar_schema as names
from attestation.rules.policies import context, reachability, vocabulary
from attestation.rules.policies.satisfiability import ACTION, Requests, Values, one_of

APPROVERS = "context.approvers"
_LONG, _STRINGS = {"type": "Long"}, {"type": "Set", "element": {"type": "String"}}
_ANY_LONG = Values(low=-(2**63), high=2**63 - 1)


@dataclass(frozen=True)
class Attribute:
    record: str
    name: str
    # The type in the JSON form of a Cedar schema. A record's type is without its attributes.
    type: JsonObject
    required: bool


# The attributes of a request's context, by their paths, such as context.zone_a.amount.
Attributes = Mapping[str, Attribute]


class Schemas:
    def __init__(self, history: History, types: Mapping[str, SoType]) -> None:
        self.types, self.bundles, self.groups = dict(types), history.bundles, history.groups
        self.supplied: list[names.BundleInputs] = []
        for profile in self.bundles.values():
            each = names.BundleInputs(profile.tools, sorted(profile.counters), True, sorted(profile.consent))
            if each not in self.supplied:
                self.supplied.append(each)
        self.known = vocabulary.declared_by(self.types.values(), {})
        for each in self.supplied:
            for path, listed in vocabulary.of_tools(each.tools or {}).items():
                self.known[path] = (*self.known.get(path, ()), *listed)
        self._attributes: dict[tuple[str, str, str, str | None], Attributes] = {}

    @cached_property
    def actions(self) -> set[str]:
        tools = (names.tool_action(name) for each in self.supplied for name in each.tools or ())
        return {*self.known[vocabulary.ACTIONS], *names.BUILT_IN, *tools} - {*names.READS}

    @cached_property
    def kinds(self) -> dict[str, list[Requests]]:
        """Returns the kinds of request on each type's objects."""
        return {
            name: [kind for each in self.supplied for kind in self._kinds(declaration, each)]
            for name, declaration in self.types.items()
        }

    def added(self, profile: CapProfile, time: datetime, approvals: Iterable[Approval]) -> JsonObject:
        """Returns what a rule sees beyond the recorded request."""
        groups = {each.human: each.groups for each in approvals}
        counts = {name: sum(name in own for own in groups.values()) for name in self.groups}
        approvers = {
            "ids": sorted(groups),
            "count": len(groups),
            "groups": [name for name, count in counts.items() if count],
            "in_group": counts,
        }
        return {"approvers": approvers, **context.of_time(profile.local_time(time, profile.time_zone))}

    def of_request(self, bundle: str, so_type_id: str, action: str, tool: str | None) -> Attributes:
        """Returns the attributes that today's kernel would record for such a request."""
        if (key := (bundle, so_type_id, action, tool)) not in self._attributes:
            profile = self.bundles[bundle]
            tools = {name: each for name, each in profile.tools.items() if name == tool}
            supplied = names.BundleInputs(tools, profile.counters, True, profile.consent)
            found = self._by_action(self.types[so_type_id], supplied)
            self._attributes[key] = dict(found)[action]
        return self._attributes[key]

    @cached_property
    def of_actions(self) -> dict[str, list[Attribute]]:
        """Returns every attribute that a request for each action can have, with each of its types."""
        found: dict[str, dict[tuple[str, str], Attribute]] = {}
        for declaration in self.types.values():
            for supplied in self.supplied:
                for action, attributes in self._by_action(declaration, supplied):
                    own = found.setdefault(action, {})
                    own.update({(path, str(each.type)): each for path, each in attributes.items()})
        return {action: [*each.values()] for action, each in found.items()}

    def fields_of_similar_types(self, so_type_id: str) -> set[str]:
        """Returns the fields of the types that share a transition with this one, as its versions do."""
        own = set(self.types[so_type_id].actions)
        return {name for each in self.types.values() if own & {*each.actions} for name in each.zone_a_schema}

    def cedar_schema(self, attributes: Collection[Attribute]) -> JsonObject:
        """Returns a schema in which every action has all of these attributes."""

        def typed(path: str, own: JsonObject) -> JsonObject:
            inner = {
                each.name: typed(f"{path}.{each.name}", each.type)
                for each in attributes
                if each.record == path
            }
            return own | {"attributes": inner} if own["type"] == "Record" else own

        applies = {
            "principalTypes": names.PRINCIPALS,
            "resourceTypes": [names.RESOURCE],
            "context": typed("context", {"type": "Record"}),
        }
        actions: JsonObject = {
            action: {"appliesTo": applies, "memberOf": [{"id": group} for group in groups_of(action)]}
            for action in sorted(self.actions)
        }
        principals = {name: {"memberOfTypes": [names.GROUP]} for name in names.PRINCIPALS}
        return {
            "": {
                "entityTypes": {names.RESOURCE: {}, names.GROUP: {}, **principals},
                "actions": {names.TRANSITIONS: {}, names.TOOLS: {}, **actions},
            }
        }

    def _by_action(
        self, declaration: SoType, supplied: names.BundleInputs
    ) -> Iterator[tuple[str, Attributes]]:
        in_group = {"type": "Record", "attributes": dict.fromkeys(self.groups, _LONG)}
        own = {"ids": _STRINGS, "count": _LONG, "groups": _STRINGS, "in_group": in_group}
        approvers = {"approvers": {"type": "Record", "attributes": own}}
        for action, each in names.schema_for(declaration, supplied)[""]["actions"].items():
            if action in self.actions:
                attributes = each["appliesTo"]["context"]["attributes"] | approvers
                yield action, dict(_flattened("context", attributes))

    def _kinds(self, declaration: SoType, supplied: names.BundleInputs) -> Iterator[Requests]:
        machine, known = declaration.state_machine, vocabulary.declared_by([declaration], {})
        numbers = (name for name, each in declaration.zone_a_schema.items() if each.type == "integer")
        own = {
            **{f"{names.ZONE_A}.{name}": _ANY_LONG for name in numbers},
            # A rule may name the agent of a tool call by its party id.
            "principal": Values(),
            "context has approvers": one_of(True),
            f"{APPROVERS} has": one_of("ids", "count", "groups", "in_group"),
            f"{APPROVERS}.in_group has": one_of(*self.groups),
            **{f"{APPROVERS}.in_group.{name}": Values(low=0) for name in self.groups},
            f"{APPROVERS}.count": Values(low=0),
        }
        for kind in reachability.kinds_of_request("prohibitions", supplied, known):
            records = one_of("approvers", *kind.of("context has").only or ())
            values = {**kind.values, **own, "context has": records}
            if kind.group == names.TRANSITIONS:
                # The state is the one before the transition, so a test for the state after it never matches.
                for action in filter(kind.of(ACTION).allows, declaration.actions):
                    states = one_of(*(state for state, each in machine.exits if each == action))
                    edges = (each for each in machine.transitions if each.cedar_action == action)
                    narrowed = {
                        ACTION: one_of(action),
                        "context.so.current_state": states,
                        f"{names.UPDATE} has": one_of(*(name for each in edges for name in each.writes)),
                    }
                    yield replace(kind, values=values | narrowed)
                continue
            yield replace(kind, values=values)
            if kind.of(ACTION).allows(names.CREATE):
                yield Requests({**kind.types, "principal": "Human"}, None, values)


def groups_of(action: str) -> tuple[str, ...]:
    if action in names.BUILT_IN:
        return ()
    return (names.TOOLS,) if names.is_tool(action) else (names.TRANSITIONS,)


def _flattened(record: str, attributes: Mapping[str, Any]) -> Iterator[tuple[str, Attribute]]:
    for name, each in attributes.items():
        own = {key: value for key, value in each.items() if key not in ("required", "attributes")}
        yield f"{record}.{name}", Attribute(record, name, own, each.get("required", True))
        yield from _flattened(f"{record}.{name}", each.get("attributes", {}))
