"""The result of checking a rule against a log. docs/prove.md describes its JSON form."""

from datetime import datetime
from typing import Any, Literal

import msgspec
from msgspec import Struct

from attestation.audit.view.formats import as_json
from attestation.audit.view.rows import Row

# A version may gain keys. A key that is removed, or that changes its meaning, needs a new version.
FORMAT = "soos-gec-absence/1"
NOT_COVERED = (
    "reads of the kernel's own objects, streams and mandates",
    "changes of phase, erasures and the kernel's own changes after a timeout",
    "grants, delegations, revocations and the operator's administration",
    "anything that was done without the kernel",
)

Verdict = Literal["none", "matches", "inconclusive"]
Code = Literal[
    "RULE_CANNOT_MATCH",
    "VALUE_MISSPELT",
    "ACTION_UNDECIDED",
    "LOG_INCOMPLETE",
    "PERIOD_NOT_COVERED",
    "LOG_RESTORED",
    "OBJECT_TRANSFERRED",
]


class Obstacle(Struct, frozen=True):
    """A reason why the absence of a match would prove nothing."""

    code: Code
    text: str


class CheckedPackage(Struct, frozen=True):
    # The id and the start are None if the package is not a complete log.
    log_id: str | None
    size: int
    root_hash: str
    starts_at: datetime | None
    exported_at: datetime


class Period(Struct, frozen=True):
    """A period that includes its start and excludes its end. None stands for that end of the log."""

    since: datetime | None = None
    until: datetime | None = None

    def includes(self, moment: datetime) -> bool:
        return self.overlaps(moment, moment)

    def overlaps(self, first: datetime, last: datetime) -> bool:
        return (self.since is None or self.since <= last) and (self.until is None or first < self.until)


class CheckedRule(Struct, frozen=True):
    text: str
    # The hash of the text in UTF-8.
    sha256: str


class PolicyCounts(Struct, frozen=True):
    id: str
    in_scope: int
    matches: int
    undecided: int
    # The values that the policy looks for, and that no request in the log has.
    unseen_values: tuple[str, ...]


class Match(Struct, frozen=True):
    row: Row
    policies: tuple[str, ...]


class Proof(Struct, frozen=True, kw_only=True):
    """
    Holds the result of checking a rule against a log.

    It depends only on the package, the rule, the period and the verifier's version.
    """

    verifier_version: str
    package: CheckedPackage
    simulated: bool
    rule: CheckedRule
    period: Period
    actions_checked: int
    # These two are among those actions, but are not rows of a query.
    creations_by_humans: int
    calls_with_transitions: int
    policies: tuple[PolicyCounts, ...]
    obstacles: tuple[Obstacle, ...]
    matches: tuple[Match, ...]

    @property
    def verdict(self) -> Verdict:
        return "matches" if self.matches else "inconclusive" if self.obstacles else "none"

    def to_json(self) -> dict[str, Any]:
        matches = [as_json(each.row) | {"matched_by": each.policies} for each in self.matches]
        own = msgspec.structs.asdict(self) | {"matches": matches, "not_covered": NOT_COVERED}
        found: dict[str, Any] = msgspec.to_builtins({"format": FORMAT, "verdict": self.verdict, **own})
        return found
