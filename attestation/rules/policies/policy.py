"""The evaluation of a policy bundle, shared by the kernel, policy tests and the audit."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property, partial
from itertools import product

from attestation.errors import FailedPrecondition, Malformed
from attestation.records.aps.catalogue import Tool
from attestation.records.governance.bundle import PROHIBITIONS, CapProfile
from attestation.records.governance.clearance import Clearance
from attestation.records.governance.decision import CedarDecision, Citation
from attestation.records.governance.quorum import Quorum
from attestation.records.governance.so_type import SoType
from attestation.rules import facts
from attestation.rules.aps import performing
from attestation.rules.consent import gates
from attestation.rules.controls import counters
from attestation.rules.deny_codes import DenyCode
from attestation.rules.mandates.constraints import Constraints
from attestation.rules.policies import cedar_cost, cedar_schema, cedar_syntax, reachability, vocabulary
from attestation.rules.policies.cedar import PolicySet, Query, Rule
from attestation.rules.policies.prohibitions import Match, Prohibitions
from attestation.rules.policies.type_policy import RATIONALE, TypePolicy

TIER_0_SET = "soos:tier-0"
DECLARE_GROUP = "list it under `groups` in bundle.toml"
CODE_OF_TIER = {"1": DenyCode.TIER_1_DENY, "2": DenyCode.TIER_2_DENY}


@dataclass(frozen=True)
class Finding:
    decision: CedarDecision
    # This is None if this layer of policy allows the request.
    denial: DenyCode | None = None
    violation: Match | None = None
    clearances: tuple[Clearance, ...] = ()
    # Maps each reason why a human must decide to its rationale.
    escalation_reasons: dict[str, str] = field(default_factory=dict)
    # The quorum of each of those reasons that has one.
    quorums: dict[str, Quorum] = field(default_factory=dict)


@dataclass(frozen=True)
class Policy:
    """A policy bundle. Its Cedar is parsed on first use, so that recovery skips replaced bundles."""

    profile: CapProfile

    @cached_property
    def hash(self) -> str:
        return self.profile.hash

    @cached_property
    def prohibitions(self) -> Prohibitions:
        return Prohibitions(self.profile)

    @cached_property
    def sets(self) -> dict[str, TypePolicy]:
        texts = self.profile.policy_sets.items()
        return {name: TypePolicy(PolicySet.parse(name, text)) for name, text in texts if name != PROHIBITIONS}

    @cached_property
    def reads_time(self) -> bool:
        return any(each.reads_within("context.time") for each in self.all_policies)

    @property
    def all_policies(self) -> list[PolicySet]:
        return [self.prohibitions.policies, *(each.policies for each in self.sets.values())]

    def prepare(self) -> None:
        """Parses all of the bundle's Cedar now, so that no request has to."""
        _ = self.hash, self.prohibitions, self.reads_time
        for policy in self.sets.values():
            policy.prepare()

    def reuse_parsed(self, other: "Policy") -> None:
        """Takes over what another instance has already parsed, if it is of the same bundle."""
        if other.profile == self.profile:
            vars(self).update(vars(other))

    def check(self, declarations: Sequence[SoType]) -> None:
        """Validates a new bundle. The kernel and the audit still evaluate a stored one that fails this."""
        for name, text in self.profile.policy_sets.items():
            cedar_syntax.check_size(name, text)
        actions = {*cedar_schema.BUILT_IN, *self._known(declarations)[vocabulary.ACTIONS]}
        actions |= self.prohibitions.tool_actions
        for policy in self.sets.values():
            policy.check_annotations(self.profile.rationales)
            actions |= policy.policies.named_actions()
        self._check_display(declarations)
        self._check_approvals()
        uncounted = {*cedar_schema.BUILT_IN, cedar_schema.TRANSITIONS, cedar_schema.TOOLS} - {
            cedar_schema.CREATE
        }
        counters.check_declared(self.profile, actions - uncounted)
        performing.check_declared(self.profile, actions, self.all_policies)
        gates.check_declared(self.profile, actions)
        for policies in self.all_policies:
            policies.check_groups(self.profile.groups, DECLARE_GROUP)
        self.prohibitions.check(actions)
        for declaration in declarations:
            self.check_fits(declaration, declarations)
        for name in self.sets.keys() - {each.cedar_policy_set_uri for each in declarations}:
            rules = self.sets[name].policies.rules
            reachability.check(name, rules, "type", cedar_schema.BundleInputs.by(self.profile), {})
        for name, action in product((PROHIBITIONS, *self.sets), sorted(actions)):
            _check_cost(
                self._cost(self.sets.get(name), action, lambda _: 0), f"{action} under the policy set {name}"
            )

    def check_fits(self, declaration: SoType, others: Iterable[SoType]) -> None:
        """Validates the bundle for a type. A shared policy may test for names that only `others` declare."""
        name, known = declaration.cedar_policy_set_uri, self._known([declaration, *others])
        if name not in self.sets:
            raise FailedPrecondition(
                f"{declaration.so_type_id} needs the policy set {name}, which the bundle lacks; "
                "a bundle must list the set of every registered type under [policy_sets] in bundle.toml"
            )
        policy, tools = self.sets[name], self.profile.tools
        actions: dict[str, Tool | None] = dict.fromkeys((*declaration.actions, *cedar_schema.BUILT_IN))
        actions |= {cedar_schema.tool_action(name): tool for name, tool in tools.items()}
        performed = ((each.performs.action, each) for each in tools.values() if each.performs)
        performing.check_fits(self.profile, declaration)
        for action, tool in *actions.items(), *performed:
            cost = self._cost(policy, action, partial(_of_largest_context, declaration, tool))
            _check_cost(cost, f"{action} on {declaration.so_type_id}")
        _check_cost(len(tools) * len(policy.policies.rules) * cedar_cost.LOOP, "the list of tools")
        for edge in declaration.state_machine.transitions:
            if edge.approval:
                self._check_group(edge.approval, f"the approvals for {edge.cedar_action}")
        if display := self.profile.display.get(declaration.so_type_id):
            kinds = {field: each.type for field, each in declaration.zone_a_schema.items()}
            facts.check_display(declaration.so_type_id, display, kinds)
        counters.check_fits(self.profile, declaration, known["fields"])
        policy.check_fits(declaration, cedar_schema.BundleInputs.by(self.profile), known)
        self.prohibitions.check_fits(declaration, known)

    def ask_prohibitions(self, declaration: SoType, query: Query, now: datetime) -> Finding:
        """
        Evaluates the prohibitions of Tiers 0-A, 0-B, 1 and 2.

        A clearance or an escalation for ambiguity applies to one match only, and the others are still
        checked.
        """
        day = now.astimezone(UTC).date()
        matches, errors = self.prohibitions.matching(query, day)
        clearances, escalation_reasons = {}, {}
        for match in *self.prohibitions.labelled(query.action), *matches:
            if clearance := self.prohibitions.clearance(match, declaration.so_type_id, day):
                clearances[clearance.pcr_id] = clearance
            elif match.ambiguity and query.can_be_held:
                escalation_reasons[f"LEGAL_AMBIGUITY:{match.prohibition_id}"] = match.ambiguity
            else:
                return self._violation(query, match)
        decision = self._decision(PROHIBITIONS, query, (), errors)
        return Finding(
            decision,
            DenyCode.POLICY_ERROR if errors else None,
            None,
            (*clearances.values(),),
            escalation_reasons,
        )

    def ask_type(
        self, declaration: SoType, query: Query, constraints: Collection[Constraints] = ()
    ) -> Finding:
        """Evaluates the type's policy set, and then the constraints that humans have added to the mandate."""
        found, name = self._ask_type(declaration, query, constraints), declaration.cedar_policy_set_uri
        if found.denial or query.action != cedar_schema.READ_STREAM:
            return found
        # The stream contains the object and every mandate, so a `forbid` on reading those applies to it too.
        for action in cedar_schema.READ_OBJECT, cedar_schema.READ_MANDATES:
            part = replace(query, action=action)
            for policies in self.sets[name].policies_for(part), *(each.policies for each in constraints):
                verdict = policies.evaluate(part)
                if verdict.errors or any(rule.forbids for rule in verdict.determining):
                    return self._denial(policies.name, part, verdict.determining, verdict.errors)
        return found

    def could_permit(self, declaration: SoType, call: Query, now: datetime) -> bool:
        """Returns False if Tier 0 or the scopes of the type's policies deny the tool for all arguments."""
        labels, day = self.prohibitions.labelled(call.action), now.astimezone(UTC).date()
        cleared = all(self.prohibitions.clearance(each, declaration.so_type_id, day) for each in labels)
        return cleared and self.sets[declaration.cedar_policy_set_uri].could_permit(call)

    def type_cost(
        self, declaration: SoType, query: Query, constraints: Collection[Constraints] = ()
    ) -> float:
        """Returns an upper bound for the cost of `ask_type` with this query."""

        def of_context(policies: PolicySet) -> float:
            return cedar_cost.of_query(policies.context_of(query))

        return sum(
            self.sets[declaration.cedar_policy_set_uri].cost(action, of_context)
            + sum(each.policies.cost(action) + of_context(each.policies) for each in constraints)
            for action in _asked_for(query.action)
        )

    def _cost(
        self, policy: TypePolicy | None, action: str, of_context: Callable[[PolicySet], float]
    ) -> float:
        """Returns an upper bound for the cost of one request. `of_context` gives that of its context."""
        own = sum(policy.cost(each, of_context) for each in _asked_for(action)) if policy else 0
        return own + self.prohibitions.cost(action, of_context)

    def _check_approvals(self) -> None:
        """Validates the quorums, because the principal alone would approve in place of a misspelt one."""
        cited = {
            rule.annotations.get(RATIONALE) for each in self.sets.values() for rule in each.policies.rules
        }
        for name, quorum in self.profile.approvals.items():
            if name not in cited:
                raise Malformed(
                    f'the bundle has approvals for {name}, but no policy has @{RATIONALE}("{name}")'
                )
            self._check_group(quorum, f"the approvals for {name}")

    def _check_group(self, quorum: Quorum, what: str) -> None:
        if quorum.group not in self.profile.groups:
            raise Malformed(f"{what} need the group {quorum.group!r}; {DECLARE_GROUP}")

    def _check_display(self, declarations: Sequence[SoType]) -> None:
        for name, display in self.profile.display.items():
            if tool := self.profile.tools.get(name):
                facts.check_display(name, display, tool.input_types)
            elif name not in self._known(declarations)[vocabulary.TYPES]:
                raise Malformed(
                    f"the bundle has a display for {name}, which is neither a type's id nor a tool"
                )

    def _known(self, declarations: Iterable[SoType]) -> vocabulary.Vocabulary:
        declared = vocabulary.declared_by(declarations, self.profile.declared_names)
        return declared | vocabulary.of_tools(self.profile.tools)

    def _ask_type(self, declaration: SoType, query: Query, constraints: Iterable[Constraints]) -> Finding:
        name = declaration.cedar_policy_set_uri
        verdict = self.sets[name].evaluate(query)
        escalating = verdict.escalating if query.actor.type == "Agent" else ()
        if not verdict.permitted or (escalating and not query.can_be_held):
            return self._denial(name, query, escalating or verdict.determining, verdict.errors)
        for policies in (each.policies for each in constraints):
            added = policies.evaluate(query)
            if added.determining or added.errors:
                return self._denial(policies.name, query, added.determining, added.errors)
        rules = [*verdict.determining, *(rule for rule in escalating if rule.forbids)]
        cited = {f"POLICY:{rule.name}": rule.annotations.get(RATIONALE, "") for rule in escalating}
        return Finding(
            self._decision(name, query, rules, ()),
            escalation_reasons={
                reason: self.profile.rationales.get(each, "") for reason, each in cited.items()
            },
            quorums={
                reason: found for reason, each in cited.items() if (found := self.profile.approvals.get(each))
            },
        )

    def _violation(self, query: Query, match: Match) -> Finding:
        if match.rule:
            return Finding(
                self._decision(PROHIBITIONS, query, [match.rule], ()), CODE_OF_TIER[match.tier], match
            )
        names, request = (match.prohibition_id,), (query.actor, query.action)
        decision = CedarDecision(self.hash, TIER_0_SET, query.context, names, (), *request, (), query.groups)
        return Finding(decision, DenyCode.CONSTITUTIONAL_VIOLATION, match)

    def _denial(self, name: str, query: Query, rules: Sequence[Rule], errors: tuple[str, ...]) -> Finding:
        code = DenyCode.POLICY_ERROR if errors else DenyCode.POLICY_DENY
        return Finding(self._decision(name, query, rules, errors), code)

    def _decision(
        self, name: str, query: Query, rules: Sequence[Rule], errors: tuple[str, ...]
    ) -> CedarDecision:
        citations = (
            Citation(rule.name, *map(rule.annotations.get, ("cap_rrs_control_id", "authority_source_uri")))
            for rule in rules
        )
        return CedarDecision(
            cap_profile_hash=self.hash,
            policy_set=name,
            context=query.context,
            determining_policies=tuple(rule.name for rule in rules),
            errors=errors,
            principal=query.actor,
            action=query.action,
            groups=query.groups,
            citations=tuple(
                each for each in citations if each.cap_rrs_control_id or each.authority_source_uri
            ),
        )


def _of_largest_context(declaration: SoType, tool: Tool | None, policies: PolicySet) -> float:
    return cedar_cost.of_context(policies.reads, declaration, tool)


def _asked_for(action: str) -> tuple[str, ...]:
    """Returns the actions that one request may evaluate. A graph query reads the object and its mandates."""
    if action == cedar_schema.READ_OBJECT:
        return action, cedar_schema.READ_MANDATES
    return cedar_schema.READS if action == cedar_schema.READ_STREAM else (action,)


def _check_cost(cost: float, request: str) -> None:
    if cost > cedar_cost.MAX_BUNDLE:
        raise Malformed(
            f"the bundle is too costly to evaluate: a request for {request} could take {cost:,.0f} units, "
            f"and the limit is {cedar_cost.MAX_BUNDLE:,}. Use fewer policies or shorter `like` patterns, "
            "or read fewer strings; see docs/policy.md"
        )
