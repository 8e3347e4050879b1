"""The parts of a row in words, which a query's table and the console share."""

import json
import re

from attestation.audit.view.rows import Row
from attestation.records.governance.decision import is_caused_by_policies

RESULTS = {
    "success": "the tool succeeded",
    "error": "the tool failed",
    "unknown": "the tool's outcome is unknown",
    "not_executed": "the tool did not run",
}
OUTCOMES = {"permit": "Permitted", "deny": "Denied", "held": "Held"}
# The ways in which a human ends a held request.
REFUSALS = {"HEM_REJECTED": "Rejected", "HEM_REDIRECTED": "Redirected", "HEM_TERMINATED": "Terminated"}
MISSING = {"approvers": "approvers may be missing", "result": "the tool's outcome is not shown"}
# The characters that are not drawn, although they are neither control nor format characters.
NOT_DRAWN = re.compile(
    r"[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2065\u3164\ufe00-\ufe0f\uffa0\ufff0-\ufff8"
    r"\U000e0000-\U000e0fff]"
)


def who(row: Row) -> str:
    return row.agent or row.human or ""


def what(row: Row) -> str:
    if row.kind == "tool_call" and row.tool:
        return f"tool {row.tool}"
    action = row.action or f"({row.kind})"
    return f"{action} (tool {row.tool})" if row.tool else action


def details(row: Row, arrow: str = "->") -> str:
    """Returns why a request was denied or held, or what came of a permit."""
    if row.outcome == "deny":
        by_policy = is_caused_by_policies(str(row.deny_code))
        causes = row.policies if by_policy else [row.human] if row.agent and row.human else ()
        return f"{row.deny_code} by {', '.join(causes)}" if causes else str(row.deny_code)
    if row.outcome == "held":
        return row.reason or "waits for a human's decision"
    has_moved = row.new_state and (row.call_id is None or row.result == "success")
    parts = (
        f"{row.state} {arrow} {row.new_state}" if has_moved else RESULTS.get(row.result or ""),
        row.result_reported_by and f"as reported by {row.result_reported_by}",
        consent(row),
        *map(MISSING.get, row.missing),
    )
    return ", ".join(filter(None, parts))


def consent(row: Row) -> str:
    """Returns the consent that a permit rests on, with its purpose, or else an empty string."""
    if row.outcome != "permit" or row.consent_status != "VALID":
        return ""
    return f"with the consent {row.consent_reference} for {' and '.join(row.purposes)}"


def inputs(row: Row) -> str:
    """Returns a tool call's recorded inputs. Each value is JSON, so that it cannot pass for another input."""
    return " ".join(
        f"{each.name}={json.dumps(each.value, ensure_ascii=False)}"
        for each in row.arguments
        if each.value is not None
    )


def explanation(row: Row) -> str:
    """Returns the details for the console. A denial has its reason in words, before any code."""
    if row.outcome != "deny":
        return details(row, "→") if row.outcome == "permit" else row.reason or ""
    if row.human and (refusal := REFUSALS.get(str(row.deny_code))):
        target = f" · {row.reason}" if row.deny_code == "HEM_REDIRECTED" else ""
        return f"{refusal} by {row.human}{target}"
    if row.deny_code == "HEM_TIMED_OUT":
        return "Nobody decided in time"
    return f"{row.reason} ({details(row)})" if row.reason else details(row)


def sentence(row: Row) -> str:
    """Returns the outcome, the action and the explanation."""
    return " · ".join(filter(None, (f"{OUTCOMES[row.outcome]}: {what(row)}", explanation(row))))


def facts(row: Row) -> list[str]:
    """Returns the values that the policy was given: a tool's inputs, or else the object's fields."""
    if row.decision is None:
        return []
    return [
        f"{each.label}: {each.new_text or each.text or value}"
        for each in (row.arguments if row.kind == "tool_call" else row.fields)
        if (value := each.resulting_value) is not None
    ]
