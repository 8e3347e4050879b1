"""What each type of entry says. The fields that all entries share are in `entry`."""

from typing import Literal

from msgspec import Struct

from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import HexDigest, PrefixedDigest
from attestation.encoding.times import Time
from attestation.records.bundle import Bundle
from attestation.records.intent import Profile
from attestation.records.party import Party
from attestation.records.so_type import SoType, ZoneValue


class Event(Struct, frozen=True, tag_field="event_type"):
    """Stored entries must stay readable, so a field that is added to an event needs a default."""


class ManifestIssued(Event, frozen=True, tag="MANIFEST_ISSUED"):
    manifest: JsonObject
    # Its nonce is the hash of the last checkpoint before this entry.
    evidence: JsonObject


class BundleUpdated(Event, frozen=True, tag="CEDAR_BUNDLE_UPDATED"):
    bundle: Bundle


class PartyRegistered(Event, frozen=True, tag="PARTY_REGISTERED"):
    party: Party


class TypeRegistered(Event, frozen=True, tag="SO_TYPE_REGISTERED"):
    declaration: SoType


class AuditExported(Event, frozen=True, tag="AUDIT_EXPORTED"):
    pass


class SoCreated(Event, frozen=True, tag="SO_CREATED"):
    so_type_id: str
    created_at: Time
    human_principal_id: str
    gec_id: HexDigest
    initial_state: str
    zone_a: dict[str, ZoneValue]


class MandateBound(Event, frozen=True, tag="MANDATE_BOUND"):
    mandate_jwt: str


class MandateRevoked(Event, frozen=True, tag="MANDATE_REVOKED"):
    revoked_jti: str
    revocation_type: Literal["DIRECT", "CASCADE"]
    cascade_root_jti: str | None
    revocation_reason: str
    revoking_principal: str
    revoked_at: Time


class Denial(Event, frozen=True):
    deny_code: str
    deny_reason: str


class UnprovenCallerDenied(Denial, frozen=True, tag="UNPROVEN_CALLER_DENIED"):
    """Nothing in the token is known to be true, so only its hash is kept."""

    mandate_sha256: HexDigest


class MandateDenied(Denial, frozen=True, tag="MANDATE_DENIED"):
    mandate_jwt: str


class NarrowingViolation(MandateDenied, frozen=True, tag="MANDATE_NARROWING_VIOLATION"):
    pass


class IntentRejected(Denial, frozen=True, tag="IDP_REJECTED"):
    intent_sha256: HexDigest


class SessionOpened(Event, frozen=True, tag="SESSION_OPENED"):
    # The unguessable part of the session's ACD base URI.
    disclosure_id: str


class XpidDerived(Event, frozen=True, tag="XPID_DERIVED"):
    party_hash: HexDigest
    xpid_derivation_version: Literal["1.0"]


class IntentSubmitted(Event, frozen=True, tag="IDP_SUBMITTED"):
    idp_id: str
    idp: JsonObject
    signed_intent: str
    profile: Profile
    received_at: Time
    audit_accessible: bool
    prior_denial_count: int
    warnings: tuple[str, ...]


class CedarDecision(Struct, frozen=True):
    """With the entry's agent, action and object, all that it takes to evaluate the request again."""

    cap_profile_hash: PrefixedDigest
    policy_set: str
    context: JsonObject
    determining_policies: tuple[str, ...]
    errors: tuple[str, ...]


class StateTransitioned(Event, frozen=True, tag="STATE_TRANSITIONED"):
    idp_id: str
    from_state: str
    to_state: str
    phase: str
    cedar_action: str
    transition_at: Time
    decision: CedarDecision


class DenyRecorded(Denial, frozen=True, tag="CEDAR_DENY_RECORDED"):
    idp_id: str
    cedar_action: str
    denied_at: Time
    prior_denial_count: int
    # Null when the request was denied before it reached Cedar.
    decision: CedarDecision | None


class CapViolation(Event, frozen=True, tag="CAP_VIOLATION_DETECTED"):
    violation_id: str
    hem_id: str | None
    tier: Literal["0A", "0B"]
    prohibition_id: str
    violation_type: Literal["AI_INITIATED"]
    action_attempted: str
    context_hash: HexDigest
    outcome: Literal["REFUSED"]
    timestamp: Time


class ActionResult(Event, frozen=True, tag="ACTION_RESULT_RECORDED"):
    idp_id: str
    result: Literal["PERMIT", "DENY"]
    result_detail: str
    recorded_at: Time


class CommitmentVerified(Event, frozen=True, tag="IDP_COMMITMENT_VERIFIED"):
    verification_id: str
    idp_id: str
    transition_event: str
    match_result: Literal["MATCH"]
    verified_at: Time


class SessionDesignated(Event, frozen=True, tag="ACD_SESSION_DESIGNATED"):
    designated_session_id: str


class AcdQueryReceived(Event, frozen=True, tag="ACD_QUERY_RECEIVED"):
    acd_session_id: str
    resource_provider_id: str
    request_timestamp: Time
    agent_xpid: str
    timestamp: Time
    ale_type: Literal["ALE-056"] = "ALE-056"


class AcdRecordIssued(Event, frozen=True, tag="ACD_RECORD_ISSUED"):
    acd_session_id: str
    acd_record_sha256: HexDigest
    kia_key_id: HexDigest
    acd_validity_not_after: Time
    mjwt_jti: str
    timestamp: Time
    ale_type: Literal["ALE-057"] = "ALE-057"


class AcdValidationFailed(Event, frozen=True, tag="ACD_VALIDATION_FAILED"):
    acd_session_id: str
    failed_check: int
    resource_provider_id: str
    failure_timestamp: Time
    timestamp: Time
    ale_type: Literal["ALE-059"] = "ALE-059"


class PtdQueried(Event, frozen=True, tag="PTD_QUERIED"):
    requester_id: str
    ptd_version: str
    cedar_policy_hash: PrefixedDigest
    timestamp: Time


def _tagged(base: type[Event]) -> dict[str, type[Event]]:
    found = {str(base.__struct_config__.tag): base}
    for kind in base.__subclasses__():
        found |= _tagged(kind)
    return found


EVENT_TYPES = {tag: kind for tag, kind in _tagged(Event).items() if tag.isupper()}

# What a kernel still records once its manifest is stale or its certificate has expired. None grants anything.
WITHOUT_ATTESTATION = (ManifestIssued, MandateRevoked, AuditExported, AcdQueryReceived, AcdValidationFailed)
