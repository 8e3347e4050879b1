"""Events of the public disclosures (ACD §10, CAP §12a)."""

from typing import Literal

from attestation.encoding.digests import HexDigest, PrefixedDigest
from attestation.encoding.times import Time
from attestation.records.events.base import Event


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
