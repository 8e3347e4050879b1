"""The decisions common to both sides of a PEER transaction: authorising the agent, and ending it."""

from datetime import timedelta

from appliance.kernel.controls import halts
from appliance.kernel.core import queries
from appliance.kernel.core.decision import KERNEL_STREAM, DecisionContext, Draft, Drafts
from appliance.kernel.core.entities import Peering, Scope, Session
from appliance.kernel.core.evaluation import PolicyEvaluation
from appliance.kernel.core.state import State
from appliance.kernel.sessions import sessions
from attestation.encoding.ids import kia_urn
from attestation.errors import Denied, FailedPrecondition, NotFound
from attestation.records import events
from attestation.records.exchange.ptr import Outcome, Side, TransactionClass
from attestation.rules import peers
from attestation.rules.deny_codes import DenyCode
from attestation.rules.mandates import scope
from attestation.rules.policies import context
from attestation.rules.policies.cedar_schema import PEER_ACTIONS
from attestation.rules.sessions import check_may_deal_with_peers

HANDSHAKE_TIME = timedelta(seconds=60)
OTHER: dict[Side, Side] = {"INITIATING": "RESPONDING", "RESPONDING": "INITIATING"}
MAX_REASON = 500


@halts.after_denials
def authorize(
    ctx: DecisionContext, session: Session, begun: Peering, transaction_class: TransactionClass
) -> Drafts:
    """
    Records whether the agent may take part, with the checks in the same order as for a transition.

    The session must have passed `check_acting`.
    """
    details = context.of_peer(context.PeerFacts(begun.peer_kia, transaction_class))
    evaluation = PolicyEvaluation.of_agent(ctx, session, PEER_ACTIONS[begun.side], details)
    target, mandate = evaluation.target, ctx.state.mandates[session.mandate_id].claims
    named, deadline = (begun.handshake_id, begun.side, begun.peer_kia), ctx.now + HANDSHAKE_TIME
    yield from evaluation.decide(
        lambda decision: [
            Draft(events.PeerAuthorized(*named, transaction_class, deadline, decision), session.scope)
        ],
        lambda: scope.check_action(
            mandate, evaluation.query.action, target.current_state, target.current_phase
        ),
    )


def check_acting(ctx: DecisionContext, session_id: str) -> Session:
    """Returns the session if its agent may act now, or raises `Denied`. Every handshake step calls this."""
    state, session = ctx.state, ctx.state.sessions[session_id]
    mandate, target = state.mandates[session.mandate_id].claims, state.objects[session.so_id]
    check_may_deal_with_peers(state, mandate, session.session_id, target, ctx.now)
    return session


def check_continuing(ctx: DecisionContext, peering: Peering) -> None:
    """Checks that this side's agent may still act, and still has any consent that it needs."""
    session = check_acting(ctx, str(peering.session_id))
    queries.check_consent(ctx, PEER_ACTIONS[peering.side], ctx.state.mandates[session.mandate_id].claims)


def check_in_time(ctx: DecisionContext, peering: Peering) -> None:
    peers.check_in_time(ctx.state.deadlines.get(("peering", peering.handshake_id)), ctx.now)


def scope_of(state: State, peering: Peering) -> Scope:
    return state.sessions[peering.session_id].scope if peering.session_id else KERNEL_STREAM


def fail(ctx: DecisionContext, handshake_id: str, denied: Denied, ptxn_id: str | None = None) -> Drafts:
    """Records a handshake's failure, unless the handshake has already ended or been issued a ptxn_id."""
    peering = ctx.state.peerings[handshake_id]
    if not (peering.ended or peering.issued):
        failure = events.PeerFailed(
            denied.code, denied.reason[:MAX_REASON], handshake_id, peering.peer_kia, ptxn_id
        )
        yield Draft(failure, scope_of(ctx.state, peering))


def time_out(ctx: DecisionContext, handshake_id: str) -> Drafts:
    peering = ctx.state.peerings[handshake_id]
    if peering.issued:
        yield _complete(ctx, peering, peering.issued, "FAILED", timed_out=True)
    else:
        yield from fail(
            ctx, handshake_id, Denied(DenyCode.PEER_TIMED_OUT, "the handshake did not complete in time")
        )


def find_readable(ctx: DecisionContext, ptxn_id: str) -> Peering:
    peering = _find(ctx.state, ptxn_id)
    try:
        sessions.find_readable(ctx, str(peering.session_id))
    except NotFound:
        raise _unknown(ptxn_id) from None
    return peering


