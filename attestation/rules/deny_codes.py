"""Why a request is denied. docs/api.md says which codes are the drafts' and which are ours."""

from enum import StrEnum, auto


class DenyCode(StrEnum):
    @staticmethod
    def _generate_next_value_(name: str, start: int, count: int, last_values: list[str]) -> str:
        return name

    MJWT_SIGNATURE_INVALID = auto()
    MJWT_AUD_MISMATCH = auto()
    MJWT_POP_INVALID = auto()
    MJWT_EXPIRED = auto()
    MJWT_NOT_YET_VALID = auto()
    MANDATE_REVOKED = auto()
    MANDATE_SUSPENDED = auto()
    MJWT_SO_MISMATCH = auto()
    MJWT_SO_TYPE_MISMATCH = auto()
    MJWT_PRINCIPAL_MISMATCH = auto()
    MJWT_CEILING_INSUFFICIENT = auto()
    NARROWING_VIOLATION = auto()
    MANDATE_NOT_BOUND = auto()
    MANDATE_SCOPE = auto()
    MJWT_STATE_RESTRICTED = auto()
    MJWT_PHASE_RESTRICTED = auto()
    MJWT_MISSION_REF_MISMATCH = auto()

    AGENT_NOT_REGISTERED = auto()
    GEC_LEVEL_INSUFFICIENT = auto()
    SESSION_CLOSED = auto()

    IDP_MISSING = auto()
    IDP_MALFORMED = auto()
    IDP_SIGNATURE_INVALID = auto()
    IDP_DUPLICATE = auto()
    IDP_SO_MISMATCH = auto()
    IDP_MANDATE_MISMATCH = auto()
    IDP_SESSION_MISMATCH = auto()
    IDP_STEP_OUT_OF_ORDER = auto()
    IDP_ACTION_MISMATCH = auto()
    IDP_GEC_MISMATCH = auto()
    IDP_SPO_UNRESOLVED = auto()
    IDP_ENDORSED_EOD_INVALID = auto()
    IDP_ENDORSED_EOD_REQUIRED = auto()
    IDP_THIN_NOT_ACCEPTED = auto()

    CONSTITUTIONAL_VIOLATION = auto()
    TIER_1_DENY = auto()
    TIER_2_DENY = auto()
    POLICY_DENY = auto()
    POLICY_ERROR = auto()
    SO_PHASE_FORBIDS = auto()
    SO_SUSPENDED = auto()
    INVALID_TRANSITION = auto()
    ZONE_A_WRITE_DENIED = auto()
    ZONE_B_INTEGRITY_FAILED = auto()

    HEM_PENDING_ACTIVE = auto()
    HEM_RATE_LIMITED = auto()
    HEM_CONTEXT_CHANGED = auto()
    HEM_REDIRECTED = auto()
    HEM_TERMINATED = auto()
    HEM_TIMED_OUT = auto()
    HEM_HUMAN_DECISION_CONSTITUTIONAL_VIOLATION = auto()

    PEER_NOT_ALLOWED = auto()
    PEER_UNREACHABLE = auto()
    PEER_ATTESTATION_FAILED = auto()
    PEER_REPLAY = auto()
    PEER_CAPABILITY_MISSING = auto()
    PEER_ACD_FAILED = auto()
    PEER_PTXN_ID_INVALID = auto()
    PEER_REFUSED = auto()
    PEER_TIMED_OUT = auto()
