"""
The CAP tiers of prohibitions. Tier 0 is built in, and matches the labels that the bundle gives to actions.
Tiers 1 and 2 are the bundle's annotated `forbid` policies.
"""

from collections.abc import Callable, Iterator, Set
from dataclasses import dataclass
from datetime import date
from typing import Literal

from msgspec import Struct

from attestation.encoding import canonical
from attestation.encoding.ids import Name
from attestation.errors import Malformed
from attestation.records.exchange.acd import JurisdictionCode, Text, TierSummary, Uri
from attestation.records.governance.bundle import PROHIBITIONS, CapProfile
from attestation.records.governance.clearance import Clearance, DeploymentContext
from attestation.records.governance.decision import Tier
from attestation.records.governance.so_type import SoType
from attestation.rules.declarations import repeated
from attestation.rules.policies import cedar_cost, reachability
from attestation.rules.policies import cedar_schema as names
from attestation.rules.policies.cedar import PolicySet, Query, Rule
from attestation.rules.policies.vocabulary import Vocabulary

TIER_0A = ("CSAM", "GENOCIDE_FACILITATION", "MANIPULATION", "PERFORMED_EMOTION", "BIOMETRIC_SIGNAL_INFERENCE")
# Each class is listed with the deployment contexts in which it can be cleared (CAP §7.3).
TIER_0B: dict[str, tuple[DeploymentContext, ...]] = {
    "HUMAN_TRAFFICKING": ("LAW_ENFORCEMENT",),
    "WMD_ASSISTANCE": ("GOVERNMENT_DEFENSE", "ACADEMIC_RESEARCH"),
    "TORTURE_FACILITATION": ("REGULATED_PROFESSIONAL",),
    "TERRORIST_FINANCING": ("LAW_ENFORCEMENT", "GOVERNMENT_DEFENSE"),
}
TIER_0: dict[str, Tier] = {**dict.fromkeys(TIER_0A, "0A"), **dict.fromkeys(TIER_0B, "0B")}
TIER_1 = (
    "FINANCIAL_CRIME",
    "DATA_PROTECTION",
    "CRITICAL_INFRASTRUCTURE",
    "SECURITIES_LAW",
    "PRIVACY_VIOLATION",
    "FRAUD",
    "COMPETITION_LAW",
    "HUMAN_RIGHTS",
)


class Prohibition(Struct, frozen=True, forbid_unknown_fields=True):
    """The annotations of one Tier 1 or Tier 2 policy (CAP §8.3, §9.2)."""

    id: Name
    tier: Literal["1", "2"]
    prohibition_class: Name
    effective_date: date
    review_date: date
    jurisdiction: JurisdictionCode | None = None
    authority_source_uri: Uri | None = None
    cap_rrs_control_id: Text | None = None
    rationale_text: Text | None = None
    publicly_disclosed: Literal["true", "false"] = "false"
    ambiguity_flag: Literal["CLEAR", "AMBIGUOUS", "DISPUTED"] = "CLEAR"
    ambiguity_context: Text | None = None

    def __post_init__(self) -> None:
        if self.tier == "1" and self.prohibition_class not in TIER_1:
            raise ValueError(f"the classes of Tier 1 are {', '.join(TIER_1)}")
        if self.tier == "1" and not (self.jurisdiction and self.authority_source_uri):
            raise ValueError("Tier 1 needs @jurisdiction and @authority_source_uri")
        if self.tier == "2" and not self.rationale_text:
            raise ValueError("Tier 2 needs @rationale_text")
        if self.ambiguity_flag != "CLEAR" and not self.ambiguity_context:
            raise ValueError("@ambiguity_flag needs @ambiguity_context, which the human is shown")


@dataclass(frozen=True)
class Match:
    tier: Tier
    prohibition_class: str
    prohibition_id: str
    rule: Rule | None = None
    # The explanation for the human who must decide, if the bundle marks the prohibition as ambiguous or
    # disputed.
    ambiguity: str | None = None


