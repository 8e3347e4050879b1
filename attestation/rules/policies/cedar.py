"""Cedar parsing, validation, and evaluation that denies on any error."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, Self

import cedarpy
import msgspec

from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import sha256
from attestation.errors import Malformed
from attestation.records.governance.decision import Actor
from attestation.rules.policies import cedar_cost, cedar_index, cedar_inputs, cedar_syntax, vocabulary
from attestation.rules.policies.cedar_calls import Parsed
from attestation.rules.policies.cedar_schema import (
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
    leading_tests: tuple[cedar_index.Test, ...] = field(compare=False, repr=False)
    # None if the policy is not understood, so that its set is always evaluated in full.
    reads: cedar_inputs.Reads | None = field(compare=False, repr=False)

    def names(self, action: str) -> bool:
        return self.actions is not None and action in self.actions

    def covers_any(self, actions: Iterable[str]) -> bool:
        """Returns whether the scope leaves the action open, or names one of these actions or groups."""
        return self.actions is None or not self.actions.isdisjoint(actions)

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


# An audit sets this to a function that returns the verdicts which its worker processes have computed.
known_verdict = ContextVar[Callable[["PolicySet", Query], Verdict | None] | None]("verdict", default=None)


class _Part(NamedTuple):
    """Policies that one call of Cedar evaluates."""

    rules: Sequence[Rule]
    parsed: Parsed


class PolicySet:
    """A set of Cedar policies that is parsed once and evaluated many times."""

    def __init__(self, name: str, rules: Iterable[Rule]) -> None:
        self.name = name
        self.rules = tuple(rules)
        self._text = "\n".join(rule.text for rule in self.rules)
        self._whole = _Part(self.rules, Parsed(self._text, _reads(self.rules)))
        self._understood = all(rule.reads is not None for rule in self.rules)
        self._index: cedar_index.Index[_Part] | None = None

    @classmethod
    def parse(cls, name: str, text: str) -> Self:
        found = enumerate(cedar_syntax.policies_in(name, text))
        return cls(name, (_rule(f"policy{n}", source, policy) for n, (source, policy) in found))

    def build_index(self, shared: dict[str, Parsed]) -> None:
        """Parses the parts that `evaluate` chooses among. `shared` has those that are parsed already."""

        def part_of(rules: list[Rule]) -> _Part:
            text = "\n".join(rule.text for rule in rules)
            if text not in shared:
                shared[text] = self._whole.parsed if text == self._text else Parsed(text, _reads(rules))
            return _Part(rules, shared[text])

        if self._index is None:
            self._index = cedar_index.Index(((rule.leading_tests, rule) for rule in self.rules), part_of)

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
        return msgspec.json.encode(self._without_unread("context", query.context))

    def _without_unread(self, path: str, record: Any) -> Any:
        if not isinstance(record, dict):
            return record
        if path in OPEN_RECORDS:
            return {name: value for name, value in record.items() if self.reads(f"{path}.{name}")}
        if path in ("context", "context.call"):
            return {name: self._without_unread(f"{path}.{name}", value) for name, value in record.items()}
        return record

    @cached_property
    def digest(self) -> bytes:
        """Returns a digest of everything in the set that its verdicts depend on."""
        return sha256(msgspec.json.encode([(rule.name, rule.text) for rule in self.rules]))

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
            faults = "; ".join(sorted({_with_policy_ids(error.error, self.rules) for error in result.errors}))
            raise Malformed(f"the policy set {self.name} does not fit {so_type_id}: {faults}")
        for rule in self.rules:
            for test in vocabulary.unknown(rule.mentions, known):
                raise Malformed(
                    f"the policy {rule.name} of {self.name} tests `{test}`, which no known type can make true"
                )

    def evaluate(self, query: Query) -> Verdict:
        """Returns the verdict that Cedar gives for the whole set, with as little of its work as possible."""
        if (find := known_verdict.get()) and (known := find(self, query)):
            return known
        request = cedar_inputs.Request(_entities(query), self._without_unread("context", query.context))
        if self._understood and request.is_ordinary():
            answers = [(part, part.parsed.recall(request, each)) for part, each in self._parts_for(request)]
        else:
            answers = [(self._whole, self._whole.parsed.ask(request, msgspec.json.encode(request.context)))]
        matched = [_rule_of(name, part.rules) for part, answer in answers for name in answer.determining]
        errors = [_with_policy_ids(error, part.rules) for part, answer in answers for error in answer.errors]
        forbidding = [rule for rule in matched if rule.forbids]
        # Cedar skips a `forbid` that raises an error and may then allow, so any error must deny.
        permitted = any(answer.allowed for _, answer in answers) and not forbidding and not errors
        determining = sorted(forbidding or matched, key=lambda rule: rule.name)
        return Verdict(permitted, tuple(determining), tuple(sorted(errors)))

    def _parts_for(self, request: cedar_inputs.Request) -> list[tuple[_Part, bytes]]:
        """Returns parts that together have every policy that can apply, each with its inputs."""
        if self._index is not None:
            with suppress(cedar_index.Undecided):
                parts, found = self._index.find(request), []
                # Many calls can cost more than one call with all policies, which is what `cost` bounds.
                saved = cedar_cost.of_skipping(len(self.rules) - sum(len(part.rules) for part in parts))
                for part in parts:
                    found.append((part, inputs := part.parsed.inputs(request)))
                    saved -= cedar_cost.of_part(inputs)
                    if saved < 0 and len(parts) > 1:
                        break
                else:
                    return found
        return [(self._whole, self._whole.parsed.inputs(request))]


def _entities(query: Query) -> dict[str, list[cedar_inputs.Uid]]:
    groups = [TRANSITIONS] if query.is_transition else [TOOLS] if query.is_tool_call else []
    return {
        "principal": [(query.actor.type, query.actor.id), *((GROUP, each) for each in query.groups)],
        "action": [("Action", each) for each in (query.action, *groups)],
        "resource": [(RESOURCE, query.so_id)],
    }


def _reads(rules: Iterable[Rule]) -> set[cedar_inputs.Reads]:
    return {rule.reads for rule in rules if rule.reads is not None}


def _rule_of(cedar_id: str, rules: Sequence[Rule]) -> Rule:
    return rules[int(cedar_id.removeprefix("policy"))]


def _with_policy_ids(message: str, rules: Sequence[Rule]) -> str:
    """Replaces Cedar's policy numbers in a message with the @id values that authors know."""
    return re.sub(
        r"^((?:for|error while evaluating) policy `)(policy\d+)",
        lambda found: found[1] + _rule_of(found[2], rules).name,
        message,
    )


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
    with_scope = [*nodes, *cedar_syntax.expressions_in(*scope)]
    values = (each.get("Value") for each in with_scope)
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
        leading_tests=cedar_index.leading_tests((*scope, *conditions)),
        reads=cedar_inputs.reads_of(with_scope, literals),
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
