"""gec session."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

from appliance.cli import options
from appliance.cli.output import Report
from appliance.cli.remote import calls_kernel, duration, read_token, zone_values
from attestation.errors import Malformed

if TYPE_CHECKING:
    from appliance.client import Client, SessionStatus

app = Typer(name="session", help="Act as an agent.")
SessionId = Annotated[str, Argument(help="The session's id.")]
Mandate = Annotated[Path, Option(metavar="FILE", help="The agent's mandate.")]


@app.command("open")
@calls_kernel
def open_session(
    client: "Client",
    report: Report,
    mandate: Mandate,
    endorsed_eod_id: Annotated[str | None, Option(metavar="ID", help="From `gec mandate endorse`.")] = None,
) -> None:
    """Open a session under a mandate."""
    opened = client.open_session(read_token(mandate), endorsed_eod_id=endorsed_eod_id)
    report.done(
        "The session is open.",
        session_id=opened.session_id,
        xpid=opened.xpid,
        acd_base_uri=opened.acd_base_uri,
    )


@app.command()
@calls_kernel
def transition(
    client: "Client",
    report: Report,
    session_id: SessionId,
    action: options.Action,
    mandate: Mandate,
    goal: Annotated[str | None, Option(help="What it is for.")] = None,
    explanation: Annotated[str | None, Option(help="Why this step.")] = None,
    confidence: Annotated[float | None, Option(help="From 0 to 1.")] = None,
    basis: Annotated[str | None, Option(help="The kind of reasoning. RULE_BASED unless given.")] = None,
    urgency: Annotated[str, Option(help="NONE, RECOMMENDED, or REQUIRED to ask for a human.")] = "NONE",
    zone_a: options.ZoneA = "{}",
) -> None:
    """Sign an intent and request a transition. Without --goal, --explanation and --confidence it is thin."""
    from appliance.client import Reasoning

    if goal is not None and explanation is not None and confidence is not None:
        why = Reasoning(
            goal=goal, basis=basis or "RULE_BASED", explanation=explanation, confidence=confidence
        )
    elif (goal, explanation, confidence, basis) == (None,) * 4:
        why = None
    else:
        raise Malformed("give --goal, --explanation and --confidence together")
    session = client.resume_session(read_token(mandate), session_id)
    hem_urgency: Any = urgency
    permit = session.transition(action, why, hem_urgency=hem_urgency, zone_a=zone_values(zone_a))
    report.done("The object has moved.", **asdict(permit))


@app.command()
@calls_kernel
def wait(
    client: "Client",
    report: Report,
    session_id: SessionId,
    hem_id: options.HemId,
    mandate: Mandate,
    timeout: Annotated[str | None, Option(help="Such as 90s or 8h. Without it, for good.")] = None,
) -> None:
    """Wait for the outcome of a transition that is held for a human."""
    seconds = None if timeout is None else duration(timeout).total_seconds()
    permit = client.resume_session(read_token(mandate), session_id).wait(hem_id, timeout=seconds)
    report.done("The object has moved.", **asdict(permit))


@app.command()
@calls_kernel
def close(client: "Client", report: Report, session_id: SessionId, mandate: Mandate) -> None:
    """Close a session, and print its Session Block."""
    _report(report, "The session is closed.", client.resume_session(read_token(mandate), session_id).close())


@app.command()
@calls_kernel
def show(client: "Client", report: Report, session_id: SessionId) -> None:
    """Print a session's state, and its Session Block once it is closed."""
    _report(report, "The session:", client.get_session(session_id))


def _report(report: Report, headline: str, status: "SessionStatus") -> None:
    fields = asdict(status)
    record = fields.pop("audit_record")
    report.done(headline, **fields, session_block=record and json.loads(record["json"])["session_block"])


@app.command()
@calls_kernel
def designate(client: "Client", report: Report, session_id: SessionId) -> None:
    """As an operator, choose the session that answers peers and the bare ACD path."""
    client.designate_session(session_id)
    report.done("The session is designated.", session_id=session_id)
