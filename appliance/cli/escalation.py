"""The `gec escalation` commands."""

import json
import re
import unicodedata
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option, Typer

from appliance.cli import options
from appliance.cli.output import REFUSED, Report
from appliance.cli.remote import calls_kernel, duration
from attestation.errors import FailedPrecondition, NotFound, Overloaded, Unavailable, VerificationError

if TYPE_CHECKING:
    from appliance.client import Client, Escalation

app = Typer(name="escalation", help="List and decide requests that need a human decision.")
Rationale = Annotated[
    str | None, Option(help="Your reason, which is recorded in the log. Leave out personal data.")
]

WAITING = "This escalation is waiting for you:"
# The start of the cause of an incident that asks whether a tool call had its effect.
OUTCOME_UNKNOWN = "OUTCOME_UNKNOWN:"
# A held call's whole arguments, or the reason why they cannot be shown. It is None for any other request.
Arguments = dict[str, Any] | str | None

# These characters count as printable, but look like spaces.
_BLANKS = "\u115f\u1160\u2800\u3164\uffa0"


@app.command("list")
@calls_kernel
def list_waiting(client: "Client", report: Report) -> None:
    """List the escalations waiting for you, oldest first. Each starts with the kernel's facts."""
    report.listing(
        "escalations",
        (_fields(each, report, _arguments(client, each)) for each in client.escalations.waiting()),
    )


@app.command()
@calls_kernel
def show(client: "Client", report: Report, hem_id: options.HemId) -> None:
    """Print one escalation that is waiting for you."""
    try:
        escalation = client.escalations.get(hem_id)
    except (FailedPrecondition, NotFound) as error:
        why = f", because {error}" if isinstance(error, FailedPrecondition) else ""
        raise report.failed(f"no escalation {hem_id!r} is waiting for you{why}", REFUSED) from error
    report.done(WAITING, **_fields(escalation, report, _arguments(client, escalation)))


@app.command()
@calls_kernel
def watch(client: "Client", report: Report) -> None:
    """
    Print your escalations as they arrive, until interrupted.

    Starts with those that are already waiting. With --json, prints one JSON object per line.
    """
    for escalation in client.escalations.watch():
        report.done(WAITING, **_fields(escalation, report, _arguments(client, escalation)))


@app.command()
@calls_kernel
def approve(
    client: "Client",
    report: Report,
    hem_id: options.HemId,
    constraints: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="A file of Cedar `forbid` policies to apply to all later requests under the mandate.",
        ),
    ] = None,
    rationale: Rationale = None,
    facts: Annotated[
        str | None,
        Option(
            metavar="SHA256", help="Approve only if the facts have this hash, which `list` and `show` print."
        ),
    ] = None,
) -> None:
    """
    Approve a held request, confirm that a tool call had its effect, or acknowledge another incident.

    The command prints the request's facts, and your decision signs their hash. The transition or tool call
    goes ahead once it has all its approvals, and only if all checks still pass.
    """
    from attestation.encoding import files

    cedar = files.read_text(constraints) if constraints else None
    held = _find(client, hem_id)
    if held and held.facts and not report.as_json:
        arguments = _arguments(client, held, to_approve=True)
        heading = "You are confirming that this has happened:" if _question(held) else "You are approving:"
        report.done(heading, **_readable_facts(held, held.facts, arguments))
    permit = client.escalations.approve(hem_id, constraints=cedar, rationale=rationale, facts_sha256=facts)
    if permit is None and held and held.approvers and (waiting := _find(client, hem_id)):
        missing = waiting.approvals_missing
        report.done(
            f"Your approval is recorded. The request needs {missing} more.",
            hem_id=hem_id,
            approvals_missing=missing,
        )
    elif permit is None:
        report.done("The escalation is approved.", hem_id=hem_id)
    else:
        report.done("The object has changed state.", hem_id=hem_id, **asdict(permit))


