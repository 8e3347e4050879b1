"""What a candidate bundle would have done with one recorded request, by the kernel's own `Evaluation`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from attestation.audit.policy_replay.inputs import Inputs, NotJudged
from attestation.audit.policy_replay.requests import Part, Request, Verdict
from attestation.audit.replay.decisions import CEDAR_DENY_CODES
from attestation.errors import Denied
from attestation.records.governance.bundle import PROHIBITIONS, CapProfile
from attestation.rules import approvals, machine, quorums
from attestation.rules.consent import gates
from attestation.rules.deny_codes import DenyCode
from attestation.rules.evaluation import Evaluation
from attestation.rules.mandates.constraints import SET_PREFIX
from attestation.rules.policies.cedar_schema import CREATE
from attestation.rules.policies.policy import TIER_0_SET, Policy

# The denials that the evaluation of a bundle gives. Any other was given for the mandate or the object.
BY_THE_BUNDLE = (*CEDAR_DENY_CODES, DenyCode.COUNTER_INPUT_INVALID, *gates.CODES)
# Whether a call is denied in these ways depends on other calls that were held.
BY_OTHER_CALLS = (DenyCode.HEM_RATE_LIMITED, DenyCode.HEM_CONTEXT_CHANGED)
# The keys of a tool's entry that are checked against the delegation, or that decide what else is evaluated.
TERMS = ("performs", "scopes", "reversibility", "min_reputation", "spend")


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    # The reasons for which the candidate would hold the request.
    reasons: frozenset[str] = frozenset()


class CandidateEvaluator:
    def __init__(self, candidate: Policy) -> None:
        self._candidate, self._inputs = candidate, Inputs(candidate)

    def judge(self, request: Request, held: Judgement | None = None) -> Judgement:
        """
        Returns the candidate's verdict, or raises `NotJudged`.

        For a request that humans have approved, `held` is the candidate's verdict when it was first made.
        """
        recorded, then = request.verdict, request.profile
        if not request.is_whole:
            raise NotJudged("the package has a call's transition, but not the call")
        if then is None or not request.parts:
            raise NotJudged("the request was refused before any policy saw it")
        if recorded.outcome == "deny" and self._stays_denied(request, then):
            return Judgement(recorded)
        evaluations: list[Evaluation] = []
        try:
            for part in request.parts:
                self._evaluate(request, part, then, evaluations, must_permit=held is not None)
            self._check_terms(request, then)
            found = _after_approval(held, evaluations) if held else _verdict(request, evaluations)
        except Denied as denied:
            last = evaluations[-1].decision if denied.code in CEDAR_DENY_CODES else None
            return Judgement(Verdict.of("deny", [last] if last else [], denied.code))
        if (recorded.outcome == "deny" or not recorded.approvable) and found.verdict.approvable:
            if _by_constraint(request):
                return Judgement(recorded, found.reasons)
            if any(each.is_constrained for each in request.parts):
                raise NotJudged("a human had added constraints, and the kernel did not reach them")
        return found

    def _stays_denied(self, request: Request, then: CapProfile) -> bool:
        """Returns whether a request was denied for a reason that the candidate does not change."""
        code, name = request.verdict.deny_code, request.parts[0].query.tool
        if code in BY_THE_BUNDLE:
            return _by_constraint(request)
        tool = self._candidate.profile.tools.get(name or "")
        if name and tool and (code in BY_OTHER_CALLS or tool != then.tools[name]):
            raise NotJudged(f"the call of {name} was refused with {code}, which a replay does not check")
        return True

    def _evaluate(
        self, request: Request, part: Part, then: CapProfile, done: list[Evaluation], *, must_permit: bool
    ) -> None:
        """Runs the kernel's evaluation, and adds it to `done` even if it denies."""
        query = self._inputs.query_for(part, then, request.time)
        if query.is_transition and query.tool:
            self._check_terms(request, then, ["performs"])
        so = query.context["so"]
        at = so["current_state"], so.get("sub_phase")
        # The state in which a suspended object would resume does not affect the verdict.
        position = machine.position_after(part.declaration.state_machine, machine.Position(*at), *at)
        done.append(
            Evaluation(self._candidate, part.declaration, query, position, so["current_phase"], request.time)
        )
        done[-1].run(must_permit=must_permit)

    def _check_terms(self, request: Request, then: CapProfile, terms: Sequence[str] = TERMS) -> None:
        """Checks that the recorded requests are all that decides a call which the policies do not deny."""
        if (name := request.parts[0].query.tool) is None:
            return
        tool = self._candidate.profile.tools[name]
        for key in terms:
            if getattr(tool, key) != getattr(then.tools[name], key):
                raise NotJudged(f"the candidate changes `{key}` of the tool {name}")
        if tool.performs and not request.parts[-1].query.is_transition:
            raise NotJudged(f"the package has no request for the transition that the tool {name} performs")


def unchecked(request: Request) -> Iterator[str]:
    """Yields the checks that the kernel did not reach, because it denied the request first."""
    if request.verdict.outcome != "deny":
        return
    last = request.parts[-1]
    if last.query.actor.type == "Agent" and last.decision.policy_set in (TIER_0_SET, PROHIBITIONS):
        yield "the scope of the agent's authority"
    if last.query.tool and not request.parts[0].query.is_tool_call:
        yield "the policy on the tool's own action"
    if last.query.tool:
        yield "the upstream and the advisor"
    if last.query.action == CREATE:
        yield "the type's unique fields"
    if request.was_held_before:
        yield "any approval that was still missing"


def _by_constraint(request: Request) -> bool:
    return request.parts[-1].decision.policy_set.startswith(SET_PREFIX)


def _verdict(request: Request, evaluations: Sequence[Evaluation]) -> Judgement:
    reasons = {name for each in evaluations if each.query.can_be_held for name in each.escalation_reasons}
    reasons |= {f"ADVISORY:{request.concern}"} if request.concern else set()
    if not reasons:
        return _permit(evaluations)
    # The policy sets of a tool and of its transition may use one name for different policies.
    numbered = list(enumerate(evaluations))
    approvers = quorums.approvers_for(
        [f"{name} {number}" for number, each in numbered for name in each.escalation_reasons],
        {f"{name} {number}": quorum for number, each in numbered for name, quorum in each.quorums.items()},
    )
    approvable = all(each.approvable for each in evaluations)
    return Judgement(Verdict.held(reasons, approvers, approvable=approvable), frozenset(reasons))


def _after_approval(held: Judgement, evaluations: Sequence[Evaluation]) -> Judgement:
    for each in evaluations:
        approvals.check_covers(held.reasons, each.escalation_reasons)
        quorums.check_covers(held.verdict.approvers, each.escalation_reasons, each.quorums)
    return _permit(evaluations)


def _permit(evaluations: Sequence[Evaluation]) -> Judgement:
    return Judgement(Verdict.of("permit", (each.decision for each in evaluations if each.decision)))
