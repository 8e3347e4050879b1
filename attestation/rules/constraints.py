"""The `forbid` policies that a human attaches to an approval."""

from dataclasses import dataclass
from functools import cached_property

from attestation.errors import Malformed
from attestation.records.so_type import SoType
from attestation.rules import cedar_schema
from attestation.rules.cedar import PolicySet


@dataclass(frozen=True)
class Constraints:
    hem_id: str
    text: str

    @cached_property
    def policies(self) -> PolicySet:
        return PolicySet.parse(f"soos:hem:{self.hem_id}", self.text)

    def check_fits(self, declaration: SoType) -> None:
        rules = self.policies.rules
        if not rules or not all(rule.forbids for rule in rules):
            raise Malformed("constraints are one or more Cedar forbid policies; they cannot permit")
        self.policies.check_against(cedar_schema.schema_for(declaration), declaration.so_type_id)
