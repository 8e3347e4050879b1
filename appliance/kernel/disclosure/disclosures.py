"""The end of an ACD handshake, by a failed check, the provider's verdict or expiry (ACD §10.1)."""

from datetime import datetime
from typing import TypedDict

from appliance.kernel.core.decision import DecisionContext, Draft, Drafts
from appliance.kernel.core.entities import Session
from appliance.kernel.escalation import escalations
from attestation.errors import FailedPrecondition, NotFound, Unavailable
from attestation.records import events
from attestation.records.events.disclosures import ConfirmationBasis
from attestation.records.exchange.acd import ANONYMOUS, DenialReason, Verdict

# A single failure is a normal response from a provider. Only repeated failures need a human's attention.
FAILURES_BEFORE_ESCALATION = 3
# The maximum number of expiries that one run of a timer records.
BATCH = 64
FAILING = "This session's compliance handshake keeps failing. Approving only acknowledges this."


class CommonFields(TypedDict):
    acd_session_id: str
    timestamp: datetime
    agent_session_id: str | None


def common(ctx: DecisionContext, handshake_id: str, session: Session | None) -> CommonFields:
    return {
        "acd_session_id": handshake_id,
        "timestamp": ctx.now,
        "agent_session_id": session.session_id if session else None,
    }


def new_handshake_id(ctx: DecisionContext) -> str:
    """Returns a new `acd_session_id`, and checks that it has not been used before (ACD §12.3)."""
    handshake_id = ctx.moment.uuid4("handshake")
    if handshake_id in ctx.state.handshakes:
        raise Unavailable("the random number generator repeated an acd_session_id; replace the generator")
    return handshake_id


def fail_check(
    ctx: DecisionContext, handshake_id: str, session: Session, provider: str, check: int
) -> Drafts:
    failure = events.AcdValidationFailed(provider, ctx.now, check, **common(ctx, handshake_id, session))
    return _fail(ctx, session, failure, "FOUR_CHECK_FAILED")


def take_verdict(ctx: DecisionContext, handshake_id: str, provider: str, verdict: Verdict) -> Drafts:
    """Records the verdict of the provider that requested the record. Repeating a verdict adds no entry."""
    handshake = ctx.state.handshakes.get(handshake_id)
    if handshake is None or handshake.provider != provider or handshake.expires is None:
        raise NotFound("this provider was issued no record with that acd_session_id")
    if handshake.outcome not in (None, verdict.outcome) or (
        handshake.outcome is None and handshake.expires <= ctx.now
    ):
        raise FailedPrecondition(f"the handshake has ended: {handshake.outcome or 'EXPIRED'}")
    if handshake.outcome:
        return
    session, now = ctx.state.sessions[str(handshake.session_id)], ctx.now
    if verdict.denial_reason is None:
        yield passed(ctx, handshake_id, session, provider, "NOTIFIED")
    else:
        where = verdict.failed_layer, verdict.failed_field
        failure = events.AcdValidationFailed(
            provider, now, None, *where, **common(ctx, handshake_id, session)
        )
        yield from _fail(ctx, session, failure, verdict.denial_reason)


def awaits_verdict(ctx: DecisionContext, handshake_id: str | None, session: Session) -> bool:
    """
    Returns whether a peer may give the verdict on this handshake.

    A record that was issued to an identified provider can be judged only by that provider.
    """
    found = ctx.state.handshakes.get(handshake_id or "")
    unanswered = found and (found.session_id, found.provider, found.outcome) == (
        session.session_id,
        ANONYMOUS,
        None,
    )
    return bool(found and unanswered and found.expires and ctx.now < found.expires)


def passed(
    ctx: DecisionContext,
    handshake_id: str,
    session: Session,
    provider: str,
    basis: ConfirmationBasis = "INFERRED",
) -> Draft:
    """Returns the entry for an ACD Record that passed. A peer sends no verdict, and just continues."""
    shared = common(ctx, handshake_id, session)
    event = events.AcdValidationPassed(provider, ctx.now, confirmation_basis=basis, **shared)
    return Draft(event, session.scope)


def expire(ctx: DecisionContext, minute: str) -> Drafts:
    for handshake_id in ctx.state.expiring[minute][:BATCH]:
        handshake = ctx.state.handshakes[handshake_id]
        if handshake.expires and handshake.expires <= ctx.now:
            session = ctx.state.sessions[str(handshake.session_id)]
            yield Draft(
                events.AcdRecordExpired(handshake.expires, **common(ctx, handshake_id, session)),
                session.scope,
            )


def _fail(
    ctx: DecisionContext, session: Session, failure: events.AcdValidationFailed, reason: DenialReason
) -> Drafts:
    shared, cause = (
        common(ctx, failure.acd_session_id, session),
        f"ACD_VALIDATION_FAILED:{session.session_id}",
    )
    yield Draft(failure, session.scope)
    yield Draft(
        events.AcdAccessDenied(failure.resource_provider_id, reason, ctx.now, **shared), session.scope
    )
    failures = ctx.state.sessions[session.session_id].acd_failures
    if session.closure or failure.failed_check or failures < FAILURES_BEFORE_ESCALATION:
        return
    for incident in escalations.report(ctx, session.so_id, cause, FAILING):
        yield incident
        hem_id = ctx.state.incidents[session.so_id, cause]
        yield Draft(events.AcdEscalationTriggered(reason, hem_id, ctx.now, **shared), session.scope)
