"""The selection of rows, which is the same for a query and for a report."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import datetime

from attestation.audit.view.rows import Row
from attestation.rules.cedar_schema import tool_action


@dataclass(frozen=True, kw_only=True)
class Filter:
    """A row must have one of the values of each filter that is set, and every one of `fields`."""

    # Names, party ids or DIDs. A passport also matches by the name that it gives itself.
    agents: Collection[str] = ()
    principals: Collection[str] = ()
    approvers: Collection[str] = ()
    # Actions, or the names of tools.
    actions: Collection[str] = ()
    tools: Collection[str] = ()
    outcomes: Collection[str] = ()
    deny_codes: Collection[str] = ()
    policies: Collection[str] = ()
    # The ids or the references of objects.
    objects: Collection[str] = ()
    # Pairs of the name of a Zone A field or of a tool's input, and its value as text.
    fields: Collection[tuple[str, str]] = ()
    # The ids of keys, mandates, delegations, instructions, policies, bundles or tool definitions.
    rested_on: Collection[str] = ()
    # A period includes its start and excludes its end.
    since: datetime | None = None
    until: datetime | None = None

    def matches(self, row: Row) -> bool:
        own_name = row.agent and row.agent.partition(" (passport ")[0]
        of_tool = tool_action(row.tool or "")
        called = (row.tool, of_tool) if row.action == of_tool or row.call_log_index else ()
        basis = *row.keys, *row.authority, *row.policies, row.cap_profile_hash, row.tool_definition_sha256
        tests: list[tuple[Collection[str], Iterable[str | None]]] = [
            (self.agents, (row.agent, row.agent_id, own_name)),
            (self.principals, (row.principal,)),
            (self.approvers, row.approvers),
            (self.actions, (row.action, *called)),
            (self.tools, (row.tool,)),
            (self.outcomes, (row.outcome,)),
            (self.deny_codes, (row.deny_code,)),
            (self.policies, row.policies),
            (self.objects, (row.so_id, row.reference)),
            (self.rested_on, basis),
        ]
        return (
            (self.since is None or self.since <= row.time)
            and (self.until is None or row.time < self.until)
            and all(not wanted or any(each in wanted for each in own) for wanted, own in tests)
            and all(_has(row, *field) for field in self.fields)
        )


def _has(row: Row, name: str, text: str) -> bool:
    values = [row.values.get(name), *(each.value for each in row.arguments if each.name == name)]
    items = (item for each in values for item in (each if isinstance(each, list) else [each]))
    return any(
        (str(each).lower() if isinstance(each, bool) else str(each)) == text
        for each in items
        if each is not None
    )
