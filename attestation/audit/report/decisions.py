"""Counts the selected decisions, and sorts them into the report's sections."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from msgspec.structs import replace

from attestation.audit.report.chart import Chart
from attestation.audit.report.spool import Capped, Spool
from attestation.audit.report.text import Names, clipped, show_fact, with_money
from attestation.audit.view.filters import Filter
from attestation.audit.view.reading import VerifiedLog
from attestation.audit.view.rows import Outcome, Row, one_per_request
from attestation.records.governance.decision import is_caused_by_policies
from attestation.records.governance.facts import Fact, show_spend
from attestation.rules import facts

# The most that the report lists: rows of one section, denials of one cause, causes, objects, and the steps of
# all objects together.
MAX_ROWS, MAX_OF_CAUSE, MAX_CAUSES, MAX_OBJECTS, MAX_STEPS = 500, 50, 50, 1000, 5000
MAX_CLAIM = 1000
Pairs = list[tuple[str, str]]


@dataclass
class Decision:
    """What the report shows of a row. It is much smaller than the row."""

    row: Row
    who: str
    # The object's name, and the reference of a tool call that has its own.
    target: str | None
    reference: str | None
    amounts: list[str]
    changes: Pairs
    # A tool's inputs, or the fields of an object that was not created.
    inputs: Pairs
    # For a held request, how the escalation ended, and the log index of that.
    ending: tuple[str, int] | None = None

    @property
    def log_index(self) -> int:
        return self.row.log_index


@dataclass
class Cause:
    deny_code: str | None
    policies: tuple[str, ...]
    denials: Capped[Decision]
    # The reason, if every denial has the same one.
    reason: str | None


@dataclass
class History:
    so_id: str
    anchor: str
    name: str
    type_name: str = ""
    principal: str | None = None
    # The last state and fields that the package shows. `seen_at` is the log index of the decision that shows
    # them, or None if they are those at the export.
    state: str | None = None
    fields: Pairs = field(default_factory=list)
    seen_at: int | None = None
    phase: str | None = None
    # Decisions, and notes of other events.
    steps: list[Any] = field(default_factory=list)
    left_out: int = 0


class Decisions:
    def __init__(self, log: VerifiedLog, spool: Spool, names: Names, *, is_continued: bool) -> None:
        self._log, self._spool, self._names = log, spool, names
        # Whether the package has every entry of each of its objects.
        self.is_whole = log.result.covers in ("log", "object") and not is_continued
        self.chart, self.outcomes = Chart(), Counter[Outcome]()
        self.period: tuple[datetime, datetime] | None = None
        self.causes: dict[tuple[str | None, tuple[str, ...]], Cause] = {}
        self.of_other_causes = 0
        self.held: Capped[Decision] = Capped(MAX_ROWS)
        self.held_in: dict[str | None, Decision] = {}
        self.unsettled: Capped[Decision] = Capped(MAX_ROWS)
        self.by_humans: Capped[Decision] = Capped(MAX_ROWS)
        self.calls: Capped[Decision] = Capped(MAX_ROWS)
        self.objects: Capped[History] = Capped(MAX_OBJECTS)
        self.histories: dict[str, History] = {}
        self.steps_left_out = 0
        self._steps = 0

    def collect(self, selection: Filter) -> None:
        wanted = selection.with_names_from(self._log.view.directory)
        for row in filter(wanted.matches, one_per_request(self._log.rows())):
            if not self.is_whole and row.so_id and row.reference and row.kind != "tool_call":
                self._names.learn(row.so_id, row.reference)
            self._add(row)

    def history_of(self, so_id: str) -> History | None:
        """Counts the object as selected, and returns its history unless the report has no room for it."""
        if self._spool.mark("object", so_id):
            history = History(so_id, f"object-{self.objects.total + 1}", self._names.of_object(so_id))
            if self.objects.add(history):
                self.histories[so_id] = history
                self._describe(history)
        return self.histories.get(so_id)

    def add_step(self, so_id: str, step: object) -> None:
        history = self.history_of(so_id)
        if history and self._steps < MAX_STEPS:
            self._steps += 1
            history.steps.append(step)
            return
        self.steps_left_out += 1
        if history:
            history.left_out += 1

    def shown(self, row: Row) -> Decision:
        # Without the policy's inputs, a row's fields are the last that the package has, which may be old.
        is_current = self.is_whole or row.decision or row.call_id or row.kind == "creation"
        amounts, is_call = row.amounts if is_current else [], row.kind == "tool_call"
        amounts = amounts or self._cost_of(row)
        name = self._names.of_object(row.so_id) if row.so_id else None
        own = clipped(row.reference) if row.reference else None
        is_named = bool(own and name and name.startswith(own))
        # A denied call may have asked for something other than what its object records.
        inputs = row.arguments if is_call or row.outcome == "deny" else ()
        if row.kind == "creation" and not row.so_id:
            inputs = row.fields
        return Decision(
            replace(
                row,
                decision=None,
                fields=(),
                arguments=(),
                reference=None,
                reason=row.reason and clipped(with_money(row.reason), MAX_CLAIM),
                agent_claim=row.agent_claim and clipped(row.agent_claim, MAX_CLAIM),
            ),
            who=self._names.of(row.agent or row.human or "an unidentified caller"),
            target=name or own,
            reference=own if name and not is_named else None,
            amounts=amounts,
            changes=[show_fact(each) for each in row.fields if each.new_value is not None],
            inputs=[pair for pair in map(show_fact, inputs) if pair[1] not in (own, *amounts)],
        )

    def _cost_of(self, row: Row) -> list[str]:
        """Returns what a call reserved or, if it was not permitted, what it would have cost."""
        if row.spend:
            return [show_spend(int(row.spend.amount), row.spend.unit)]
        cost = row.decision.context.get("call", {}).get("spend") if row.decision else None
        unit = cost and self._spool.get("unit", f"{row.cap_profile_hash} {row.tool}")
        return [show_spend(cost, unit)] if cost and unit else []

    def _add(self, row: Row) -> None:
        decision = self.shown(row)
        self.outcomes[row.outcome] += 1
        self.chart.add(row.time, row.outcome)
        self.period = self.period[0] if self.period else row.time, row.time
        if row.hem_id:
            self._spool.mark("escalation", row.hem_id)
        if row.outcome == "deny":
            self._add_denial(decision)
        elif row.outcome == "held":
            if self.held.add(decision):
                self.held_in[row.hem_id] = decision
        elif row.call_id and (row.result != "success" or row.result_reported_by):
            self.unsettled.add(decision)
        elif row.kind == "transition" and row.human and not row.agent:
            self.by_humans.add(decision)
        if row.call_id:
            self.calls.add(decision)
        if row.so_id:
            self.add_step(row.so_id, decision)
            if not self.is_whole and row.decision and (history := self.histories.get(row.so_id)):
                self._describe_from(history, row)

    def _add_denial(self, decision: Decision) -> None:
        row, code = decision.row, decision.row.deny_code or ""
        key = code, row.policies if is_caused_by_policies(code) else ()
        # When a human refuses a call, the row's reason is the human's, and is quoted with that decision.
        reason = None if row.call_id and row.human and code.startswith("HEM_") else row.reason
        decision.row = replace(row, reason=reason)
        if key not in self.causes and len(self.causes) < MAX_CAUSES:
            self.causes[key] = Cause(*key, Capped(MAX_OF_CAUSE), reason)
        if cause := self.causes.get(key):
            cause.denials.add(decision)
            cause.reason = reason if cause.reason == reason else None
        else:
            self.of_other_causes += 1

    def _describe(self, history: History) -> None:
        directory = self._log.view.directory
        if (known := directory.objects.get(history.so_id)) is None:
            return
        history.type_name, history.principal = self._names.of_type(known.so_type_id), known.principal
        if self.is_whole:
            display = directory.display_of(known.so_type_id, known.zone_a)
            shown = facts.of_fields(display, known.zone_a, known.zone_a)
            history.state, history.phase = known.state, known.phase
            history.fields = _besides(history.name, shown)

    def _describe_from(self, history: History, row: Row) -> None:
        """Takes an object's state from a decision, because the package may lack the entries around it."""
        has_moved = row.outcome == "permit" and (row.result == "success" or not row.call_id)
        fields = (each if has_moved else replace(each, new_value=None, new_text=None) for each in row.fields)
        history.type_name, history.principal = self._names.of_type(row.so_type_id), row.principal
        history.state, history.seen_at = (has_moved and row.new_state) or row.state, row.log_index
        known = (each for each in fields if (each.value, each.new_value) != (None, None))
        history.fields = _besides(history.name, known)


def _besides(name: str, fields: Iterable[Fact]) -> Pairs:
    """Returns an object's fields without the one that is its name."""
    return [pair for pair in map(show_fact, fields) if pair[1] != name.partition(" (…")[0]]
