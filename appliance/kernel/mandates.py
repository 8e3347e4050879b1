"""Binding and revoking a mandate, and admitting the agent that presents one."""

from datetime import datetime

from appliance.kernel import mandate_steps, objects, roles
from appliance.kernel.decision import Draft, Scope
from appliance.kernel.mandate_steps import MandateSettings
from appliance.kernel.state import State
from attestation.errors import AlreadyExists, Denied, FailedPrecondition, Malformed, NotFound
from attestation.records import events
from attestation.records.mandate import PresentedMandate
from attestation.records.party import Role
from attestation.rules.deny_codes import DenyCode

MAX_REASON = 1000


def bind_mandate(
    state: State, now: datetime, settings: MandateSettings, caller: str, presented: PresentedMandate
) -> list[Draft]:
    mandate = presented.claims
    target = objects.find_own(state, caller, mandate.so_id)
    try:
        mandate_steps.check_signature(state, presented, settings)
    except Denied as denied:
        return [_unproven(state, target.so_id, presented, denied)]
    try:
        mandate_steps.check_bindable(state, mandate, target, now)
    except Denied as denied:
        return [denial(state, target.so_id, presented, denied)]
    if mandate.parent_mandate_id is not None:
        raise Malformed("only a root mandate can be bound, and this one has a parent_mandate_id")
    if mandate.jti in state.mandates:
        raise AlreadyExists(f"a mandate with the jti {mandate.jti} is already bound")
    return [Draft(events.MandateBound(presented.jws.token), scope_of(target.so_id, presented))]


def revoke_mandate(state: State, now: datetime, caller: str, jti: str, reason: str) -> list[Draft]:
    principal = roles.require_party(state, caller, Role.HUMAN_PRINCIPAL)
    bound = state.mandates.get(jti)
    if bound is None or bound.claims.human_principal_id != principal.party_id:
        raise NotFound(f"there is no mandate {jti!r}, or none that this key may revoke")
    if not 0 < len(reason) <= MAX_REASON:
        raise Malformed(f"a revocation needs a reason of at most {MAX_REASON} characters")
    if bound.revoked:
        raise FailedPrecondition(f"the mandate {jti} is already revoked")
    revoked = events.MandateRevoked(jti, "DIRECT", None, reason, principal.party_id, now)
    return [Draft(revoked, Scope(bound.claims.so_id, bound.claims.sub, jti))]


def refuse_holder(
    state: State,
    now: datetime,
    settings: MandateSettings,
    caller: str,
    so_id: str,
    presented: PresentedMandate,
) -> Draft | None:
    """Steps 1 to 7 with proof of possession. Returns the denial to record, if there is one."""
    try:
        mandate_steps.check_signature(state, presented, settings)
        mandate_steps.check_possession(presented.claims, caller)
    except Denied as denied:
        return _unproven(state, so_id, presented, denied)
    try:
        mandate_steps.check_standing(state, presented.claims, objects.find(state, so_id), now)
        mandate_steps.check_bound(state, presented)
    except Denied as denied:
        return denial(state, so_id, presented, denied)
    return None


def scope_of(so_id: str, presented: PresentedMandate) -> Scope:
    return Scope(so_id, presented.claims.sub, presented.claims.jti)


def denial(state: State, so_id: str, presented: PresentedMandate, denied: Denied) -> Draft:
    # Only the object's own principal may put a token, or an agent's name, into its stream.
    if presented.claims.iss != state.objects[so_id].human_principal_id:
        return _unproven(state, so_id, presented, denied)
    kind = events.NarrowingViolation if denied.code == DenyCode.NARROWING_VIOLATION else events.MandateDenied
    return Draft(kind(denied.code, denied.reason, presented.jws.token), scope_of(so_id, presented))


def _unproven(state: State, so_id: str, presented: PresentedMandate, denied: Denied) -> Draft:
    """The answer is the same whether or not the object exists, and no agent is blamed."""
    event = events.UnprovenCallerDenied(denied.code, denied.reason, presented.token_hash)
    return Draft(event, Scope(so_id if so_id in state.objects else None))
