"""One decision, as the auditor's commands, the report and the console show it."""

import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from attestation.records.aps.claims import Outcome as CallOutcome
from attestation.records.aps.claims import Spend
from attestation.records.governance.decision import CedarDecision
from attestation.records.governance.facts import Fact
from attestation.rules.facts import show_money

Kind = Literal["transition", "tool_call", "creation", "attachment", "peer", "authority", "approval"]
Outcome = Literal["permit", "deny", "held"]
# The outcome that each verdict on a tool call stands for.
OUTCOME_OF_VERDICT: dict[str, Outcome] = {"allow": "permit", "deny": "deny", "escalate": "held"}


class Approval(Struct, frozen=True):
    """A human's approval that counted. `groups` are the human's groups when the last approval was given."""

    human: str
    log_index: int
    time: datetime
    groups: tuple[str, ...] = ()
    rationale: str | None = None


class Row(Struct, frozen=True, kw_only=True):
    """
    A decision of the kernel. A held request has one row when it is held, and another when it ends.

    A call that performs a transition has a row for the tool and one for the transition, with one `call_id`.
    """

    # The index of the entry that records the decision. No two rows have the same one.
    log_index: int
    time: datetime
    # A refused mandate or delegation is "authority", and a refused approval is "approval".
    kind: Kind
    outcome: Outcome
    # The agent's name, and its party id or DID in the entry. Both are None for a human's own request.
    agent: str | None = None
    agent_id: str | None = None
    # The human who made the request, or who refused it.
    human: str | None = None
    # The object's principal, and the agents above this one in its chain, from the root down.
    principal: str | None = None
    delegated_by: tuple[str, ...] = ()
    action: str | None = None
    tool: str | None = None
    deny_code: str | None = None
    # Why the request was denied or held.
    reason: str | None = None
    so_id: str | None = None
    so_type_id: str | None = None
    reference: str | None = None
    state: str | None = None
    new_state: str | None = None
    # The object's Zone A fields with any change that the request makes, the tool's inputs, and the totals of
    # the action's counters.
    fields: tuple[Fact, ...] = ()
    arguments: tuple[Fact, ...] = ()
    counters: tuple[Fact, ...] = ()
    spend: Spend | None = None
    # For an action that depends on consent: the consent's reference and state, and the purpose that the
    # bundle requires, or else those that the consent covers.
    consent_reference: str | None = None
    consent_status: str | None = None
    purposes: tuple[str, ...] = ()
    approvals: tuple[Approval, ...] = ()
    # The outcome of a permitted tool call, and the human who reported it if the kernel could not tell.
    result: CallOutcome | None = None
    result_reported_by: str | None = None
    # The agent's own explanation, which nobody has verified.
    agent_claim: str | None = None
    # The ids of the standing instruction, the mandates or the delegations, from the root down.
    authority: tuple[str, ...] = ()
    # The fingerprints of the keys that signed the request, its authority, its approvals, the bundle and the
    # entry. Of a party with several keys, all are listed that were valid when it signed.
    keys: tuple[str, ...] = ()
    policies: tuple[str, ...] = ()
    cap_profile_hash: str | None = None
    tool_definition_sha256: str | None = None
    hem_id: str | None = None
    session_id: str | None = None
    call_id: str | None = None
    # On the tool's row of a call that performs a transition, the log index of the transition's row. To count
    # requests, leave out the rows that have it.
    part_of: int | None = None
    # On the one row that `one_per_request` makes of those two, the log index of the tool's row.
    call_log_index: int | None = None
    # What a partial export does not show about this decision: "approvers", "authority", "fields" or "result".
    missing: tuple[str, ...] = ()
    # The request that Cedar evaluated. It is None if the kernel decided before that.
    decision: CedarDecision | None = None

    @property
    def approvers(self) -> list[str]:
        return [each.human for each in self.approvals]

    @property
    def values(self) -> dict[str, Any]:
        """Returns the object's fields as the request would leave them."""
        return {each.name: each.resulting_value for each in self.fields}

    @property
    def amounts(self) -> list[str]:
        """Returns the request's amounts of money, as people write them."""
        facts = self.arguments if self.kind == "tool_call" else self.fields
        found = [text for each in facts if (text := each.new_text or each.text)]
        if self.spend and not found and (unit := re.fullmatch("iso4217:([A-Z]{3}):minor", self.spend.unit)):
            return [show_money(int(self.spend.amount), unit[1])]
        return found


def one_per_request(rows: Iterable[Row]) -> Iterator[Row]:
    """Joins the two rows of each call that performs a transition. `rows` must be in log order."""
    last = None
    for row in rows:
        if last and row.part_of == last.log_index:
            last = _joined(last, row)
            continue
        if last:
            yield last
        last = row
    if last:
        yield last


def _joined(transition: Row, call: Row) -> Row:
    both = {
        name: tuple(dict.fromkeys((*getattr(transition, name), *getattr(call, name))))
        for name in ("authority", "keys", "policies", "missing")
    }
    counted = {each.name for each in transition.counters}
    return replace(
        transition,
        **both,
        tool=call.tool,
        arguments=transition.arguments or call.arguments,
        counters=(*transition.counters, *(each for each in call.counters if each.name not in counted)),
        reason=transition.reason or call.reason,
        spend=call.spend,
        result=transition.result or call.result,
        tool_definition_sha256=call.tool_definition_sha256,
        call_log_index=call.log_index,
    )
