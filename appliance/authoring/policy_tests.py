"""
Policy tests, which evaluate an author's test cases with the kernel's own rules.

The tests assume that the mandate or delegation allows each request.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct, structs

from attestation.encoding import files
from attestation.encoding.canonical import JsonObject
from attestation.encoding.ids import Name
from attestation.encoding.times import Time
from attestation.errors import Denied, Malformed, checking
from attestation.records.governance.decision import Actor, CedarDecision
from attestation.records.governance.so_type import ACTIVE, Phase, SoType, ZoneValue
from attestation.records.governance.standing_instruction import Bound
from attestation.rules import machine, quorums
from attestation.rules.aps import inputs, performing
from attestation.rules.consent import gates
from attestation.rules.controls import counters, halts, instructions, requests, unique
from attestation.rules.controls.tables import Controls
from attestation.rules.declarations import check_bounds_fit, check_zone_a
from attestation.rules.deny_codes import DenyCode
from attestation.rules.evaluation import Evaluation
from attestation.rules.policies import cedar_schema, context
from attestation.rules.policies.cedar import Query
from attestation.rules.policies.policy import Policy

PERMIT, ESCALATE = "PERMIT", "ESCALATE"
PAUSES = {True: " with a pause", False: " without a pause"}
SO_ID = "00000000-0000-7000-8000-000000000000"


class CallCase(Struct, frozen=True, forbid_unknown_fields=True):
    arguments: JsonObject = {}
    reputation: int = 0
    values: tuple[str, ...] = ()
    depth: int = 0
    root: str = "did:example:root"
    # For a transition, the tool that performs it. This is optional if only one tool does.
    tool: str | None = None


class Case(Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    action: Name
    # PERMIT, ESCALATE or a deny code.
    expect: str
    # If set, the outcome must be determined by exactly these policies.
    policies: tuple[str, ...] | None = None
    so_type_id: str | None = None
    state: str | None = None
    sub_phase: str | None = None
    phase: Phase = ACTIVE
    agent: Name | None = None
    human: Name | None = None
    # The groups of that agent or human.
    groups: tuple[Name, ...] = ()
    human_principal_id: Name = "principal"
    prior_denial_count: int = 0
    # If this is unset, all of the agent's denials were in this session.
    cumulative_denial_count: int | None = None
    mandate_count: int = 1
    zone_a: dict[str, ZoneValue] = {}
    zone_a_update: dict[str, ZoneValue] = {}
    idp: context.IntentFacts | None = None
    agent_miscalibration_active: bool = False
    attachment: context.AttachmentFacts | None = None
    peer: context.PeerFacts | None = None
    call: CallCase | None = None
    at: Time | None = None
    # The totals of the bundle's counters before this request. The default is 0.
    counters: dict[str, Annotated[int, Meta(ge=0)]] = {}
    # The bounds of the standing instruction that the agent acts under.
    bounds: dict[str, Bound] = {}
    # For a creation, the values of unique fields that another object already has.
    taken: dict[str, ZoneValue] = {}
    # The humans who approve if the request is held, each with their groups.
    approved_by: dict[Name, tuple[Name, ...]] = {}
    # The agent's earlier denials within the window of the bundle's `pause`.
    recent_denials: Annotated[int, Meta(ge=0)] = 0
    # If set, whether the outcome must pause the agent.
    pauses: bool | None = None
    # The consent in the agent's mandate. By default, there is none.
    consent: gates.ConsentFacts | None = None

    def __post_init__(self) -> None:
        if self.expect not in (PERMIT, ESCALATE, *DenyCode):
            raise ValueError(f"expect must be {PERMIT}, {ESCALATE} or a deny code such as POLICY_DENY")
        if self.human and (self.agent or self.idp or self.consent):
            raise ValueError("a case with `human` cannot also have `consent`, `agent` or `idp`")
        for key, given, actions in (
            ("attachment", self.attachment, cedar_schema.ZONE_B),
            ("peer", self.peer, cedar_schema.PEER),
        ):
            if given is None and self.action in actions:
                raise ValueError(f"a case for the action {self.action} needs `{key}`")
            if given is not None and self.action not in actions:
                raise ValueError(f"a case with `{key}` needs one of the actions {', '.join(actions)}")
        if self.call is None and cedar_schema.is_tool(self.action):
            raise ValueError("a case for a tool needs `call`, such as call = { arguments = {} }")
        if (
            self.call is not None
            and (self.idp or self.zone_a_update)
            and not cedar_schema.is_tool(self.action)
        ):
            raise ValueError(
                "a case with `call` cannot also have `idp` or `zone_a_update`, because a call declares no "
                "reasons and writes no fields"
            )
        if self.human and (self.bounds or self.action == cedar_schema.CREATE):
            raise ValueError(
                "a case with `human` cannot be for a standing instruction, which only agents use"
            )
        if self.call is not None and self.human:
            raise ValueError("a case with `call` cannot also have `human`, because only agents call tools")


class Cases(Struct, frozen=True, forbid_unknown_fields=True):
    version: Literal[1]
    case: Annotated[tuple[Case, ...], Meta(min_length=1)]
    # These two fields are defaults for the cases that do not set them.
    so_type_id: str | None = None
    zone_a: dict[str, ZoneValue] = {}


@dataclass(frozen=True)
class Result:
    name: str
    passed: bool
    expected: str
    outcome: str
    policies: tuple[str, ...]


def run_file(path: Path, policy: Policy, declarations: Sequence[SoType], now: datetime) -> list[Result]:
    cases, results = files.read_toml(path, Cases), []
    for case in cases.case:
        with checking(f"{path}, case {case.name!r}", Malformed):
            declaration = _type_of(case, case.so_type_id or cases.so_type_id, declarations, policy)
            position = _position(case, declaration)
            query = _query(case, declaration, position, cases.zone_a | case.zone_a, policy)
            query = _completed(query, case, policy, case.at or now)
            check_bounds_fit(declaration, case.bounds)
            _check_taken(case, declaration)
            _declared_groups(tuple(name for groups in case.approved_by.values() for name in groups), policy)
        outcome, decision = _decide(case, policy, declaration, position, query, case.at or now)
        policies = decision.determining_policies if decision else ()
        found, expected = outcome, case.expect
        if case.pauses is not None:
            found += PAUSES[_pauses(case, policy, outcome, decision)]
            expected += PAUSES[case.pauses]
        passed = found == expected and (case.policies is None or set(case.policies) == set(policies))
        if case.policies is not None:
            expected += f" by {', '.join(case.policies) or 'no policy'}"
        results.append(Result(case.name, passed, expected, outcome if passed else found, policies))
    return results


def _decide(
    case: Case, policy: Policy, declaration: SoType, position: machine.Position, query: Query, now: datetime
) -> tuple[str, CedarDecision | None]:
    if case.action in cedar_schema.READS:
        found = policy.ask_type(declaration, query)
        return found.denial or PERMIT, found.decision
    evaluation = Evaluation(policy, declaration, query, position, case.phase, now)
    try:
        _check_identified(policy, query)
        if case.action == cedar_schema.CREATE:
            instructions.check_bounds(case.bounds, query.context["zone_a"])
        evaluation.run(lambda: instructions.check_bounds(case.bounds, case.zone_a_update))
        if case.taken:
            unique.take(controls := Controls(), declaration, "another object", case.taken)
            unique.check_unique(controls, declaration, SO_ID, query.context["zone_a"])
    except Denied as denied:
        return denied.code, evaluation.decision
    return ESCALATE if _stays_held(case, evaluation) else PERMIT, evaluation.decision


def _check_identified(policy: Policy, query: Query) -> None:
    """Checks that a call which performs a transition is for the case's object. Raises `Denied`."""
    if query.is_transition and query.tool and (performs := policy.profile.tools[query.tool].performs):
        arguments, zone_a = query.context["call"]["arguments"], query.context["zone_a"]
        if not performing.identifies(performs, arguments, SO_ID, zone_a):
            raise performing.no_mandate(performs)