@app.command()
@calls_kernel
def redirect(
    client: "Client",
    report: Report,
    hem_id: options.HemId,
    to: Annotated[str, Option(metavar="STATE", help="The state that the agent should aim for instead.")],
    rationale: Rationale = None,
) -> None:
    """Decline a held transition and propose another state."""
    client.escalations.redirect(hem_id, to, rationale=rationale)
    report.done("The agent is redirected.", hem_id=hem_id)


@app.command()
@calls_kernel
def reject(client: "Client", report: Report, hem_id: options.HemId, rationale: Rationale = None) -> None:
    """
    Reject a held transition or tool call, or state that a call with an unknown outcome had no effect.

    The agent keeps its mandate or delegation, and can read your rationale for a held request.
    """
    try:
        held = _find(client, hem_id)
    except VerificationError:
        # A kernel whose clock is wrong cannot be read, but it still takes a rejection.
        held = None
    client.escalations.reject(hem_id, rationale=rationale)
    if held and held.facts and _question(held):
        state = held.facts["state"]
        report.done(
            f"The call had no effect. The object stays {state}, and the agent may call again.", hem_id=hem_id
        )
    else:
        report.done("The escalation is rejected.", hem_id=hem_id)


@app.command()
@calls_kernel
def terminate(
    client: "Client",
    report: Report,
    hem_id: options.HemId,
    rationale: Annotated[str, Option(help="Your reason, which is recorded in the log.")],
) -> None:
    """
    Stop the agent and revoke its authority.

    Closes the session, and revokes its mandate or delegation and everything derived from it.
    """
    client.escalations.terminate(hem_id, rationale)
    report.done("The agent is stopped, and its mandate or delegation revoked.", hem_id=hem_id)


@app.command()
@calls_kernel
def defer(
    client: "Client",
    report: Report,
    hem_id: options.HemId,
    by: Annotated[str, Option(help="How much time to add, such as 15m or 2d.")],
    rationale: Rationale = None,
) -> None:
    """
    Extend an escalation's deadline.

    The request stays held, and a frozen object stays frozen.
    """
    client.escalations.defer(hem_id, duration(by), rationale=rationale)
    report.done("The deadline is extended.", hem_id=hem_id)


def _find(client: "Client", hem_id: str) -> "Escalation | None":
    try:
        return client.escalations.get(hem_id)
    except (FailedPrecondition, NotFound):
        return None


def _question(escalation: "Escalation") -> str | None:
    """Returns the kernel's question, if the escalation asks whether a tool call had its effect."""
    causes = {} if escalation.cedar_action or escalation.call else escalation.causes
    return next((text for cause, text in causes.items() if cause.startswith(OUTCOME_UNKNOWN)), None)


def _arguments(client: "Client", escalation: "Escalation", *, to_approve: bool = False) -> Arguments:
    try:
        return client.escalations.arguments(escalation) if escalation.call else None
    except (FailedPrecondition, NotFound) as error:
        return str(error)
    except (Overloaded, Unavailable) as error:
        # The human must still see what is waiting, but must not approve arguments that were not printed.
        if to_approve:
            raise
        return str(error)


def _fields(escalation: "Escalation", report: Report, arguments: Arguments = None) -> dict[str, object]:
    fields = asdict(escalation)
    if arguments is not None:
        fields["arguments_error" if isinstance(arguments, str) else "arguments"] = arguments
    fields["log_index"] = fields.pop("request")["log_index"]
    if report.as_json or not escalation.facts:
        return fields
    shown = _readable_facts(escalation, escalation.facts, arguments)
    if escalation.approvers:
        shown["needs"], shown["approved by"] = (
            _needs(escalation.approvers),
            ", ".join(escalation.approved_by) or "nobody yet",
        )
    intent = escalation.intent or {}
    if words := [
        intent[name]["description"] for name in ("declared_goal", "reasoning_basis") if intent.get(name)
    ]:
        shown["the agent claims"] = " / ".join(map(_quoted, words))
    rest = (
        "timeout_at",
        "available_decisions",
        "causes",
        "so_id",
        "widest_mandate_id",
        "facts_sha256",
        "hem_id",
    )
    fields["causes"] = list(escalation.causes)
    return shown | {name: fields[name] for name in rest if fields[name] is not None}


