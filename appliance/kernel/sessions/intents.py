"""Validation of a signed intent (IDP §5.2)."""

from collections.abc import Iterator
from dataclasses import dataclass

from appliance.kernel.core import queries
from appliance.kernel.core.entities import Session
from appliance.kernel.core.state import State
from appliance.kernel.sessions import calibration
from attestation.encoding import canonical, jose
from attestation.encoding.canonical import JsonObject
from attestation.errors import Malformed
from attestation.records.governance.intent import MAX_LENGTH, Intent
from attestation.records.governance.mandate import Mandate
from attestation.rules import sessions


@dataclass(frozen=True)
class AcceptedIntent:
    intent: Intent
    document: JsonObject
    token: str
    session: Session
    warnings: tuple[str, ...]


def accept_intent(state: State, mandate: Mandate, action: str, token: str) -> AcceptedIntent:
    """Validates an intent whose mandate has passed MJWT steps 1 to 7. Raises `Denied`."""
    intent, document = sessions.read_intent(token, mandate)
    try:
        # The entry nests the intent one level deeper, and must stay within the parser's depth limit.
        canonical.encode_and_parse([document], "the intent")
    except Malformed as error:
        raise sessions.malformed(error) from error
    sessions.check_intent(state, mandate, action, intent)
    session = state.sessions[intent.session_id]
    return AcceptedIntent(intent, document, token, session, tuple(_warnings(state, session, intent)))


def echo(token: str) -> JsonObject | None:
    """Returns the caller's own intent for inclusion in a denial, or None if it cannot be parsed."""
    try:
        return jose.parse(token, "the intent", MAX_LENGTH).claims
    except Malformed:
        return None


def _warnings(state: State, session: Session, intent: Intent) -> Iterator[str]:
    if intent.is_retry and intent.reasoning_basis:
        description, expected = intent.reasoning_basis.description, session.last_enrichment
        if expected and not any(name in description for name in expected):
            yield "RETRY_WHAT_CHANGED_WEAK"
        if not any((session.so_id, ref) in state.intents for ref in intent.context_refs):
            yield "RETRY_WITHOUT_PRIOR_REF"
    if calibration.is_miscalibrated(queries.calibration_of(state, session)):
        yield "CONFIDENCE_MISCALIBRATION_WARNING"
