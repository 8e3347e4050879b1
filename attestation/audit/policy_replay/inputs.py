"""Builds the Cedar request that a candidate bundle would have had, from the one that was recorded."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

from msgspec import structs

from attestation.audit.policy_replay.requests import Part
from attestation.encoding.canonical import JsonObject
from attestation.errors import Denied
from attestation.records.aps.catalogue import Tool
from attestation.records.governance.bundle import CapProfile
from attestation.records.governance.counter import Counter
from attestation.rules.aps.inputs import spend_of
from attestation.rules.consent import gates
from attestation.rules.controls.requests import time_for
from attestation.rules.deny_codes import DenyCode
from attestation.rules.policies import cedar_schema
from attestation.rules.policies.cedar import PolicySet, Query, Rule
from attestation.rules.policies.policy import Policy

# The attributes that a request has only if its bundle asks for them.
BY_THE_BUNDLE = ("time", "counters", *cedar_schema.CONSENT)


class NotJudged(Exception):
    """The log does not show what the candidate would have done with a request. The message says why."""


class Inputs:
    def __init__(self, candidate: Policy) -> None:
        self._candidate, self._profile = candidate, candidate.profile
        self._alone: dict[str, PolicySet] = {}

    def query_for(self, part: Part, then: CapProfile, now: datetime) -> Query:
        """
        Returns the query for the candidate. `then` is the bundle that was in force.

        Raises `Denied` if the catalogue would refuse the call, and `NotJudged` if an input was not recorded.
        """
        query, profile = part.query, self._profile
        if part.declaration.cedar_policy_set_uri not in self._candidate.sets:
            raise NotJudged(f"the candidate has no policy set for the type {part.declaration.so_type_id}")
        context = {name: value for name, value in query.context.items() if name not in BY_THE_BUNDLE}
        context |= time_for(self._candidate, now)
        if query.action in profile.consent:
            context |= _consent(part)
        if query.tool:
            context["call"] = self._call(query.tool, context["call"], then)
        if profile.counters and query.is_counted:
            context["counters"] = {
                name: total
                for name, total in query.context.get("counters", {}).items()
                if name in profile.counters
                and _counted(profile.counters[name]) == _counted(then.counters[name])
            }
        known = query.groups if part.memberships is None else part.memberships
        query = replace(query, context=context, groups=tuple(sorted({*known} & {*profile.groups})))
        unknown_groups = {*profile.groups} - {*then.groups} if part.memberships is None else set()
        self._check_unread(part, query, dict(self._lacking(query)), unknown_groups)
        return query

    def _call(self, name: str, recorded: JsonObject, then: CapProfile) -> JsonObject:
        if (tool := self._profile.tools.get(name)) is None:
            raise Denied(DenyCode.APS_TOOL_UNLISTED, "the catalogue has no such tool")
        arguments = _arguments(name, tool, then.tools[name], recorded["arguments"])
        spend = spend_of(tool, arguments)
        return recorded | {
            "arguments": arguments,
            "spend": int(spend.amount) if spend else 0,
            "reversibility": tool.reversibility,
        }

    def _lacking(self, query: Query) -> Iterator[tuple[str, str]]:
        """Yields the path and the description of each input that today's kernel would add to the query."""
        context = query.context
        for name in sorted(self._profile.counters) if query.is_counted else ():
            if name not in context["counters"]:
                yield f"context.counters.{name}", f"the counter {name}, as the candidate defines it,"
        # Early releases recorded fewer attributes.
        paths = [
            f"context.{record}.{name}"
            for record in ("so", "idp")
            for name in cedar_schema.ATTRIBUTES[f"context.{record}"]
            if record in context and name not in context[record] and name != "sub_phase"
        ]
        if query.is_transition:
            paths += (f"context.{name}" for name in cedar_schema.TRANSITION_CONTEXT if name not in context)
        yield from zip(paths, paths, strict=True)

    def _check_unread(self, part: Part, query: Query, lacking: dict[str, str], groups: set[str]) -> None:
        """Checks that no policy whose scope may cover the request depends on an input that it lacks."""
        if not (lacking or groups):
            return
        own = self._candidate.sets[part.declaration.cedar_policy_set_uri].policies_for(query)
        widest = replace(query, groups=(*query.groups, *groups))
        for rule in *self._candidate.prohibitions.policies.rules, *own.rules:
            if not _covers(rule, widest):
                continue
            read = [what for path, what in lacking.items() if self._by_itself(rule).reads(path)]
            for what in *read, *(f"membership of the group {each}" for each in sorted(rule.groups & groups)):
                raise NotJudged(f"{what} was not recorded, and the policy {rule.name} reads it")

    def _by_itself(self, rule: Rule) -> PolicySet:
        if rule.text not in self._alone:
            self._alone[rule.text] = PolicySet(rule.name, [rule])
        return self._alone[rule.text]


def _consent(part: Part) -> JsonObject:
    if recorded := gates.attributes_in(part.query.context):
        return recorded
    if part.may_have_consent:
        raise NotJudged(f"the consent was not recorded, and the candidate asks for it in {part.query.action}")
    return gates.context_of(gates.ABSENT)


def _arguments(name: str, tool: Tool, then: Tool, recorded: JsonObject) -> JsonObject:
    """Returns a call's inputs. A new one matters even if no policy reads it, since it may be invalid."""
    for argument, kind in sorted(tool.inputs.items()):
        if then.inputs.get(argument, "").removesuffix("?") != kind.removesuffix("?"):
            raise NotJudged(f"the argument {argument} of the tool {name} was not recorded as {kind}")
    for argument, kind in tool.inputs.items():
        if argument not in recorded and not kind.endswith("?"):
            raise Denied(DenyCode.APS_ARGUMENTS_INVALID, f"the argument {argument} must be present")
    return {argument: value for argument, value in recorded.items() if argument in tool.inputs}


def _counted(counter: Counter) -> Counter:
    """Returns what decides a counter's total."""
    return structs.replace(counter, label=None, per=counter.subjects, actions=tuple(sorted(counter.actions)))


def _covers(rule: Rule, query: Query) -> bool:
    actions = [query.action]
    if query.is_transition:
        actions.append(cedar_schema.TRANSITIONS)
    elif query.is_tool_call:
        actions.append(cedar_schema.TOOLS)
    return rule.reaches(query) and rule.covers_any(actions)
