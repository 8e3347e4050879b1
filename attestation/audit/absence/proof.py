"""
Checks a rule against each permitted action of a verified log.

The verdict is "none" only if no action matches and each of these holds:

1. The package is a complete log.
2. The period lies within the log, and no restore can have lost entries from it.
3. Each policy could match an action of this log, and no object that it is about was in another log.
4. Each policy could be evaluated on each action in its scope.
5. No value that a policy looks for is a likely misspelling, or only looks like one in the log.
"""

import heapq
from collections.abc import Iterable, Iterator
from datetime import datetime
from importlib.metadata import version

from attestation.audit.absence import validation
from attestation.audit.absence.evaluation import PolicyCheck
from attestation.audit.absence.history import History
from attestation.audit.absence.result import (
    CheckedPackage,
    CheckedRule,
    Match,
    Obstacle,
    Period,
    PolicyCounts,
    Proof,
)
from attestation.audit.absence.rule import RuleFile
from attestation.audit.absence.schemas import Schemas
from attestation.audit.result import AuditResult
from attestation.audit.view.directory import Directory
from attestation.audit.view.rows import Row, one_per_request
from attestation.encoding.digests import sha256_hex
from attestation.encoding.times import show_exactly
from attestation.errors import Malformed, VerificationError
from attestation.records.governance.decision import Actor
from attestation.rules.policies.cedar import Query


def prove(
    rule: RuleFile,
    period: Period,
    result: AuditResult,
    rows: Iterable[Row],
    directory: Directory,
    history: History,
) -> Proof:
    """
    Checks a rule against a verified log, and returns the result.

    `rows` are those of the verified log in order, and `history` has noted each of its entries.
    """
    run = _Run(period, result, directory, history)
    # 1
    first = history.first if result.covers == "log" and not result.continued_from else None
    if first is None:
        text = "the package is only a part or a continuation of the log; export the complete log"
        run.obstacles.append(Obstacle("LOG_INCOMPLETE", text))
    else:
        # 2
        run.obstacles += _gaps(period, first.occurred_at, result, history)
        # 3
        run.admit(rule)
        # 4
        run.evaluate(heapq.merge(rows, history.creations(directory), key=lambda row: row.log_index))
        # 5
        run.note_misspellings()
    log_id, start = (first.kernel_id, first.occurred_at) if first else (None, None)
    return Proof(
        verifier_version=version("soos-gec"),
        package=CheckedPackage(log_id, result.entries, result.root_hash, start, result.exported_at),
        simulated=result.simulated,
        rule=CheckedRule(rule.text, sha256_hex(rule.text.encode())),
        period=period,
        actions_checked=run.actions,
        creations_by_humans=run.creations,
        calls_with_transitions=run.joined_calls,
        policies=tuple(map(_counts, run.checks)),
        obstacles=tuple(run.obstacles),
        matches=tuple(run.matches),
    )


class _Run:
    def __init__(self, period: Period, result: AuditResult, directory: Directory, history: History) -> None:
        self.checks: list[PolicyCheck] = []
        self.obstacles: list[Obstacle] = []
        self.matches: list[Match] = []
        self.actions = self.creations = self.joined_calls = 0
        self._period, self._end = period, result.exported_at
        self._directory, self._history = directory, history
        self._schemas = Schemas(history, directory.types)

    def admit(self, rule: RuleFile) -> None:
        moved = {}
        for each in reversed(self._history.transfers):
            if self._period.overlaps(each.first, each.last or self._end):
                moved[self._directory.objects[each.so_id].so_type_id] = each
        for policy in rule.forbids:
            try:
                self.checks.append(PolicyCheck(policy, self._schemas, self._history, self._directory))
            except Malformed as error:
                self.obstacles.append(Obstacle("RULE_CANNOT_MATCH", str(error)))
                continue
            for so_type_id, each in sorted(moved.items()):
                if validation.can_match_on(policy, self._schemas, so_type_id):
                    text = (
                        f"the policy {policy.name} applies to {each.so_id}, whose actions in a part of the "
                        f"period are in the log {each.other_log} (entry {each.log_index})"
                    )
                    self.obstacles.append(Obstacle("OBJECT_TRANSFERRED", text))

    def evaluate(self, rows: Iterable[Row]) -> None:
        for row in rows:
            for check in self.checks:
                check.spelling.see(row.decision.context if row.decision else {})
            if row.outcome == "permit" and self._period.includes(row.time):
                self.actions += 1
                self.creations += row.kind == "creation" and row.human is not None
                self.joined_calls += row.part_of is not None
                request = self._request(row)
                if found := tuple(each.policy.name for each in self.checks if each.matches(row, *request)):
                    self._add(Match(row, found))
        for check in (each for each in self.checks if each.undecided):
            text = (
                f"the policy {check.policy.name} cannot be evaluated on {check.undecided} of the "
                f"{check.in_scope} actions in its scope. The first is {check.first_undecided}"
            )
            self.obstacles.append(Obstacle("ACTION_UNDECIDED", text))

    def _add(self, match: Match) -> None:
        """Lists a call that performs a transition once, even if both of its actions match."""
        if self.matches and match.row.part_of == self.matches[-1].row.log_index:
            transition = self.matches.pop()
            [row] = one_per_request([transition.row, match.row])
            match = Match(row, tuple(dict.fromkeys((*transition.policies, *match.policies))))
        self.matches.append(match)

    def note_misspellings(self) -> None:
        for check in self.checks:
            for fault in check.spelling.faults():
                self.obstacles.append(Obstacle("VALUE_MISSPELT", f"the policy {check.policy.name} {fault}"))

    def _request(self, row: Row) -> tuple[Query, str]:
        """Returns the action's request as a rule sees it, and the hash of the bundle that was in force."""
        if (decision := row.decision) is None or row.action is None:
            raise VerificationError(f"entry {row.log_index} permits an action without recording its request")
        profile = self._history.bundles[decision.cap_profile_hash]
        actor = decision.principal or Actor("Agent", str(row.agent_id))
        context = decision.context | self._schemas.added(profile, row.time, row.approvals)
        return Query(actor, row.action, str(row.so_id), context, decision.groups), decision.cap_profile_hash


def _gaps(period: Period, start: datetime, result: AuditResult, history: History) -> Iterator[Obstacle]:
    end = result.exported_at
    if not period.overlaps(start, end) or (period.since or start) < start or (period.until or end) > end:
        yield Obstacle(
            "PERIOD_NOT_COVERED",
            f"the log covers only {show_exactly(start)} to {show_exactly(end)}; "
            "give a period within that, or leave out --since and --until",
        )
    for each in result.restorations:
        kept = history.time_before_restore(each.log_index, each.entries_kept - 1) or start
        if period.overlaps(kept, each.at):
            yield Obstacle(
                "LOG_RESTORED",
                f"the log was restored from a backup (entry {each.log_index}), so actions from "
                f"{show_exactly(kept)} to {show_exactly(each.at)} may be lost; check a period outside that",
            )


def _counts(check: PolicyCheck) -> PolicyCounts:
    unseen = tuple(map(str, check.spelling.unseen))
    return PolicyCounts(check.policy.name, check.in_scope, check.matched, check.undecided, unseen)