def blocking_denial(ctx: DecisionContext, peering: Peering) -> Denied | None:
    """Returns the denial that stops this side from continuing, if any. A declared outcome is final."""
    if not peering.ended and peering.side not in peering.outcomes:
        try:
            check_continuing(ctx, peering)
        except Denied as denied:
            return denied
    return None


def finish(ctx: DecisionContext, ptxn_id: str, outcome: Outcome, reference: str | None) -> Drafts:
    """Records the outcome that the session's agent declares. Repeating the same outcome adds no entry."""
    peering = _find(ctx.state, ptxn_id)
    agent = ctx.state.parties_by_key.get(ctx.caller)
    if agent is None or agent.party_id != scope_of(ctx.state, peering).agent_id:
        raise _unknown(ptxn_id)
    if peering.outcomes.get(peering.side, outcome) != outcome:
        raise FailedPrecondition(
            f"the agent has declared {peering.outcomes[peering.side]}, and the peer may rely on that"
        )
    if outcome == "COMPLETE" and (denied := blocking_denial(ctx, peering)):
        raise FailedPrecondition(f"the agent may not complete the transaction now: {denied}")
    yield from declare(ctx, peering, peering.side, outcome, reference)


def find_for_peer(ctx: DecisionContext, ptxn_id: str) -> Peering:
    """Returns the caller's transaction. A peer's transactions pass from a retired key to its successor."""
    peering = _find(ctx.state, ptxn_id)
    if peers.current_identity(ctx.state.peer_successors, peering.peer_kia) != kia_urn(ctx.caller):
        raise _unknown(ptxn_id)
    return peering


def follow_succession(ctx: DecisionContext, kias: tuple[str, ...], certificate: str) -> Drafts:
    """Records a peer's verified succession of keys, unless it is known. Raises `Denied` on a conflict."""
    peers.check_succession(ctx.state.peer_successors, kias)
    if any(each not in ctx.state.peer_successors for each in kias[:-1]):
        yield Draft(events.PeerKeySucceeded(kias, certificate))


def check_not_revoked(state: State, kia: str) -> None:
    """
    Checks that the operator has not revoked this key of a peer, or a later one, as a party. Raises `Denied`.

    A rotation therefore does not undo the revocation.
    """
    for each in (kias := peers.succession_from(state.peer_successors, kia)):
        if each.rpartition(":")[2] in state.revoked_parties:
            which = "the key" if each == kias[-1] else "an earlier key"
            raise Denied(DenyCode.PEER_NOT_ALLOWED, f"the operator has revoked {which} of the peer")


def responding_certificate(state: State, issued: events.PtxnIssued) -> str | None:
    """Returns the certificate of the countersigning key, if that key is known to have succeeded another."""
    identity = state.require_identity()
    if identity.certificate.succession and identity.certificate.kernel_key == issued.responding_key:
        return identity.manifest.claims.attestation_certificate
    return state.peer_certificates.get(issued.ptr.responding_principal_kia)


def declare(
    ctx: DecisionContext, peering: Peering, side: Side, outcome: Outcome, reference: str | None
) -> Drafts:
    """
    Records one side's outcome. The transaction is COMPLETE if both declare that, and FAILED if either does.
    """
    issued = peering.issued
    if issued is None or peering.ended or side in peering.outcomes:
        return
    if _is_overdue(ctx, peering):
        yield from time_out(ctx, peering.handshake_id)
        return
    yield Draft(
        events.PeerOutcomeDeclared(issued.ptxn_id, side, outcome, reference), scope_of(ctx.state, peering)
    )
    if outcome == "FAILED" or OTHER[side] in peering.outcomes:
        yield _complete(ctx, ctx.state.peerings[peering.handshake_id], issued, outcome, timed_out=False)


def _complete(
    ctx: DecisionContext, peering: Peering, issued: events.PtxnIssued, outcome: Outcome, *, timed_out: bool
) -> Draft:
    event = events.PeerCompleted(
        issued.ptxn_id, outcome, timed_out, issued.responding_gec_countersignature, peering.reference
    )
    return Draft(event, scope_of(ctx.state, peering))


def _is_overdue(ctx: DecisionContext, peering: Peering) -> bool:
    return peers.is_overdue(ctx.state.deadlines["peering", peering.handshake_id], ctx.now)


def _find(state: State, ptxn_id: str) -> Peering:
    if ptxn_id not in state.ptxn_ids:
        raise _unknown(ptxn_id)
    return state.peerings[state.ptxn_ids[ptxn_id]]


def _unknown(ptxn_id: str) -> NotFound:
    return NotFound(f"there is no transaction {ptxn_id!r}, or none that this key may use")
