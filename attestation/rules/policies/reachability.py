"""Rejects a policy that can never match, or that has a condition which no request makes true."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Literal
from uuid import UUID

from attestation.encoding.canonical import JsonObject
from attestation.encoding.ids import kia_urn
from attestation.errors import Malformed
from attestation.records.governance.intent import BASIS_TYPES
from attestation.rules.policies import cedar_schema as names
from attestation.rules.policies import context, vocabulary
from attestation.rules.policies.cedar import Rule
from attestation.rules.policies.cedar_syntax import expressions_in, show
from attestation.rules.policies.satisfiability import (
    ACTION,
    DECIMAL_ONE,
    TESTS,
    Requests,
    Values,
    is_possible,
    joined,
    one_of,
    split,
)

Layer = Literal["type", "prohibitions", "constraints"]

_NAME = Values(fits=re.compile(r"[!-~]{1,256}").fullmatch, sample="a")
_UUID = Values(
    fits=re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}").fullmatch, sample=str(UUID(int=0))
)
_DID = Values(fits=re.compile(r"did:\S+").fullmatch, sample="did:a")
_COUNT, _SHARE, _ZERO = Values(low=0), Values(low=0, high=DECIMAL_ONE), one_of(0)
_SESSION_DENIALS, _ALL_DENIALS = "context.so.prior_denial_count", "context.so.cumulative_denial_count"
_EVERY_REQUEST = {
    "principal": _NAME,
    "resource": _UUID,
    "context.so.so_id": _UUID,
    "context.so.human_principal_id": _NAME,
    "context.call.root": _DID,
    "context.peer.kia": Values(fits=re.compile(kia_urn("[0-9a-f]{64}")).fullmatch, sample=kia_urn("0" * 64)),
    "context.idp.reasoning_basis has": one_of("type"),
    "context.idp.reasoning_basis.type": Values(
        fits=lambda name: name in (*BASIS_TYPES, "NONE") or ":" in name
    ),
    **dict.fromkeys((_SESSION_DENIALS, _ALL_DENIALS, "context.so.mandate_count"), _COUNT),
    **dict.fromkeys(("context.idp.prior_denial_count", "context.attachment.size"), _COUNT),
    **dict.fromkeys(("context.call.spend", "context.call.depth"), _COUNT),
    "context.time.weekday": Values(low=1, high=7),
    "context.time.hour": Values(low=0, high=23),
    "context.time.minute": Values(low=0, high=59),
    "context.time.date": Values(fits=re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}").fullmatch),
    "context.call.reputation": Values(low=0, high=100),
    **dict.fromkeys(("context.idp.confidence_level", "context.idp.miscalibration_score"), _SHARE),
    **dict.fromkeys(("context has so", "context has zone_a"), one_of(True)),
}
_UNCOUNTED = dict.fromkeys((_SESSION_DENIALS, _ALL_DENIALS), _ZERO)
_HUMAN = {
    **_UNCOUNTED,
    "context.idp.profile": one_of(context.HUMAN_INTENT.profile),
    "context.idp.reasoning_basis.type": one_of(context.HUMAN_INTENT.basis),
    "context.idp.hem_urgency": one_of(context.HUMAN_INTENT.hem_urgency),
    "context.idp.confidence_level": one_of(DECIMAL_ONE),
    "context.idp.prior_denial_count": _ZERO,
    "context.agent_miscalibration_active": one_of(False),
}
_AGENT = {"context.idp.profile": one_of("IDP_STANDARD", "IDP_THIN")}
_CALL = {"principal": _DID, _SESSION_DENIALS: _ZERO}
# A transition that a tool performs has a new session, and a thin intent.
_BY_CALL = {
    _SESSION_DENIALS: _ZERO,
    "context.idp.profile": one_of("IDP_THIN"),
    "context.idp.prior_denial_count": _ZERO,
}


def check(
    set_name: str,
    rules: Iterable[Rule],
    layer: Layer,
    supplied: names.BundleInputs,
    known: vocabulary.Vocabulary,
) -> None:
    """
    Checks each policy against the requests that the kernel can send to its layer. Raises `Malformed`.

    If `known` lacks a kind of name, such as the states, any name of that kind is taken to exist. The same
    holds for tools if the catalogue is not known.
    """
    kinds = list(kinds_of_request(layer, supplied, known))
    for rule in rules:
        if fault := fault_of(rule, kinds):
            raise Malformed(
                f"the policy {rule.name} of {set_name} {fault}; "
                "docs/policy.md lists what the kernel supplies for each kind of request"
            )


def kinds_of_request(
    layer: Layer, supplied: names.BundleInputs, known: vocabulary.Vocabulary
) -> Iterator[Requests]:
    """Yields the requests that the kernel can send to a layer, one kind at a time."""
    for kind in _kinds_without_consent(layer, supplied, known):
        yield kind
        if listed := [action for action in supplied.consent if kind.of(ACTION).allows(action)]:
            records = one_of(*kind.of("context has").only or (), *names.CONSENT)
            yield replace(kind, values={**kind.values, ACTION: one_of(*listed), "context has": records})


def _kinds_without_consent(
    layer: Layer, supplied: names.BundleInputs, known: vocabulary.Vocabulary
) -> Iterator[Requests]:
    def kind(
        principal: str,
        group: str | None,
        action: Values,
        records: Iterable[str],
        values: Mapping[str, Values],
    ) -> Requests:
        records = [*records, *(["time"] if supplied.time else [])]
        present = {f"context has {each}": one_of(True) for each in records}
        own = {ACTION: action, "context has": one_of("so", "zone_a", *records), **present}
        types = {"principal": principal, ACTION: "Action", "resource": names.RESOURCE}
        return Requests(types, group, {**common, **own, **values})

    tools, counters = supplied.tools, supplied.counters
    counted = ["counters"] if counters else []
    common = (
        {path: one_of(*each) for path, each in vocabulary.by_path(known).items()}
        | _EVERY_REQUEST
        | {"context.counters has": one_of(*counters)}
        | {f"context.counters.{n}": _COUNT for n in counters}
    )
    # Cedar's validator rejects an action that no type has.
    # Constraints outlast a catalogue, so they are checked as if no tool performed a transition.
    performed = {each.performs.action for each in (tools or {}).values() if each.performs}
    transitions = Values(fits=lambda action: not action.startswith("soos:") and action not in performed)
    for principal, values in [("Agent", _AGENT), *([("Human", _HUMAN)] if layer != "constraints" else [])]:
        yield kind(principal, names.TRANSITIONS, transitions, [*names.TRANSITION_CONTEXT, *counted], values)
        yield kind(principal, None, one_of(*names.ZONE_B), ["attachment"], values)
        for action in names.READS if layer != "prohibitions" else ():
            yield kind(principal, None, one_of(action), [], _UNCOUNTED)
    yield kind("Agent", None, one_of(*names.PEER), ["peer"], {})
    if layer != "constraints":
        yield kind("Agent", None, one_of(names.CREATE), counted, _UNCOUNTED)
    if tools is None:
        yield kind("Agent", names.TOOLS, Values(fits=names.is_tool), ["call", *counted], _CALL)
    for name, tool in (tools or {}).items():
        call = {
            "context.call.tool": one_of(name),
            "context.call.arguments has": one_of(*tool.inputs),
            "context.call.reversibility": one_of(tool.reversibility),
            "context.call.spend": _COUNT if tool.spend else _ZERO,
        }
        yield kind("Agent", names.TOOLS, one_of(names.tool_action(name)), ["call", *counted], _CALL | call)
        if tool.performs:
            records = [*names.TRANSITION_CONTEXT, "call", *counted]
            yield kind("Agent", names.TRANSITIONS, one_of(tool.performs.action), records, _BY_CALL | call)


def fault_of(rule: Rule, kinds: list[Requests]) -> str | None:
    """Returns why the policy, or one of its tests, is true for none of these requests, or else None."""

    def holds(among: Iterable[Requests], *conditions: JsonObject) -> bool:
        return any(is_possible(joined("&&", list(conditions)), each) for each in among)

    named = [each for each in kinds if _may_name(rule, each)]
    if not holds(named, *rule.scope):
        return f"has the scope `{show(joined('&&', list(rule.scope)))}`, which can never be true"
    for node in expressions_in(*rule.conditions):
        name = split(node)[0]
        # A negation that only the scope makes false is a harmless guard, as in `!(context has idp) || ...`.
        if (name in ("!", "!=") and not holds(kinds, node)) or (
            (name in TESTS or name == "&&") and not holds(named, *rule.scope, node)
        ):
            return f"tests `{show(node)}`, which can never be true for a request in its scope"
    # This is how an author covers an action without permitting it.
    if not rule.forbids and {"Value": False} in rule.conditions:
        return None
    whole = [*rule.scope, *rule.conditions]
    if not holds((each for each in named if _is_evaluated(rule, each)), *whole):
        return f"can never match, because no request that it applies to has `{show(joined('&&', whole))}`"
    return None


def _may_name(rule: Rule, requests: Requests) -> bool:
    actions = rule.actions
    return actions is None or requests.group in actions or any(map(requests.of(ACTION).allows, actions))


def _is_evaluated(rule: Rule, requests: Requests) -> bool:
    """Returns whether the kernel uses the policy for such requests, as `TypePolicy.policies_for` decides."""
    actions = requests.of(ACTION)
    if rule.forbids:
        human_reads = requests.types["principal"] == "Human" and any(map(actions.allows, names.READS))
        return not human_reads or rule.principal_type == "Human"
    by_name_only = requests.group == names.TOOLS or any(map(actions.allows, names.BY_NAME_ONLY))
    return rule.actions is not None or not by_name_only
