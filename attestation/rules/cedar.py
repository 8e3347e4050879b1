"""Cedar evaluation that denies on any error."""

import json
from dataclasses import dataclass
from decimal import ROUND_DOWN, Decimal

import cedarpy

from attestation.encoding.canonical import JsonObject
from attestation.errors import Malformed
from attestation.records.so_type import SoType
from attestation.rules.cedar_schema import PRINCIPAL, RESOURCE, TRANSITIONS, schema_for


@dataclass(frozen=True)
class Verdict:
    permitted: bool
    determining_policies: tuple[str, ...]
    errors: tuple[str, ...]


class PolicySet:
    """Parsed once, when its bundle is loaded."""

    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self._text = text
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
        policies = json.loads(cedarpy.policies_to_json_str(self._text))
        if policies["templates"]:
            raise Malformed(f"{misfit}: it holds a template, which nothing links")
        named = {
            action for policy in policies["staticPolicies"].values() for action in _scope(policy["action"])
        }
        if TRANSITIONS not in named and (unruled := sorted(set(declaration.actions) - named)):
            raise Malformed(f"{misfit}: no policy covers {', '.join(unruled)}")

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


def _scope(constraint: JsonObject) -> list[str]:
    if constraint["op"] == "All":
        return [TRANSITIONS]
    return [entity["id"] for entity in constraint.get("entities", [constraint.get("entity")])]