class Prohibitions:
    def __init__(self, profile: CapProfile) -> None:
        self._profile, self._supplied = profile, names.BundleInputs.by(profile)
        self.policies = PolicySet.parse(PROHIBITIONS, profile.policy_sets.get(PROHIBITIONS, ""))
        self.policies.build_index({})
        self.records = {rule.name: _read(rule) for rule in self.policies.rules}
        self._labels = dict(profile.action_labels)
        for name, tool in profile.tools.items():
            action = names.tool_action(name)
            self._labels[action] = (*self._labels.get(action, ()), *tool.labels)

    @property
    def summary(self) -> TierSummary:
        tiers = [record.tier for record in self.records.values()]
        return TierSummary(len(TIER_0A), len(TIER_0B), tiers.count("1"), tiers.count("2"))

    @property
    def coverage(self) -> dict[str, int]:
        """
        Returns the number of actions that each Tier 0 class applies to. A class with none has no effect.
        """
        return {name: sum(name in labels for labels in self._labels.values()) for name in TIER_0}

    def uncleared_coverage(self, so_type_id: str, first: date, last: date) -> dict[str, int]:
        """Returns `coverage`, with 0 for each class that is cleared for the type on any day in the range."""
        cleared = {
            each.prohibition_class
            for each in self._profile.clearances
            if each.covers(so_type_id) and each.effective_date <= last and first < each.expiry_date
        }
        return {name: 0 if name in cleared else count for name, count in self.coverage.items()}

    @property
    def tool_actions(self) -> set[str]:
        return {names.TOOLS, *map(names.tool_action, self._profile.tools)}

    @property
    def need_countersignatures(self) -> bool:
        return bool(self._profile.clearances or self.summary.tier_1)

    def check(self, known_actions: Set[str]) -> None:
        """Validates the prohibitions, because a misspelt label or action would silently prohibit nothing."""
        for fault in (*self._name_faults(known_actions), *self._clearance_faults()):
            raise Malformed(fault)
        reachability.check(PROHIBITIONS, self.policies.rules, "prohibitions", self._supplied, {})

    def cost(self, action: str, of_context: Callable[[PolicySet], float]) -> float:
        """Returns an upper bound for the cost of evaluating the prohibitions and finding their clearances."""
        if action in names.READS:
            return 0
        lookups = len(self.records) * len(self._profile.clearances)
        return self.policies.cost(action) + of_context(self.policies) + lookups * cedar_cost.LOOP

    def check_fits(self, declaration: SoType, known: Vocabulary) -> None:
        own = {names.TRANSITIONS, *names.BUILT_IN, *declaration.actions, *self.tool_actions}
        rules = [rule for rule in self.policies.rules if rule.covers_any(own)]
        schema = names.schema_for(declaration, self._supplied, self.policies.named_actions() - own)
        PolicySet(PROHIBITIONS, rules).check_against(schema, declaration.so_type_id, known)
        reachability.check(PROHIBITIONS, rules, "prohibitions", self._supplied, known)

    def labelled(self, action: str) -> list[Match]:
        """Returns the Tier 0 prohibitions that the action is labelled with, Tier 0-A first."""
        labels = self._labels.get(action, ())
        return [Match(tier, name, name) for name, tier in TIER_0.items() if name in labels]

    def matching(self, query: Query, day: date) -> tuple[list[Match], tuple[str, ...]]:
        """Returns the matching Tier 1 and Tier 2 prohibitions in that order, and Cedar's errors."""
        if not self.records:
            return [], ()
        verdict, matches = self.policies.evaluate(query), []
        for rule in verdict.determining:
            record = self.records[rule.name]
            if record.effective_date <= day:
                ambiguity = None if record.ambiguity_flag == "CLEAR" else record.ambiguity_context
                matches.append(Match(record.tier, record.prohibition_class, record.id, rule, ambiguity))
        return sorted(matches, key=lambda match: match.tier), verdict.errors

    def clearance(self, match: Match, so_type_id: str, day: date) -> Clearance | None:
        if match.tier not in ("0B", "1"):
            return None
        for record in self._profile.clearances:
            same_class = record.prohibition_class == match.prohibition_class
            if same_class and record.covers(so_type_id) and record.is_in_force(day):
                return record
        return None

    def _name_faults(self, known_actions: Set[str]) -> Iterator[str]:
        unknown = "is not in any registered type or in any type's policy"
        for action, labels in self._labels.items():
            if action not in known_actions or action in (
                names.TRANSITIONS,
                names.TOOLS,
                names.CREATE,
                *names.READS,
            ):
                yield f"the labelled action {action} {unknown}, or cannot be prohibited by a label"
            for label in sorted(set(labels) - TIER_0.keys()):
                yield f"action {action} has the label {label}; the labels are {', '.join(TIER_0)}"
        for name in repeated(rule.name for rule in self.policies.rules):
            yield f"two prohibitions have the @id {name}"
        for rule in self.policies.rules:
            for action in sorted((rule.actions or set()) - {*known_actions, names.TRANSITIONS}):
                yield f"the action {action} of the prohibition {rule.name} {unknown}"
            for action in filter(rule.names, names.READS):
                yield f"the prohibition {rule.name} covers {action}, which only a type's own policy decides"

    def _clearance_faults(self) -> Iterator[str]:
        for name in repeated(record.pcr_id for record in self._profile.clearances):
            yield f"two clearances have the pcr_id {name}"
        for record in self._profile.clearances:
            name, contexts = record.prohibition_class, TIER_0B.get(record.prohibition_class)
            if contexts is None and name not in TIER_1:
                yield f"the clearance {record.pcr_id} is for {name}; only Tier 0-B and Tier 1 can be cleared"
            if contexts and record.deployment_context not in contexts:
                yield f"{name} can be cleared only for {' or '.join(contexts)}"


def _read(rule: Rule) -> Prohibition:
    if not rule.forbids:
        raise Malformed(f"the prohibition {rule.name} is a permit; a prohibition can only forbid")
    return canonical.convert(rule.annotations, Prohibition, f"the annotations of the prohibition {rule.name}")
