"""The sessions that respond to peers: the designated one, and those that the operator has named."""

from contextlib import suppress

from appliance.kernel.core import roles
from appliance.kernel.core.decision import DecisionContext, Draft, Drafts
from appliance.kernel.core.entities import Session
from appliance.kernel.peer import peerings
from attestation.errors import Denied, NotFound
from attestation.records import events
from attestation.rules.deny_codes import DenyCode


def set_responder(ctx: DecisionContext, name: str, session_id: str | None) -> Drafts:
    roles.require_operator(ctx.state, ctx.caller)
    if session_id is None and name not in ctx.state.peer_responders:
        raise NotFound(f"there is no responder {name!r}")
    if session_id is not None and session_id not in ctx.state.sessions:
        raise NotFound(f"there is no session {session_id!r}")
    yield Draft(events.PeerResponderSet(name, session_id))


def find_acting(ctx: DecisionContext, name: str | None) -> Session:
    """Returns the named responder, or else the designated session. Raises `Denied` unless it may act."""
    state = ctx.state
    session_id = state.peer_responders.get(name) if name else state.disclosed_sessions.get(None)
    if session_id is None:
        raise Denied(DenyCode.PEER_REFUSED, "the operator has not designated a session to respond to peers")
    return peerings.check_acting(ctx, session_id)


def first_acting(ctx: DecisionContext) -> Session | None:
    """Returns a session that can respond now, if there is one. The designated session comes first."""
    for name in None, *ctx.state.peer_responders:
        with suppress(Denied):
            return find_acting(ctx, name)
    return None
