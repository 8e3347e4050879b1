"""The ten verification steps of MJWT §8.1. Each raises `Denied`."""

from datetime import datetime

from msgspec import Struct

from appliance.kernel.state import ENFORCED_LEVEL, SovereignObject, State
from attestation.errors import Denied, VerificationError
from attestation.records.intent import Intent
from attestation.records.mandate import Mandate, PresentedMandate
from attestation.records.party import Role
from attestation.rules.deny_codes import DenyCode
from attestation.rules.narrowing import check_narrowing


class MandateSettings(Struct, frozen=True, forbid_unknown_fields=True):
    require_audience: bool = False


def check_signature(state: State, presented: PresentedMandate, settings: MandateSettings) -> None:
    """Step 1, and the audience. The key comes from the Party Registry, never from the token."""
    mandate = presented.claims
    # The same words for an unknown issuer, so that a stranger cannot probe the registry.
    invalid = Denied(DenyCode.MJWT_SIGNATURE_INVALID, "the mandate is not signed by a registered principal")
    issuer = state.parties.get(mandate.iss)
    if issuer is None or Role.HUMAN_PRINCIPAL not in issuer.roles:
        raise invalid
    try:
        presented.jws.verify(issuer.public_key.key, typ=None)
    except VerificationError as error:
        raise invalid from error

    audience = (mandate.aud,) if isinstance(mandate.aud, str) else mandate.aud
    if settings.require_audience if audience is None else state.kernel_id not in audience:
        raise Denied(DenyCode.MJWT_AUD_MISMATCH, "the mandate's aud does not name this kernel")


def check_possession(mandate: Mandate, caller: str) -> None:
    if mandate.cnf.jwk.fingerprint != caller:
        raise Denied(DenyCode.MJWT_POP_INVALID, "the call is not signed by the mandate's cnf key")


def check_standing(state: State, mandate: Mandate, target: SovereignObject, now: datetime) -> None:
    """Steps 2 to 7."""
    if mandate.nbf is not None and now.timestamp() < mandate.nbf:
        raise Denied(DenyCode.MJWT_NOT_YET_VALID, "the mandate is not valid yet")
    check_bindable(state, mandate, target, now)


def check_bindable(state: State, mandate: Mandate, target: SovereignObject, now: datetime) -> None:
    """Steps 2 to 7 without `nbf`, since a mandate may be bound ahead of its time."""
    if now.timestamp() >= mandate.exp:
        raise Denied(DenyCode.MJWT_EXPIRED, "the mandate has expired")
    _check_revocation(state, mandate)
    _check_binding(mandate, target)
    if mandate.mandate_ceiling < ENFORCED_LEVEL:
        raise Denied(
            DenyCode.MJWT_CEILING_INSUFFICIENT,
            f"the mandate's ceiling {mandate.mandate_ceiling} is below the enforced level {ENFORCED_LEVEL}",
        )
    if mandate.parent_mandate_id is not None:
        parent = state.mandates.get(mandate.parent_mandate_id)
        if parent is None:
            raise Denied(DenyCode.NARROWING_VIOLATION, "the parent mandate is not bound in this kernel")
        check_narrowing(mandate, parent.claims)


def check_bound(state: State, presented: PresentedMandate) -> None:
    """A mandate acts only once it is in the log, so that the log shows who allowed each action."""
    bound = state.mandates.get(presented.claims.jti)
    if bound is None or bound.token_hash != presented.token_hash:
        raise Denied(DenyCode.MANDATE_NOT_BOUND, "the principal has not bound this mandate to the object")


def check_scope(mandate: Mandate, target: SovereignObject, intent: Intent) -> None:
    """Steps 8 to 10."""
    if intent.requested_action not in mandate.cedar_actions:
        raise Denied(DenyCode.MANDATE_SCOPE, f"the mandate does not grant {intent.requested_action}")
    if mandate.permitted_states is not None and target.current_state not in mandate.permitted_states:
        raise Denied(DenyCode.MJWT_STATE_RESTRICTED, "the mandate does not apply in the object's state")
    if mandate.permitted_phases is not None and target.current_phase not in mandate.permitted_phases:
        raise Denied(DenyCode.MJWT_PHASE_RESTRICTED, "the mandate does not apply in the object's phase")
    if mandate.mission_ref not in (None, intent.mission_ref):
        raise Denied(DenyCode.MJWT_MISSION_REF_MISMATCH, "the intent's mission_ref is not the mandate's")


def _check_revocation(state: State, mandate: Mandate) -> None:
    """Step 3."""
    for jti in mandate.jti, mandate.parent_mandate_id:
        if jti is not None and (bound := state.mandates.get(jti)) and bound.revoked:
            raise Denied(DenyCode.MANDATE_REVOKED, "the mandate or its parent is revoked")


def _check_binding(mandate: Mandate, target: SovereignObject) -> None:
    """Steps 4 and 5. The issuer counts too, or any principal could sign in another's name."""
    if mandate.so_id != target.so_id:
        raise Denied(DenyCode.MJWT_SO_MISMATCH, "the mandate is for another object")
    if mandate.so_type_id != target.so_type_id:
        raise Denied(DenyCode.MJWT_SO_TYPE_MISMATCH, "the mandate is for another type of object")
    if not mandate.iss == mandate.human_principal_id == target.human_principal_id:
        raise Denied(DenyCode.MJWT_PRINCIPAL_MISMATCH, "the mandate is not from the object's principal")
