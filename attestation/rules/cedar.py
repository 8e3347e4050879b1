"""Cedar parsing, validation, and evaluation that denies on any error."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import cedarpy
import msgspec

from attestation.encoding.canonical import JsonObject
from attestation.errors import Malformed
from attestation.records.governance.decision import Actor
from attestation.rules import cedar_cost, cedar_syntax, vocabulary
from attestation.rules.cedar_schema import (
    CREATE,
    GROUP,
    OPEN_RECORDS,
    READS,
    RESOURCE,
    TOOLS,
    TRANSITIONS,
    is_tool,
)


@dataclass(frozen=True)
class Query:
    actor: Actor
    action: str
    so_id: str
    context: JsonObject
    groups: tuple[str, ...] = ()

    @property
    def is_transition(self) -> bool:
        """Returns whether the query is for a transition, the only kind of request with an intent."""
        return "idp" in self.context

    @property
    def is_tool_call(self) -> bool:
        """Returns whether the query is for a tool's own action, not for a transition that it performs."""
        return "call" in self.context and not self.is_transition

    @property
    def tool(self) -> str | None:
        """Returns the tool that is called, or that would perform the transition."""
        return str(self.context["call"]["tool"]) if "call" in self.context else None

    @property
    def is_counted(self) -> bool:
        """Returns whether this is a kind of request that counters apply to."""
        return self.is_transition or self.is_tool_call or self.action == CREATE

    @property
    def can_be_held(self) -> bool:
        """Returns whether the request can be held for a human decision."""
        return self.actor.type == "Agent" and (self.is_transition or self.is_tool_call)


@dataclass(frozen=True)
class Rule:
    """One Cedar policy, with its effect, scope and annotations."""

    name: str
    text: str
    forbids: bool
    principal_type: str | None
    # None when the scope leaves the action open.
    actions: frozenset[str] | None
    annotations: Mapping[str, str]
    mentions: frozenset[vocabulary.Mention]
    # These are set if the scope specifies a single principal or a single resource.
    principal_id: str | None
    resource_id: str | None
    # The group that the scope requires, and all groups that the policy refers to.
    principal_group: str | None
    groups: frozenset[str]
    # The scope and the conditions as expressions in Cedar's JSON form. All are true if the policy matches.
    scope: tuple[JsonObject, ...] = field(compare=False, repr=False)
    conditions: tuple[JsonObject, ...] = field(compare=False, repr=False)
    # The paths that the conditions read, such as context.zone_a.amount or `context.zone_a has amount`.
    paths: frozenset[str]
    cost: float

    def names(self, action: str) -> bool:
        return self.actions is not None and action in self.actions

    def reaches(self, query: Query) -> bool:
        """Returns whether the policy's scope matches the actor and the object, ignoring its conditions."""
        return (
            self.principal_type in (None, query.actor.type)
            and self.principal_id in (None, query.actor.id)
            and self.principal_group in (None, *query.groups)
            and self.resource_id in (None, query.so_id)
        )


@dataclass(frozen=True)
class Verdict:
    permitted: bool
    determining: tuple[Rule, ...]
    errors: tuple[str, ...]


