"""A type's policy set: which of its policies apply to a request, and which require human approval."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from itertools import product

from attestation.errors import Malformed
from attestation.records.governance.so_type import SoType
from attestation.rules.declarations import repeated
from attestation.rules.policies import cedar_schema as names
from attestation.rules.policies import reachability
from attestation.rules.policies.cedar import PolicySet, Query, Rule, Verdict
from attestation.rules.policies.cedar_calls import Parsed
from attestation.rules.policies.vocabulary import Vocabulary

HEM_REQUIRED, RATIONALE = "hem_required", "prd_id"
ANNOTATIONS = ("id", HEM_REQUIRED, RATIONALE, "cap_rrs_control_id", "authority_source_uri")
# The kernel evaluates this only for a human whose role gives access to the object.
ENTITLED_HUMANS = '@id("soos:entitled-human") permit (principal is Human, action, resource);'


@dataclass(frozen=True)
class TypeVerdict(Verdict):
    # The policies that make the permit depend on a human's approval.
    escalating: tuple[Rule, ...] = ()


class TypePolicy:
    def __init__(self, policies: PolicySet) -> None:
        self.policies = policies
        self._subsets: dict[tuple[str | None, bool, bool], PolicySet] = {}
        self._parts: dict[str, Parsed] = {}

    def check_annotations(self, rationales: Mapping[str, str] | None) -> None:
        """Validates the annotations, because a misspelt @hem_required would permit without approval."""
        for rule in self.policies.rules:
            if fault := _fault(rule, rationales):
                raise Malformed(f"the policy {rule.name} of {self.policies.name} {fault}")
        for name in repeated(rule.name for rule in self.policies.rules):
            raise Malformed(
                f"two policies of {self.policies.name} have the @id {name}; each @id must be unique"
            )

    def check_fits(self, declaration: SoType, supplied: names.BundleInputs, known: Vocabulary) -> None:
        self.policies.check_against(names.schema_for(declaration, supplied), declaration.so_type_id, known)
        reachability.check(self.policies.name, self.policies.rules, "type", supplied, known)
        named = self.policies.named_actions()
        if names.TRANSITIONS not in named and (unruled := sorted(set(declaration.actions) - named)):
            raise Malformed(
                f"the policy set {self.policies.name} does not fit {declaration.so_type_id}: "
                f"no policy covers {', '.join(unruled)}"
            )

    def evaluate(self, query: Query) -> TypeVerdict:
        verdict = self.policies_for(query).evaluate(query)
        escalating = tuple(rule for rule in verdict.determining if _escalates(rule))
        if escalating and not verdict.permitted and not verdict.errors:
            # A human can override a `forbid` with @hem_required, but the other policies must still permit.
            verdict = self.policies_for(query, approved=True).evaluate(query)
            escalating += tuple(rule for rule in verdict.determining if _escalates(rule))
        return TypeVerdict(
            verdict.permitted, verdict.determining, verdict.errors, escalating if verdict.permitted else ()
        )

    def could_permit(self, call: Query) -> bool:
        rules = self.policies_for(call, approved=True).rules
        own = [rule for rule in rules if rule.covers_any((call.action, names.TOOLS))]
        reached = [rule for rule in own if rule.reaches(call)]
        barred = any(rule.forbids and not rule.conditions for rule in reached)
        return not barred and any(not rule.forbids for rule in reached)

    def cost(self, action: str, of_context: Callable[[PolicySet], float]) -> float:
        """Returns an upper bound for the cost of `evaluate`."""
        return self._passes * (self.policies.cost(action) + of_context(self.policies))

    @cached_property
    def _passes(self) -> int:
        """Returns how often `evaluate` may call Cedar."""
        return 2 if any(rule.forbids and _escalates(rule) for rule in self.policies.rules) else 1

    def prepare(self) -> None:
        """Parses each subset of the policies, so that no request has to."""
        for action, approved in product((None, names.TOOLS, *names.BY_NAME_ONLY), (False, True)):
            self._subset(action, False, approved)
        self._subset(None, True, False)

    def policies_for(self, query: Query, *, approved: bool = False) -> PolicySet:
        if query.actor.type == "Human" and query.action in names.READS:
            return self._subset(None, True, approved)
        by_name = query.action if query.action in names.BY_NAME_ONLY else None
        return self._subset(names.TOOLS if query.is_tool_call else by_name, False, approved)

    def _subset(self, action: str | None, human_reads: bool, approved: bool) -> PolicySet:
        key = action, human_reads, approved
        if key not in self._subsets:
            rules = [r for r in self.policies.rules if not (approved and r.forbids and _escalates(r))]
            if human_reads:
                rules = [rule for rule in rules if rule.forbids and rule.principal_type == "Human"]
                rules += PolicySet.parse("built in", ENTITLED_HUMANS).rules
            elif action == names.TOOLS:
                # All tools share one subset. The scope of a permit for another action does not match.
                rules = [rule for rule in rules if rule.forbids or rule.actions is not None]
            elif action:
                rules = [rule for rule in rules if rule.forbids or rule.names(action)]
            same = (each for each in (self.policies, *self._subsets.values()) if each.rules == tuple(rules))
            subset = next(same, None) or PolicySet(self.policies.name, rules)
            subset.build_index(self._parts)
            self._subsets[key] = subset
        return self._subsets[key]


def _escalates(rule: Rule) -> bool:
    return HEM_REQUIRED in rule.annotations


def _fault(rule: Rule, rationales: Mapping[str, str] | None) -> str | None:
    annotations = rule.annotations
    for key in sorted(annotations.keys() - set(ANNOTATIONS)):
        if key in ("tier", "prohibition_class"):
            return f"has @{key}, which is allowed only among the bundle's prohibitions"
        for meant in get_close_matches(key.lower(), ANNOTATIONS, 1, cutoff=0.7):
            return f"has the annotation @{key}; did you mean @{meant}?"
    if annotations.get(HEM_REQUIRED, "") not in ("", "true") or _escalates(rule) != (
        RATIONALE in annotations
    ):
        return f'must have @{HEM_REQUIRED}, with no value, and @{RATIONALE}("...") together or not at all'
    if _escalates(rule) and rationales is not None and annotations[RATIONALE] not in rationales:
        return (
            f"refers to the rationale {annotations[RATIONALE]!r}, which the bundle lacks; "
            "add its text under [rationales] in bundle.toml"
        )
    named = rule.actions or frozenset()
    separate = named <= {names.READ_ZONE_B} or named <= {names.ATTACH, names.DETACH}
    if not rule.forbids and named & set(names.ZONE_B) and not separate:
        return "permits a Zone B action together with another action; give reading and writing a policy each"
    return None
