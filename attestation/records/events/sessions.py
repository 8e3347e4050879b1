"""Events that open and close a session (AEP §11, GAR §7), and the endorsement of its outcome (IDP §4.6)."""

from typing import Literal

from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import HexDigest, PrefixedDigest
from attestation.records.events.base import (
    Description,
    Event,
    Handling,
    not_described,
    not_indexed,
)
from attestation.records.governance.outcome import ScopeStatus
from attestation.records.log.header import Header

ClosureReason = Literal[
    # The agent closed the session in the endorsed target state, in the plan B state, or in any other case.
    "GOAL_ACHIEVED",
    "PLAN_B_ACHIEVED",
    "AGENT_DECLARED",
    "MANDATE_EXPIRED",
    # The mandate was revoked, and a human acknowledged the resulting incident.
    "MANDATE_REVOKED",
    # A human terminated the session.
    "HEM_TERMINATED",
    # The object was transferred to another kernel.
    "GEC_TRANSITIONED",
    # Nobody answered the session's escalation, and the type's `on_exhaustion` is TERMINATE.
    "KERNEL_REJECTED",
    # The kernel opened the session for a tool call, which was denied, was held or has ended.
    "TOOL_CALL_ENDED",
]
EodOutcome = Literal["MATCHED", "PLAN_B_MATCHED", "UNMATCHED"]


class OutcomeEndorsed(Event, frozen=True, tag="ENDORSED_EOD"):
    endorsed_eod_id: str
    eod_id: str
    eod_hash: HexDigest
    signed_eod: str
    target_state: str
    plan_b_target_state: str | None
    primary_outcome_validated: bool
    plan_b_validated: bool | None
    scope_status: ScopeStatus

    handling = Handling.ORDINARY
    topics = not_indexed
    describe = not_described


class SessionOpened(Event, frozen=True, tag="SESSION_OPENED"):
    # The unguessable part of the session's ACD base URI.
    disclosure_id: str
    endorsed_eod_id: str | None = None

    handling = Handling.ORDINARY
    topics = not_indexed

    def describe(self, header: Header) -> Description:
        return Description(self.actor(header), "other", f"Opens the session {header.session_id}")


class XpidDerived(Event, frozen=True, tag="XPID_DERIVED"):
    party_hash: HexDigest
    xpid_derivation_version: Literal["1.0"]

    handling = Handling.ORDINARY
    topics = not_indexed
    describe = not_described


class OutcomeAbsent(Event, frozen=True, tag="EOD_ABSENT"):
    handling = Handling.ORDINARY
    topics = not_indexed
    describe = not_described


class SessionClosed(Event, frozen=True, tag="AEP_SESSION_CLOSED"):
    closure_reason: ClosureReason
    final_state: str
    total_iterations: int
    goal_achieved: bool
    eod_id: str | None
    eod_outcome: EodOutcome | None

    handling = Handling.WITHDRAWS
    topics = not_indexed

    def describe(self, header: Header) -> Description:
        summary = f"The session {header.session_id} ends: {self.closure_reason}"
        return Description(self.actor(header), "other", summary)


class SessionAudited(Event, frozen=True, tag="SESSION_AUDIT_RECORDED"):
    """
    The Session Audit Record. It is the session's last entry, and its Session Block covers all the others.
    """

    cap_profile_id: str
    cap_profile_hash: PrefixedDigest
    # The session's most recent disclosure.
    acd_session_id: str | None
    # The mandate ids, from the root mandate down to the session's own.
    mandate_ids: tuple[str, ...]
    session_block: JsonObject

    handling = Handling.WITHDRAWS
    topics = not_indexed
    describe = not_described
