"""Validation of a signed intent (IDP §5.2)."""

from dataclasses import dataclass

from appliance.kernel.state import Session, State
from attestation.encoding import canonical, jose
from attestation.encoding.canonical import JsonObject
from attestation.errors import Denied, Malformed, VerificationError
from attestation.records.intent import MAX_LENGTH, TYP, Intent
from attestation.records.mandate import Mandate
from attestation.rules.deny_codes import DenyCode

MAX_REASON = 300


@dataclass(frozen=True)
class AcceptedIntent:
    intent: Intent
    document: JsonObject
    token: str
    session: Session
    warnings: tuple[str, ...]


def accept_intent(state: State, mandate: Mandate, action: str, token: str) -> AcceptedIntent:
    """For a mandate that passed steps 1 to 7. Raises `Denied`."""
    intent, document = _read(token, mandate)
    if (mandate.so_id, intent.idp_id) in state.intents:
        raise Denied(DenyCode.IDP_DUPLICATE, "this idp_id was used on this object before")
    if intent.so_id != mandate.so_id:
        raise Denied(DenyCode.IDP_SO_MISMATCH, "the intent is for another object")
    if intent.mandate_id != mandate.jti:
        raise Denied(DenyCode.IDP_MANDATE_MISMATCH, "the intent names another mandate")
    session = state.sessions.get(intent.session_id)
    if session is None or session.mandate_id != mandate.jti:
        raise Denied(DenyCode.IDP_SESSION_MISMATCH, "the intent names no session of this mandate")
    if intent.step_sequence <= session.last_step:
        raise Denied(DenyCode.IDP_STEP_OUT_OF_ORDER, f"step_sequence must be above {session.last_step}")
    _check_content(state, intent, mandate, action)

    cites_attempt = any((mandate.so_id, ref) in state.intents for ref in intent.context_refs)
    warnings = ("RETRY_WITHOUT_PRIOR_REF",) if intent.is_retry and not cites_attempt else ()
    return AcceptedIntent(intent, document, token, session, warnings)


def _read(token: str, mandate: Mandate) -> tuple[Intent, JsonObject]:
    if not token:
        raise Denied(DenyCode.IDP_MISSING, "the request carries no intent")
    try:
        jws = jose.parse(token, "the intent", MAX_LENGTH)
        jws.verify(mandate.cnf.jwk.key, TYP)
        # The entry holds the intent one level down, and must stay within the parser's depth.
        canonical.parse(canonical.encode([jws.claims]), "the intent")
        return canonical.convert(jws.claims, Intent, "the intent"), jws.claims
    except Malformed as error:
        raise Denied(DenyCode.IDP_MALFORMED, str(error)[:MAX_REASON]) from error
    except VerificationError as error:
        raise Denied(DenyCode.IDP_SIGNATURE_INVALID, str(error)) from error


def _check_content(state: State, intent: Intent, mandate: Mandate, action: str) -> None:
    if intent.requested_action != action:
        raise Denied(DenyCode.IDP_ACTION_MISMATCH, "the intent declares another action than the request")
    if intent.gec_instance_id not in (None, state.kernel_id):
        raise Denied(DenyCode.IDP_GEC_MISMATCH, "the intent is for another kernel")
    if intent.mandate_reference is not None:
        raise Denied(DenyCode.IDP_SPO_UNRESOLVED, "the kernel fetches no URI, so leave mandate_reference out")
    if intent.endorsed_eod_id is not None:
        raise Denied(DenyCode.IDP_ENDORSED_EOD_INVALID, "the log holds no such endorsement")
    if intent.profile == "IDP_THIN" and not state.types[mandate.so_type_id].accepts_thin_intents:
        raise Denied(DenyCode.IDP_THIN_NOT_ACCEPTED, "this type needs a goal, a basis and a confidence")