def _check_taken(case: Case, declaration: SoType) -> None:
    if case.taken and case.action != cedar_schema.CREATE:
        raise Malformed(f"a case with `taken` needs the action {cedar_schema.CREATE}")
    for name in sorted(case.taken.keys() - set(declaration.unique_fields)):
        raise Malformed(f"{declaration.so_type_id} does not declare the field {name} unique")


def _stays_held(case: Case, evaluation: Evaluation) -> bool:
    if not evaluation.escalation_reasons:
        return False
    approvers = quorums.approvers_for(evaluation.escalation_reasons, evaluation.quorums) or quorums.THE_CHAIN
    tally = quorums.Tally(approvers, (case.human_principal_id,), tuple(case.approved_by), case.approved_by)
    return not evaluation.approvable or tally.missing() > 0


def _pauses(case: Case, policy: Policy, outcome: str, decision: CedarDecision | None) -> bool:
    if case.human or outcome in (PERMIT, ESCALATE) or case.action in cedar_schema.READS:
        return False
    rule = policy.profile.pause
    return bool(halts.tier_0a_class(decision) or (rule and halts.is_too_often(rule, case.recent_denials + 1)))


def _type_of(case: Case, so_type_id: str | None, declarations: Sequence[SoType], policy: Policy) -> SoType:
    found = [each for each in declarations if so_type_id in (None, each.so_type_id)]
    if len(found) != 1:
        raise Malformed(f"so_type_id must be one of {', '.join(each.so_type_id for each in declarations)}")
    if case.action not in (
        *cedar_schema.BUILT_IN,
        *found[0].actions,
        *map(cedar_schema.tool_action, policy.profile.tools),
    ):
        advice = ""
        if case.action in policy.profile.tools:
            advice = (
                f'; for the tool, write action = "{cedar_schema.tool_action(case.action)}" and add `call`'
            )
        elif cedar_schema.is_tool(case.action):
            advice = "; add the tool under [tools] in bundle.toml"
        raise Malformed(f"{found[0].so_type_id} has no action {case.action}{advice}")
    return found[0]


