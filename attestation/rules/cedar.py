"""Cedar evaluation that denies on any error."""

import json
import re
from dataclasses import dataclass
from decimal import ROUND_DOWN, Decimal
from itertools import accumulate

import cedarpy

from attestation.encoding.canonical import JsonObject
from attestation.errors import Malformed
from attestation.records.so_type import SoType
from attestation.rules.cedar_schema import PRINCIPAL, RESOURCE, TRANSITIONS, schema_for

MAX_NESTING, MAX_OPERATORS = 64, 1000
TOO_DEEP = (
    "the policy set {} has a policy that is too long or too deeply nested; split it, or use [...].contains"
)
_STRING_OR_COMMENT = re.compile(r'"(?:[^"\\]|\\.)*"|//[^\n\r]*', re.DOTALL)
_OPERATOR = re.compile(r"\|\||&&|[-+*.\[]|\b(?:if|when|unless)\b")


@dataclass(frozen=True)
class Verdict:
    permitted: bool
    determining_policies: tuple[str, ...]
    errors: tuple[str, ...]


class PolicySet:
    """Parsed once."""

    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self._text = text
        _check_depth(name, text)
        try:
            self._parsed = cedarpy.PolicySet.from_str(text)
        except ValueError as error:
            raise Malformed(f"the policy set {name} is not valid Cedar: {error}") from error

    def check_fits(self, declaration: SoType) -> None:
        """A rule on an unknown attribute or action would load, and never match."""
        misfit = f"the policy set {self.name} does not fit {declaration.so_type_id}"
        result = cedarpy.validate_policies(self._text, schema_for(declaration))
        if not result.validation_passed:
            raise Malformed(f"{misfit}: {'; '.join(sorted({error.error for error in result.errors}))}")
        named = self.named_actions()
        if TRANSITIONS not in named and (unruled := sorted(set(declaration.actions) - named)):
            raise Malformed(f"{misfit}: no policy covers {', '.join(unruled)}")

    def named_actions(self) -> set[str]:
        try:
            policies = json.loads(cedarpy.policies_to_json_str(self._text))
        except RecursionError as error:
            raise Malformed(TOO_DEEP.format(self.name)) from error
        if policies["templates"]:
            raise Malformed(f"the policy set {self.name} holds a template, which nothing links")
        return {
            action for policy in policies["staticPolicies"].values() for action in _scope(policy["action"])
        }

    def evaluate(self, agent_id: str, action: str, so_id: str, context: JsonObject) -> Verdict:
        # Names go in as data and never as Cedar text, so no id can change the request.
        request = {
            "principal": {"type": PRINCIPAL, "id": agent_id},
            "action": {"type": "Action", "id": action},
            "resource": {"type": RESOURCE, "id": so_id},
            "context": context,
        }
        groups = [{"type": "Action", "id": TRANSITIONS}] if "idp" in context else []
        result = cedarpy.is_authorized(
            request, self._parsed, [{"uid": request["action"], "attrs": {}, "parents": groups}]
        )
        found = result.diagnostics
        policies = sorted(found.id_annotations_by_reason.get(policy) or policy for policy in found.reasons)
        # Cedar skips a `forbid` that fails, and then allows.
        return Verdict(result.allowed and not found.errors, tuple(policies), tuple(sorted(found.errors)))


def decimal(value: float) -> JsonObject:
    """Cedar has no floats. Rounding down keeps 0.79999 below a threshold of 0.8."""
    digits = Decimal(repr(abs(value))).quantize(Decimal("0.0001"), ROUND_DOWN)
    return {"__extn": {"fn": "decimal", "arg": str(digits)}}


def _check_depth(name: str, text: str) -> None:
    """Cedar's parser recurses without a bound, and a stack overflow in it would end the process."""
    for policy in _STRING_OR_COMMENT.sub(" ", text).split(";"):
        depths = accumulate(1 if bracket in "([{" else -1 for bracket in re.findall(r"[][(){}]", policy))
        if max(depths, default=0) > MAX_NESTING or len(_OPERATOR.findall(policy)) > MAX_OPERATORS:
            raise Malformed(TOO_DEEP.format(name))


def _scope(constraint: JsonObject) -> list[str]:
    if constraint["op"] == "All":
        return [TRANSITIONS]
    return [entity["id"] for entity in constraint.get("entities", [constraint.get("entity")])]
