"""The `forbid` policies that a human attaches to an approval."""

import re
from dataclasses import dataclass
from functools import cached_property

from attestation.errors import Malformed
from attestation.records.so_type import SoType
from attestation.rules import cedar_schema, vocabulary
from attestation.rules.cedar import PolicySet, without_text

# Cedar expands `e is T in x` and `e has a.b` by repeating `e`, so nested ones take exponential time and
# memory to validate. Publishers vouch for a bundle, but any human with an escalation writes constraints.
MAX_LENGTH, MAX_REPEATERS = 4096, 4
_REPEATER = re.compile(r"\bis\b[\s\w:()]*?\bin\b|\bhas\b[\s\w.(]*\.")


@dataclass(frozen=True)
class Constraints:
    hem_id: str
    text: str

    @cached_property
    def policies(self) -> PolicySet:
        return PolicySet.parse(f"soos:hem:{self.hem_id}", self.text)

    def check_fits(self, declaration: SoType) -> None:
        if len(self.text) > MAX_LENGTH or _repeaters(self.text) > MAX_REPEATERS:
            raise Malformed(
                f"constraints have at most {MAX_LENGTH} characters, and {MAX_REPEATERS} of `is ... in` "
                "and dots after `has`; write `context.so has sub_phase`, not `context has so.sub_phase`"
            )
        rules = self.policies.rules
        if not rules or not all(rule.forbids for rule in rules):
            raise Malformed("constraints are one or more Cedar forbid policies; they cannot permit")
        known = vocabulary.declared_by([declaration], {})
        self.policies.check_against(cedar_schema.schema_for(declaration), declaration.so_type_id, known)


def _repeaters(text: str) -> int:
    return sum(max(1, found.count(".")) for found in _REPEATER.findall(without_text(text)))
