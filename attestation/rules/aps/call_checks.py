"""The deterministic checks of a tool call (APS §4): its delegation, its approval and the seven dimensions."""

from datetime import datetime, timedelta

from attestation.encoding.canonical import JsonObject
from attestation.errors import Denied
from attestation.records.aps.catalogue import Tool
from attestation.records.aps.claims import Intent, Spend
from attestation.records.aps.delegation import Bounded, Dimension
from attestation.records.aps.receipts import Receipt
from attestation.rules import approvals, object_state
from attestation.rules.aps import chains, held_calls
from attestation.rules.aps.entities import Call, Delegated, request_of
from attestation.rules.aps.inputs import spend_of
from attestation.rules.aps.register import Register
from attestation.rules.deny_codes import DenyCode
from attestation.rules.policies import context
from attestation.rules.views import ObjectView, StateView

DENIALS: dict[Dimension, tuple[DenyCode, str]] = {
    "time": (DenyCode.APS_TIME, "the delegation has expired, or is not valid yet"),
    "scope": (DenyCode.APS_SCOPE, "the delegation does not cover the tool's scopes"),
    "reversibility": (DenyCode.APS_REVERSIBILITY, "the tool is harder to undo than the delegation allows"),
    "reputation": (DenyCode.APS_REPUTATION, "the tool needs more reputation than the agent has or may use"),
    "values": (DenyCode.APS_VALUES, "the operator's record of the agent lacks a required value"),
    "spend": (DenyCode.APS_SPEND, "the call is over the budget of the delegation or of an ancestor"),
}


def check_admissible(
    register: Register,
    intent: Receipt[Intent],
    tool: Tool | None,
    state: StateView,
    target: ObjectView,
    now: datetime,
) -> tuple[Tool, Call | None]:
    """
    Runs the checks that come before the policy. Raises `Denied`.

    Returns the catalogue's tool, and the approved call that the intent resumes or repeats, if any.
    """
    chains.check_chain_valid(
        register, register.delegations[intent.envelope.delegation_ref], target.human_principal_id, now
    )
    # A call that performs a transition is held on that transition's object.
    earlier = register.calls.get(intent.claims.resumes or "") or held_calls.last_held(register, intent)
    held_on = state.objects[earlier.held_on] if earlier and earlier.held_on else target
    approved, validity = None, state.types[held_on.so_type_id].escalation.time_budget
    if intent.claims.resumes:
        approved = check_approved(register, intent, tool, validity, now)
        approvals.check_unchanged(approved.object_revision, held_on)
    elif state.rules_revision >= held_calls.FIRST_REVISION:
        approved = held_calls.check_repeat(register, intent, tool, held_on, validity, now)
    try:
        if approved:
            approvals.check_signers(state, approved.approved_by, approved.resolved_index)
    except Denied:
        if intent.claims.resumes:
            raise
        approved = None
    object_state.check_open_to_agents(state.types[target.so_type_id], target)
    if tool is None:
        raise Denied(DenyCode.APS_TOOL_UNLISTED, "the catalogue has no such tool")
    return tool, approved


def check_as_catalogued(tool: Tool, intent: Intent, definition_sha256: str | None) -> None:
    """Checks the upstream's definition of the tool, and the intent's scopes. Raises `Denied`."""
    if definition_sha256 != tool.definition_sha256:
        raise Denied(
            DenyCode.APS_TOOL_CHANGED, "the tool's definition differs from the one pinned in the catalogue"
        )
    if sorted(intent.scopes) != sorted(tool.scopes):
        raise Denied(DenyCode.APS_INTENT_MISMATCH, "the intent's scopes differ from the tool's")


def reputation_of(register: Register, delegated: Delegated) -> int:
    """Returns the reputation that the operator has recorded, capped at the delegation's ceiling."""
    standing = register.holders[delegated.subject].standing
    return min(standing.reputation if standing else 0, delegated.record.authority.reputation.ceiling)


def exceeded(
    register: Register, delegated: Delegated, tool: Tool | None, spend: Spend | None, now: datetime
) -> list[Dimension]:
    """Returns the dimensions that a call exceeds. Depth is omitted, as only a delegation can exceed it."""
    authority, standing = delegated.record.authority, register.holders[delegated.subject].standing
    within: dict[Dimension, bool] = {
        "time": register.is_current(delegated, now),
        "scope": tool is None or all(map(authority.scope.cover, tool.scopes)),
        "reversibility": tool is None or authority.reversibility.allows(tool.reversibility),
        "reputation": tool is None or reputation_of(register, delegated) >= tool.min_reputation,
        "values": set(authority.values.required) <= set(standing.values if standing else ()),
        "spend": spend is None or all(_has_budget_for(link, spend) for link in register.chain(delegated)),
    }
    return [dimension for dimension, holds in within.items() if not holds]


def check_within(
    register: Register, delegated: Delegated, tool: Tool, spend: Spend | None, now: datetime
) -> None:
    for dimension in exceeded(register, delegated, tool, spend, now):
        code, reason = DENIALS[dimension]
        if dimension == "spend" and spend:
            limit = delegated.record.authority.spend
            other = (
                isinstance(limit, Bounded) and limit.unit != spend.unit and f"the budget is in {limit.unit}"
            )
            reason = f"{other or reason}; it costs {spend.amount} {spend.unit}"
        raise Denied(code, reason)


def facts_of(
    register: Register, delegated: Delegated, name: str, tool: Tool, inputs: JsonObject
) -> context.CallFacts:
    spend, standing = spend_of(tool, inputs), register.holders[delegated.subject].standing
    return context.CallFacts(
        tool=name,
        arguments=inputs,
        spend=int(spend.amount) if spend else 0,
        reversibility=tool.reversibility,
        reputation=reputation_of(register, delegated),
        values=standing.values if standing else (),
        depth=len(delegated.lineage) - 1,
        root=register.chain(delegated)[0].issuer,
    )


def check_approved(
    register: Register, intent: Receipt[Intent], tool: Tool | None, validity: timedelta, now: datetime
) -> Call:
    """Returns the held call that `intent` resumes. An approval covers one intent and is single-use."""
    held = register.calls.get(intent.claims.resumes or "")
    if held is None or request_of(held.intent, held.about) != request_of(intent.claims, intent.references):
        reason = "no call with this tool, these arguments and this delegation was held under that id"
        raise Denied(DenyCode.APS_APPROVAL_INVALID, reason)
    if held.resolution in held_calls.REFUSALS:
        raise held_calls.refusal_of(held)
    if held.state == "HELD":
        raise Denied(DenyCode.HEM_PENDING_ACTIVE, "a human has not decided yet")
    if held.state != "APPROVED" or not held_calls.is_recent(held, validity, now):
        raise Denied(
            DenyCode.APS_APPROVAL_INVALID,
            "that call has no approval, or its approval has been used or has expired",
        )
    if tool and tool.hash != held.tool_sha256:
        raise Denied(DenyCode.HEM_CONTEXT_CHANGED, "the tool's catalogue entry has changed since the request")
    return held


def _has_budget_for(link: Delegated, spend: Spend) -> bool:
    limit, amount = link.record.authority.spend, int(spend.amount)
    return not isinstance(limit, Bounded) or (
        limit.unit == spend.unit
        and amount <= int(limit.per_action)
        and link.reserved + link.spent + amount <= int(limit.cumulative)
    )