def _readable_facts(
    escalation: "Escalation", facts: dict[str, Any], arguments: Arguments
) -> dict[str, object]:
    """Returns the lines for a human. The bundle's labels are indented, so none can pass for another line."""
    target = f", from {facts['state']} to {facts['new_state']}" if facts["new_state"] else ""
    through = "".join(f", through {each}" for each in reversed(facts["delegated_by"]))
    reference = facts["reference"]
    # A tool's reference is one of the agent's arguments, so it must not appear to identify the object.
    # A transition's reference is always the object's, also if a tool performs it.
    of_call = not facts["new_state"] and any(str(each["value"]) == reference for each in facts["arguments"])
    if reference is None:
        named = ""
    else:
        named = f" {reference if re.fullmatch('[A-Za-z0-9_./-]+', reference) else _quoted(reference)}"
    lines: dict[str, object] = {
        "object": facts["type_name"] + ("" if of_call else named),
        "request": facts["action"] + (f" for{named}" if of_call else "") + target,
        "agent": f"{facts['agent']}{through}, for {facts['principal']}",
    }
    if escalation.call and facts["new_state"]:
        lines["by the tool"] = escalation.call["tool"]
    for key, heading in (
        ("arguments", "arguments"),
        ("fields", "fields"),
        ("counters", "totals with this request"),
    ):
        lines |= {heading: ""} if facts[key] else {}
        for fact in facts[key]:
            label = f"  {fact['label']}"
            while label in lines:
                label += " "
            lines[label] = _value(fact, "") + (f" -> {_value(fact, 'new_')}" if "new_value" in fact else "")
    if isinstance(arguments, str):
        lines["all arguments"] = f"NOT SHOWN, because {arguments}"
    elif arguments is not None:
        lines["all arguments"] = "as the agent wrote them" if arguments else "(none)"
        # The agent chose the names too, so they stay out of the column of labels.
        for number, (name, value) in enumerate(arguments.items(), 1):
            lines[f"  argument {number}"] = f"{_quoted(name)}: {_quoted(value)}"
    if question := _question(escalation):
        call_id = next(iter(escalation.causes)).removeprefix(OUTCOME_UNKNOWN)
        receipts = f"{call_id}; `gec aps call` shows when it ran, and whether it gave an error or no answer"
        return lines | {"the call": receipts, "did it happen": question}
    return lines | {"held because": " ".join(facts["rationales"])}


def _value(fact: dict[str, Any], prefix: str) -> str:
    """Returns a fact's value. A string is quoted, because an agent may have written it."""
    value = fact[f"{prefix}value"]
    return fact.get(f"{prefix}text") or ("(none)" if value is None else _quoted(value))


def _quoted(value: object) -> str:
    """Returns JSON without runs of blanks, with which an agent could wrap its text into a false line."""
    text = json.dumps(value, ensure_ascii=False)

    def extends_blank(before: str, char: str) -> bool:
        return before == " " and (char == " " or unicodedata.category(char).startswith("M"))

    return "".join(
        f"\\u{ord(char):04x}" if char in _BLANKS or extends_blank(before, char) else char
        for before, char in zip(f'"{text}', text, strict=False)
    )


def _needs(approvers: dict[str, Any]) -> str:
    parts = [
        f"{each.get('count', 1)} from the group {each['group']}"
        + " (not the principal)" * each.get("exclude_principal", False)
        for each in approvers["quorums"]
    ]
    return " and ".join(parts + ["the principal or a designee"] * approvers["designation_chain"])
