"""The `forbid` policies that a human attaches to an approval."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from attestation.errors import Malformed
from attestation.records.governance.so_type import SoType
from attestation.rules.policies import cedar_cost, cedar_schema, reachability, vocabulary
from attestation.rules.policies.cedar import PolicySet
from attestation.rules.policies.cedar_syntax import expressions_in, mask_strings_and_comments

SET_PREFIX = "soos:hem:"
# The limits are tight because any human who decides an escalation can write constraints, whereas publishers
# sign a bundle.
MAX_LENGTH, MAX_REPETITIONS = 4096, 4
# Cedar duplicates `e` in `e is T in x`, and once per dot in `e has a.b`. When these are nested, even parsing
# takes exponential time and memory, so they are counted in the text. A digit may directly precede a keyword.
_REPEATING = re.compile(r"(?<![A-Za-z_])(?:is\b[\s\w:()]*?\bin\b|has\s+\w+(?:\s*\.\s*\w+)+)")


@dataclass(frozen=True)
class Constraints:
    hem_id: str
    text: str

    @cached_property
    def policies(self) -> PolicySet:
        return PolicySet.parse(SET_PREFIX + self.hem_id, self.text)

    def check_bounds(self) -> None:
        """Checks the size limits. This must run before the text is parsed."""
        if len(self.text) > MAX_LENGTH or _repetitions(self.text) > MAX_REPETITIONS:
            raise Malformed(
                f"constraints have at most {MAX_LENGTH} characters, and at most {MAX_REPETITIONS} uses of "
                "`is ... in` and dots after `has`; "
                "write `context.so has sub_phase`, not `context has so.sub_phase`"
            )

    def check_fits(self, declaration: SoType) -> None:
        self.check_bounds()
        rules = self.policies.rules
        if not rules or not all(rule.forbids for rule in rules):
            raise Malformed("constraints must be one or more Cedar forbid policies; they cannot permit")
        self.policies.check_groups((), "constraints cannot refer to groups")
        known = vocabulary.declared_by([declaration], {})
        self.policies.check_against(
            cedar_schema.schema_for(declaration, cedar_schema.BundleInputs()), declaration.so_type_id, known
        )
        reachability.check(self.policies.name, rules, "constraints", cedar_schema.BundleInputs(), known)

    def cost(self, declaration: SoType) -> float:
        """Returns an upper bound for what the constraints add to a request, which may have to parse them."""
        rules, context = self.policies.rules, cedar_cost.of_context(self.policies.reads, declaration)
        expressions = len(expressions_in(*(each for rule in rules for each in rule.conditions)))
        query = context + sum(cedar_cost.SCOPE + cedar_cost.MATCH + rule.cost for rule in rules)
        # Reading an object's stream takes one query for each of the read actions.
        return len(cedar_schema.READS) * query + cedar_cost.PARSING * (len(self.text) + expressions)


def check_total_cost(declaration: SoType, constraints: Iterable[Constraints]) -> None:
    """Checks the cost of all constraints on an object, since one agent may be subject to them all."""
    if (cost := sum(each.cost(declaration) for each in constraints)) > cedar_cost.MAX_CONSTRAINTS:
        raise Malformed(
            f"the constraints on this object's mandates would take {cost:,.0f} units to evaluate, and the "
            f"limit is {cedar_cost.MAX_CONSTRAINTS:,}; shorten them, or revoke a mandate that has constraints"
        )


def _repetitions(text: str) -> int:
    return sum(max(1, found.count(".")) for found in _REPEATING.findall(mask_strings_and_comments(text)))