def _position(case: Case, declaration: SoType) -> machine.Position:
    declared = declaration.state_machine
    state = case.state or declared.initial_state
    if state not in declared.states:
        raise Malformed(f"{declaration.so_type_id} has no state {state}")
    if case.sub_phase and (
        state not in declared.sub_phases or case.sub_phase not in declared.sub_phases[state].names
    ):
        raise Malformed(f"{state} has no sub-phase {case.sub_phase}")
    before = machine.entering(declared, declared.initial_state)
    return machine.position_after(
        declared, before, state, case.sub_phase or machine.entering(declared, state).sub_phase
    )


def _query(
    case: Case, declaration: SoType, position: machine.Position, zone_a: dict[str, ZoneValue], policy: Policy
) -> Query:
    for values in zone_a, zone_a | case.zone_a_update:
        check_zone_a(declaration, values)
    cumulative = case.cumulative_denial_count
    facts = context.ObjectFacts(
        so_id=SO_ID,
        so_type_id=declaration.so_type_id,
        current_state=position.state,
        current_phase=case.phase,
        human_principal_id=case.human_principal_id,
        prior_denial_count=case.prior_denial_count,
        mandate_count=0 if case.action == cedar_schema.CREATE else case.mandate_count,
        sub_phase=position.sub_phase,
        cumulative_denial_count=case.prior_denial_count if cumulative is None else cumulative,
    )
    details: JsonObject = {}
    if case.attachment:
        details = context.of_attachment(case.attachment)
    elif case.peer:
        details = context.of_peer(case.peer)
    elif case.action in declaration.actions:
        intent = context.HUMAN_INTENT if case.human else case.idp or context.IntentFacts()
        details = context.of_transition(
            intent, case.zone_a_update, miscalibrated=case.agent_miscalibration_active
        )
    if case.call:
        details |= _call(case.action, case.call, zone_a, policy)
    actor = Actor("Human", case.human) if case.human else Actor("Agent", case.agent or "agent")
    return Query(actor, case.action, SO_ID, context.of_object(facts, zone_a) | details)


def _completed(query: Query, case: Case, policy: Policy, now: datetime) -> Query:
    """Adds the groups, the time, the counters and the consent, which a kernel takes from its state."""
    profile, added = policy.profile, requests.time_for(policy, now)
    for name in sorted(case.counters.keys() - profile.counters.keys()):
        raise Malformed(f"the bundle declares no counter {name}")
    if profile.counters and query.is_counted:
        added["counters"] = counters.including_request(profile, query, case.counters)
    if case.action in profile.consent:
        given = case.consent or gates.ABSENT
        has_expired = given.status == "VALID" and now >= given.expiry
        added |= gates.context_of(structs.replace(given, status="EXPIRED") if has_expired else given)
    elif case.consent:
        raise Malformed(f"the bundle does not list {case.action} under [consent], so `consent` has no effect")
    return replace(query, context=query.context | added, groups=_declared_groups(case.groups, policy))


def _declared_groups(names: tuple[str, ...], policy: Policy) -> tuple[str, ...]:
    for name in sorted(set(names) - set(policy.profile.groups)):
        raise Malformed(f"the bundle declares no group {name}")
    return names


def _tool_for(action: str, given: CallCase, policy: Policy) -> str:
    """Returns the name of the tool that a case calls."""
    own = action.removeprefix(cedar_schema.tool_action(""))
    names = [own] if cedar_schema.is_tool(action) else sorted(policy.profile.performers_of(action))
    if not names:
        raise Malformed(
            f"no tool performs {action}; remove `call`, or add `performs` to the tool in bundle.toml"
        )
    found = [name for name in names if given.tool in (None, name)]
    if len(found) != 1:
        raise Malformed(f"for the action {action}, `call.tool` must be {' or '.join(names)}")
    return found[0]


def _call(action: str, given: CallCase, zone_a: dict[str, ZoneValue], policy: Policy) -> JsonObject:
    tool, arguments = policy.profile.tools[name := _tool_for(action, given, policy)], given.arguments
    if (performs := tool.performs) and not cedar_schema.is_tool(action):
        own = zone_a.get(performs.field) if performs.field else SO_ID
        arguments = _with_default(arguments, performs.argument, own)
    try:
        declared = inputs.policy_inputs(tool, arguments)
        spend = inputs.spend_of(tool, declared)
    except Denied as denied:
        raise Malformed(denied.reason) from denied
    identity = given.reputation, given.values, given.depth, given.root
    amount = int(spend.amount) if spend else 0
    return context.of_call(context.CallFacts(name, declared, amount, tool.reversibility, *identity))


def _with_default(arguments: JsonObject, path: str, value: object) -> JsonObject:
    """Adds an argument if it is missing. Dots in `path` lead to a member of an object."""
    name, _, rest = path.partition(".")
    if rest and isinstance(inner := arguments.get(name, {}), dict):
        return arguments | {name: _with_default(inner, rest, value)}
    return {name: value} | arguments
