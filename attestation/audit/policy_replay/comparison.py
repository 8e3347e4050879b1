"""Compares a candidate's verdicts with the recorded ones, and keeps the counts and the digest."""

import hashlib
from typing import Literal, get_args

from msgspec import Struct

from attestation.audit.policy_replay.inputs import NotJudged
from attestation.audit.policy_replay.judging import CandidateEvaluator, Judgement, unchecked
from attestation.audit.policy_replay.requests import Refused, Request, Verdict
from attestation.encoding import canonical
from attestation.records.governance.bundle import CapProfile
from attestation.records.governance.replay_summary import ReplaySummary
from attestation.rules.policies.policy import Policy

Kind = Literal["newly_permitted", "newly_denied", "newly_held", "other_approvers"]
KINDS: dict[str, Kind] = {"permit": "newly_permitted", "deny": "newly_denied", "held": "newly_held"}


class Change(Struct, frozen=True):
    log_index: int
    recorded: Verdict
    candidate: Verdict
    # The checks that the kernel never reached. The candidate's verdict holds only if they pass.
    unchecked: tuple[str, ...]

    @property
    def kind(self) -> Kind:
        return (
            "other_approvers"
            if self.recorded.outcome == self.candidate.outcome
            else KINDS[self.candidate.outcome]
        )

    @property
    def causes(self) -> tuple[str, ...]:
        """Returns the policies that make the difference. For a new permit, those had stopped the request."""
        stopped = self.recorded.policies if self.candidate.outcome == "permit" else ()
        return stopped or self.candidate.policies

    @property
    def line(self) -> bytes:
        """Returns what version 1 of the digest covers. It is spelt out so that no new field can change it."""
        verdict, approvers = self.candidate, self.candidate.approvers
        asked = approvers and [
            [[each.group, each.count, each.exclude_principal] for each in approvers.quorums],
            approvers.designation_chain,
        ]
        found = [verdict.outcome, verdict.deny_code, verdict.policies, asked, verdict.approvable]
        return canonical.encode([self.log_index, self.recorded.outcome, *found]) + b"\n"


class Unjudged(Struct, frozen=True):
    log_index: int
    reason: str


class Comparison:
    """Give `add` whatever a `RequestReader` returns, in order. It remembers only the open escalations."""

    def __init__(self, candidate: CapProfile) -> None:
        self.decisions = 0
        self.totals: dict[str, int] = dict.fromkeys((*get_args(Kind), "not_judged"), 0)
        self._profile, self._judge = candidate, CandidateEvaluator(Policy(candidate))
        self._digest = hashlib.sha256()
        # The candidate's verdict on each held request, or None if that request has been reported already.
        self._held: dict[str, Judgement | None] = {}

    def add(self, request: Request | Refused) -> Change | Unjudged | None:
        if isinstance(request, Refused):
            self._held.pop(request.hem_id, None)
            return None
        try:
            change = self._after_hold(request) if request.was_held_before else self._first(request)
        except NotJudged as error:
            self.totals["not_judged"] += 1
            return Unjudged(request.log_index, str(error))
        if change:
            self.totals[change.kind] += 1
            self._digest.update(change.line)
        return change

    def summary(self, log_id: str, size: int, root_hash: str) -> ReplaySummary:
        """Returns the result so far. The arguments must describe the entries that were read."""
        return ReplaySummary(
            version=1,
            log_id=log_id,
            size=size,
            root_hash=root_hash,
            content_hash=self._profile.content_hash,
            decisions=self.decisions,
            changes_sha256=self._digest.hexdigest(),
            **self.totals,
        )

    def _first(self, request: Request) -> Change | None:
        self.decisions += 1
        if request.hem_id:
            self._held[request.hem_id] = None
        change = _compare(request, (found := self._judge.judge(request)).verdict)
        if request.hem_id and change is None:
            self._held[request.hem_id] = found
        return change

    def _after_hold(self, request: Request) -> Change | None:
        """Judges the second evaluation of a held request, in which a counter or the time may differ."""
        if request.hem_id not in self._held and request.verdict.outcome == "permit":
            self.decisions += 1
            raise NotJudged("the request was approved, and the package lacks the entry that held it")
        held = self._held.pop(str(request.hem_id), None)
        if held is None or not request.parts:
            return None
        return _compare(request, self._judge.judge(request, held).verdict)


def _compare(request: Request, found: Verdict) -> Change | None:
    old, new = ((each.outcome, each.approvers, each.approvable) for each in (request.verdict, found))
    return None if old == new else Change(request.log_index, request.verdict, found, (*unchecked(request),))
