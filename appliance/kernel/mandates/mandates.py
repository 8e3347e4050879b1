"""Binding a mandate that a principal signed, and admitting the agent that presents one."""

from typing import NamedTuple

from appliance.kernel.core.decision import DecisionContext, Draft, Drafts
from appliance.kernel.core.entities import Scope, SovereignObject
from appliance.kernel.core.state import State
from appliance.kernel.escalation import escalations
from appliance.kernel.objects import objects
from attestation.encoding.canonical import JsonObject
from attestation.errors import AlreadyExists, Denied, FailedPrecondition, Malformed
from attestation.records import events
from attestation.records.governance.mandate import PresentedMandate
from attestation.rules import object_state
from attestation.rules.deny_codes import DenyCode
from attestation.rules.mandates import mandate_steps
from attestation.rules.views import BindingView

NOT_IN_THE_LOG = (
    "The kernel's key signed a mandate that is not in the log. The log may have been rolled back to an "
    "earlier state, or the key may have been misused."
)


class _HiddenObject(NamedTuple):
    """An object that is missing or is another principal's. No mandate passes step 5 for it."""

    so_id: str
    # This is the mandate's own claim, so that step 4 does not reveal the object's type.
    so_type_id: str
    # No party has an empty id.
    human_principal_id: str = ""


def bind_mandate(ctx: DecisionContext, presented: PresentedMandate) -> Drafts:
    state, mandate = ctx.state, presented.claims
    target = objects.find_own(ctx, mandate.so_id)
    # The token goes into the log, even if it is denied.
    presented.check_no_private_key()
    mandate_steps.check_new(state, presented)
    try:
        mandate_steps.check_signature(state, presented)
        mandate_steps.check_audience(state, presented, required=ctx.settings.require_audience)
    except Denied as denied:
        yield _unproven(state, target.so_id, presented, denied)
        return
    try:
        mandate_steps.check_bindable(state, mandate, target, ctx.now)
        state.controls.consents.check_grantable(mandate.consent_scope, mandate.human_principal_id, ctx.now)
    except Denied as denied:
        yield denial(state, target.so_id, presented, denied)
        return
    check_unused(state, target, mandate.jti)
    if mandate.parent_mandate_id is not None or mandate_steps.is_kernel_signed(state, presented):
        raise Malformed(
            "only a root mandate that its principal signed can be bound; the kernel issues the rest"
        )
    yield Draft(events.MandateBound(presented.jws.token), scope_of(target.so_id, presented))


def check_unused(state: State, target: SovereignObject, jti: str) -> None:
    """Checks that the object can accept a new root mandate with this id."""
    if jti in state.mandates:
        raise AlreadyExists(f"a mandate with the jti {jti} is already bound")
    if object_state.is_read_only(target.current_phase):
        raise FailedPrecondition(f"the object is {target.current_phase}, and accepts no new mandate")


def holder_denials(ctx: DecisionContext, so_id: str, presented: PresentedMandate) -> list[Draft]:
    """Runs MJWT steps 1 to 7 with proof of possession. Returns the denial's entries, or an empty list."""
    state = ctx.state
    try:
        mandate_steps.check_signature(state, presented)
        mandate_steps.check_audience(state, presented, required=ctx.settings.require_audience)
        mandate_steps.check_possession(presented.claims, ctx.caller)
    except Denied as denied:
        return [_unproven(state, so_id, presented, denied)]
    try:
        mandate_steps.check_in_force(state, presented.claims, _as_seen_by(state, presented, so_id), ctx.now)
        mandate_steps.check_bound(state, presented)
    except Denied as denied:
        return [denial(state, so_id, presented, denied), *_inconsistency(ctx, presented)]
    return []


def scope_of(so_id: str, presented: PresentedMandate) -> Scope:
    return Scope(so_id, presented.claims.sub, presented.claims.jti)


def denial(
    state: State, so_id: str, presented: PresentedMandate, denied: Denied, terms: JsonObject | None = None
) -> Draft:
    # Only the principal's own mandate for the object may put a token or an agent's name into its stream. Any
    # other must get the same treatment as if the object did not exist, including the quota of refusals.
    if presented.claims.so_id != so_id or _of_grantor(state, presented, so_id) is None:
        return _unproven(state, so_id, presented, denied)
    kind = events.NarrowingViolation if denied.code == DenyCode.NARROWING_VIOLATION else events.MandateDenied
    return Draft(kind(denied.code, denied.reason, presented.jws.token, terms), scope_of(so_id, presented))


def _of_grantor(state: State, presented: PresentedMandate, so_id: str) -> SovereignObject | None:
    target, grantor = state.objects.get(so_id), mandate_steps.grantor(state, presented.claims)
    return target if target and target.human_principal_id == grantor else None


def _as_seen_by(state: State, presented: PresentedMandate, so_id: str) -> BindingView:
    """Returns the object to check a mandate against. A missing object looks like another principal's."""
    return _of_grantor(state, presented, so_id) or _HiddenObject(so_id, presented.claims.so_type_id)


def _unproven(state: State, so_id: str, presented: PresentedMandate, denied: Denied) -> Draft:
    """Returns a denial that is attributed to no agent, and does not reveal whether the object exists."""
    event = events.UnprovenCallerDenied(denied.code, denied.reason, presented.token_hash)
    return Draft(event, Scope(so_id if so_id in state.objects else None))


def _inconsistency(ctx: DecisionContext, presented: PresentedMandate) -> Drafts:
    """Raises an incident if the kernel signed a mandate that is not in the log (MJWT §11)."""
    state, mandate = ctx.state, presented.claims
    issued_here = mandate_steps.is_kernel_signed(state, presented) and mandate.so_id in state.objects
    if issued_here and not mandate_steps.is_bound(state, presented):
        cause = f"MANDATE_TREE_INCONSISTENT:{mandate.jti}"
        yield from escalations.report(ctx, mandate.so_id, cause, NOT_IN_THE_LOG)
