"""Finds policies that are valid, but probably match or permit more than their author means."""

import re
from collections.abc import Iterator, Sequence
from itertools import accumulate

from attestation.encoding.canonical import JsonObject
from attestation.records.aps.catalogue import Tool
from attestation.rules.policies import cedar_schema, cedar_syntax
from attestation.rules.policies.cedar import Rule
from attestation.rules.policies.policy import Policy

PLAIN_STRING = (
    "which is a plain string, so a value can match and still lead elsewhere, as /data/out/../x does; "
    "if it is a path, a URL or an e-mail address, declare it as path, url or email"
)
OPEN_HOST = "and the pattern also matches other hosts; write the whole host, followed by /"
# A URL pattern that has no wildcard before the end of its host.
_FIXED_HOST = re.compile(r"[^*/]+://[^*/]+/")


def warnings_for(policy: Policy) -> list[str]:
    rules = [rule for each in policy.all_policies for rule in each.rules]
    found = [warning for rule in rules for warning in _for_patterns(rule, policy)]
    for name, tool in policy.profile.tools.items():
        found += _for_unread_inputs(name, tool, rules)
    return list(dict.fromkeys(found))


def _for_unread_inputs(name: str, tool: Tool, rules: Sequence[Rule]) -> Iterator[str]:
    """
    Yields a warning for each input of a tool that no policy for its transition reads.

    The tool's own policy does not count, because it sees the delegation's object and not this one.
    """
    if tool.performs is None:
        return
    paths = {path for rule in rules if _decides_transition(rule, tool) for path in rule.paths}
    if tool.spend and tool.spend.argument and "context.call.spend" in paths:
        paths.add(f"{cedar_schema.ARGUMENTS}.{tool.spend.argument}")
    for each in sorted(tool.inputs.keys() - {tool.performs.argument}):
        # A policy can also compare a whole record. A `has` test does not read the value.
        steps = f"{cedar_schema.ARGUMENTS}.{each}".split(".")
        if paths.isdisjoint(accumulate(steps, lambda start, step: f"{start}.{step}")):
            yield (
                f"the tool {name} performs {tool.performs.action}, but no policy for that action reads its "
                f"input {each}, so an agent can pass a value that the object does not have; add a `forbid` "
                "that compares the two"
            )


def _for_patterns(rule: Rule, policy: Policy) -> Iterator[str]:
    tools = [tool for name, tool in policy.profile.tools.items() if _applies(rule, name, tool)]
    for test in (node["like"] for node in cedar_syntax.expressions_in(*rule.conditions) if "like" in node):
        record, _, name = cedar_syntax.path_of(test["left"]).partition(f"{cedar_schema.ARGUMENTS}.")
        types = {tool.inputs.get(name, "").removesuffix("?") for tool in tools if not record}
        pattern, start = _pattern(test), f"the policy {rule.name} tests the input {name} with `like`"
        is_prefix_or_domain = not pattern.startswith("*") or "@" in pattern
        if "string" in types and "*" in pattern and is_prefix_or_domain:
            yield f"{start}, {PLAIN_STRING}"
        if "url" in types and "*" in pattern and not _FIXED_HOST.match(pattern):
            yield f"{start}, {OPEN_HOST}"


def _applies(rule: Rule, name: str, tool: Tool) -> bool:
    decides_call = rule.covers_any((cedar_schema.tool_action(name), cedar_schema.TOOLS))
    return decides_call or _decides_transition(rule, tool)


def _decides_transition(rule: Rule, tool: Tool) -> bool:
    return tool.performs is not None and rule.covers_any((tool.performs.action, cedar_schema.TRANSITIONS))


def _pattern(test: JsonObject) -> str:
    return "".join("*" if each == "Wildcard" else each["Literal"] for each in test["pattern"])
