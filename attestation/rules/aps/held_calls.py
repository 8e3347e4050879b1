"""
Matches a tool call with an earlier one that was held for a human.

A repeat has the same delegation, tool and arguments. It needs no id, so a client needs no memory.
"""

from collections.abc import Collection, Iterable, Mapping
from datetime import datetime, timedelta
from typing import Final, Protocol

from attestation.errors import Denied
from attestation.records.aps.catalogue import HeldCalls, Tool
from attestation.records.aps.claims import Intent
from attestation.records.aps.receipts import Receipt
from attestation.records.governance.quorum import Quorum
from attestation.rules import approvals, quorums
from attestation.rules.aps.entities import Call, request_of
from attestation.rules.aps.register import Register
from attestation.rules.deny_codes import DenyCode
from attestation.rules.views import ObjectView

# The first revision of the rules in which the kernel matches repeats.
FIRST_REVISION: Final = 2
# A rejection cannot be undone, so it must not block a call for long.
MAX_REJECTION = timedelta(hours=1)
# An agent can delegate to any number of new keys, and the kernel stores each held call's arguments.
MAX_FOR_AN_OBJECT = 1000
REFUSALS = {
    "REJECT": (DenyCode.HEM_REJECTED, "a human rejected the call"),
    "TIMED_OUT": (DenyCode.HEM_TIMED_OUT, "no human answered in time"),
}


class ApprovalRequirement(Protocol):
    """What the evaluation of a call, or of the transition that it performs, says about approval."""

    @property
    def escalation_reasons(self) -> Collection[str]: ...
    @property
    def quorums(self) -> Mapping[str, Quorum]: ...


class StillHeld(Denied):
    """The denial of a repeat whose call is waiting for a human."""

    def __init__(self, held: Call) -> None:
        super().__init__(
            DenyCode.HEM_PENDING_ACTIVE,
            f"the same call is waiting for a human, in the escalation {held.hem_id}",
        )
        self.held = held


def last_held(register: Register, intent: Receipt[Intent]) -> Call | None:
    """Returns the most recent held call that `intent` repeats, in whatever state it now is."""
    call_id = register.last_held.get(request_of(intent.claims, intent.references))
    return register.calls[call_id] if call_id else None


def check_repeat(
    register: Register,
    intent: Receipt[Intent],
    tool: Tool | None,
    target: ObjectView,
    validity: timedelta,
    now: datetime,
) -> Call | None:
    """
    Returns the approved call that `intent` repeats, or None if it is a new request.

    Raises `Denied` if the call is still held, or was recently rejected. A held call whose approval could no
    longer be used gives way to the repeat, unless it freezes the object.
    """
    if (held := last_held(register, intent)) is None:
        return None
    is_current = tool is not None and (tool.hash, target.revision) == (held.tool_sha256, held.object_revision)
    if held.state == "HELD" and (is_current or held.freezes_object):
        raise StillHeld(held)
    if held.resolution == "REJECT" and is_recent(held, min(validity, MAX_REJECTION), now):
        raise refusal_of(held)
    return held if held.state == "APPROVED" and is_current and is_recent(held, validity, now) else None


def approval_used(
    approved: Call | None, needs: Iterable[ApprovalRequirement], *, is_named: bool
) -> Call | None:
    """
    Returns `approved` if its approval covers the reasons why the call now needs one.

    Otherwise a repeat is a new request, and a call that names the approval raises `Denied`.
    """
    try:
        if approved:
            for each in needs:
                approvals.check_covers(approved.escalation_reasons, each.escalation_reasons)
                quorums.check_covers(approved.approvers, each.escalation_reasons, each.quorums)
    except Denied:
        if is_named:
            raise
        return None
    return approved


def check_room(register: Register, intent: Receipt[Intent], rule: HeldCalls | None) -> None:
    """
    Checks that one more call may be held, since each takes a human's time (HEM §18.1). Raises `Denied`.

    An agent's delegations to itself share one limit. A held call that this one replaces is not counted.
    """
    widest, replaced = register.widest_of(intent.envelope.delegation_ref), last_held(register, intent)
    others = [each for each in register.held_on(widest.so_id) if each != replaced]
    if len(others) >= MAX_FOR_AN_OBJECT:
        reason = f"at most {MAX_FOR_AN_OBJECT} calls for an object can wait for a human at once"
        raise Denied(DenyCode.HEM_RATE_LIMITED, f"{reason}; try again after a decision")
    if rule is None or rule.freeze_object:
        return
    if sum(register.widest(each).id == widest.id for each in others) >= rule.max_per_delegation:
        raise Denied(
            DenyCode.HEM_RATE_LIMITED,
            f"at most {rule.max_per_delegation} calls of a delegation can wait for a human at once; "
            "try again after a decision",
        )


def is_recent(held: Call, period: timedelta, now: datetime) -> bool:
    return held.resolved_at is not None and now - held.resolved_at < period


def refusal_of(held: Call) -> Denied:
    code, reason = REFUSALS[str(held.resolution)]
    return Denied(code, f"{reason}: {held.rationale}" if held.rationale else reason)