class PolicySet:
    """A set of Cedar policies that is parsed once and evaluated many times."""

    def __init__(self, name: str, rules: Iterable[Rule]) -> None:
        self.name = name
        self.rules = tuple(rules)
        self._text = "\n".join(rule.text for rule in self.rules)
        self._parsed = cedarpy.PolicySet.from_str(self._text, release_gil=True)

    @classmethod
    def parse(cls, name: str, text: str) -> Self:
        found = enumerate(cedar_syntax.policies_in(name, text))
        return cls(name, (_rule(f"policy{n}", source, policy) for n, (source, policy) in found))

    def cost(self, action: str) -> float:
        """Returns an upper bound for the cost of the policies in one query, in the units of `cedar_cost`."""
        groups = () if action in READS else (TRANSITIONS, TOOLS) if is_tool(action) else (TRANSITIONS,)
        return sum(self._costs.get(each, 0) for each in {None, action, *groups})

    def reads(self, path: str) -> bool:
        """Returns whether any policy depends on the attribute at this path."""
        whole = [*accumulate(path.split("."), lambda start, step: f"{start}.{step}")]
        # The name of a nested input has dots itself.
        tests = (f"{record} has {path[len(record) + 1 :]}" for record in whole[:-1])
        return not self._paths.isdisjoint((*whole, *tests))

    def reads_within(self, record: str) -> bool:
        """Returns whether any policy depends on the record at this path, or on any of its attributes."""
        return self.reads(record) or any(
            path.startswith((f"{record}.", f"{record} ")) for path in self._paths
        )

    @property
    def counters_read(self) -> set[str]:
        return {
            found[1]
            for path in self._paths
            if (found := re.match(r"context\.counters(?:\.| has )(\w+)", path))
        }

    def context_of(self, query: Query) -> bytes:
        """Returns a query's context as JSON, without unread fields and arguments, as strings are costly."""

        def read(path: str, record: Any) -> Any:
            if not isinstance(record, dict):
                return record
            if path in OPEN_RECORDS:
                return {name: value for name, value in record.items() if self.reads(f"{path}.{name}")}
            if path in ("context", "context.call"):
                return {name: read(f"{path}.{name}", value) for name, value in record.items()}
            return record

        return msgspec.json.encode(read("context", query.context))

    @cached_property
    def _paths(self) -> frozenset[str]:
        return frozenset(path for rule in self.rules for path in rule.paths)

    @cached_property
    def _costs(self) -> dict[str | None, float]:
        """Returns the costs for each action or group. The key None has those that every query causes."""
        costs = defaultdict[str | None, float](float)
        for rule in self.rules:
            costs[None] += cedar_cost.SCOPE + len(rule.actions or ())
            for action in (None,) if rule.actions is None else rule.actions:
                costs[action] += cedar_cost.MATCH + rule.cost
        return costs

    def check_groups(self, declared: Collection[str], advice: str) -> None:
        """Checks the names of groups, because a policy on a misspelt one would load but never match."""
        for rule in self.rules:
            for group in sorted(rule.groups.difference(declared)):
                raise Malformed(
                    f"the policy {rule.name} of {self.name} refers to the group {group!r}; {advice}"
                )

    def named_actions(self) -> set[str]:
        """Returns the actions in the policies' scopes. A policy for any action counts as all transitions."""
        named = ([TRANSITIONS] if rule.actions is None else rule.actions for rule in self.rules)
        return {action for each in named for action in each}

    def check_against(self, schema: JsonObject, so_type_id: str, known: vocabulary.Vocabulary) -> None:
        """
        Validates the policies, because one with an unknown attribute or action would load but never match.
        """
        result = cedarpy.validate_policies(self._text, schema, release_gil=True)
        if not result.validation_passed:
            faults = "; ".join(sorted({self._with_policy_ids(error.error) for error in result.errors}))
            raise Malformed(f"the policy set {self.name} does not fit {so_type_id}: {faults}")
        for rule in self.rules:
            for test in vocabulary.unknown(rule.mentions, known):
                raise Malformed(
                    f"the policy {rule.name} of {self.name} tests `{test}`, which no known type can make true"
                )

    def evaluate(self, query: Query) -> Verdict:
        # Names are passed as data and never as Cedar text, so that an id cannot inject into the request.
        request = {
            "principal": {"type": query.actor.type, "id": query.actor.id},
            "action": {"type": "Action", "id": query.action},
            "resource": {"type": RESOURCE, "id": query.so_id},
            "context": self.context_of(query).decode(),
        }
        group = TRANSITIONS if query.is_transition else TOOLS if query.is_tool_call else None
        entities = [_entity(request["action"], "Action", [group] if group else [])]
        if query.groups:
            entities.append(_entity(request["principal"], GROUP, query.groups))
        result = cedarpy.is_authorized(request, self._parsed, entities)
        found = result.diagnostics
        rules = sorted(map(self._rule_of, found.reasons), key=lambda rule: rule.name)
        errors = sorted(map(self._with_policy_ids, found.errors))
        # Cedar skips a `forbid` that raises an error and may then allow, so any error must deny.
        return Verdict(result.allowed and not errors, tuple(rules), tuple(errors))

    def _rule_of(self, cedar_id: str) -> Rule:
        return self.rules[int(cedar_id.removeprefix("policy"))]

    def _with_policy_ids(self, message: str) -> str:
        """Replaces Cedar's policy numbers in a message with the @id values that authors know."""
        return re.sub(
            r"^((?:for|error while evaluating) policy `)(policy\d+)",
            lambda found: found[1] + self._rule_of(found[2]).name,
            message,
        )


def _entity(uid: object, parent_type: str, parents: Iterable[str]) -> JsonObject:
    return {"uid": uid, "attrs": {}, "parents": [{"type": parent_type, "id": each} for each in parents]}


def _rule(cedar_id: str, text: str, policy: JsonObject) -> Rule:
    annotations = {key: value or "" for key, value in policy.get("annotations", {}).items()}
    principal, action = policy["principal"], policy["action"]
    entities = None if action["op"] == "All" else action.get("entities", [action.get("entity")])
    conditions = tuple(
        each["body"] if each["kind"] == "when" else {"!": {"arg": each["body"]}}
        for each in policy["conditions"]
    )
    nodes, scope = cedar_syntax.expressions_in(*conditions), tuple(_scope(policy))
    named = principal.get("in", principal).get("entity", {})
    single = {} if named.get("type") == GROUP else named
    values = (each.get("Value") for each in (*nodes, *cedar_syntax.expressions_in(*scope)))
    literals = [each["__entity"] for each in values if isinstance(each, dict) and "__entity" in each]
    return Rule(
        name=annotations.get("id") or cedar_id,
        text=text,
        forbids=policy["effect"] == "forbid",
        principal_type=principal.get("entity_type") or single.get("type"),
        actions=None if entities is None else frozenset(entity["id"] for entity in entities),
        annotations=annotations,
        principal_id=single.get("id"),
        resource_id=policy["resource"].get("in", policy["resource"]).get("entity", {}).get("id"),
        principal_group=None if single else named.get("id"),
        groups=frozenset(each["id"] for each in literals if each["type"] == GROUP),
        scope=scope,
        conditions=conditions,
        paths=cedar_syntax.paths_read(nodes),
        cost=cedar_cost.of_conditions(conditions),
        mentions=frozenset(each for node in nodes for each in vocabulary.mentions(node)),
    )


def _scope(policy: JsonObject) -> Iterator[JsonObject]:
    """Yields the tests of a policy's scope as expressions."""
    for variable in "principal", "action", "resource":
        test, left = policy[variable], {"Var": variable}
        if test["op"] == "is":
            yield {"is": {"left": left, "entity_type": test["entity_type"]}}
            test = {"op": "in", **test.get("in", {})}
        if "entity" in test:
            yield {test["op"]: {"left": left, "right": {"Value": {"__entity": test["entity"]}}}}
        elif "entities" in test:
            listed = [{"Value": {"__entity": each}} for each in test["entities"]]
            yield {"in": {"left": left, "right": {"Set": listed}}}
