"""Events of one request: its intent, any prohibition violations, and its outcome (IDP §5, CAP §14)."""

from typing import Literal

from msgspec import field

from attestation.encoding import canonical
from attestation.encoding.canonical import JsonObject
from attestation.encoding.claims import read_claims
from attestation.encoding.digests import HexDigest
from attestation.encoding.times import Time
from attestation.records.events.base import (
    Denial,
    Description,
    Event,
    Handling,
    not_described,
    not_indexed,
    withdraws_if,
)
from attestation.records.governance.decision import CedarDecision, Tier
from attestation.records.governance.intent import Intent, Profile
from attestation.records.governance.so_type import EdgeKind, Phase, ZoneValue
from attestation.records.log.header import Header


class IntentRejected(Denial, frozen=True, tag="IDP_REJECTED"):
    intent_sha256: HexDigest

    handling = Handling.ORDINARY


class IntentSubmitted(Event, frozen=True, tag="IDP_SUBMITTED"):
    idp_id: str
    idp: JsonObject
    signed_intent: str
    profile: Profile
    received_at: Time
    audit_accessible: bool
    prior_denial_count: int
    warnings: tuple[str, ...]

    handling = Handling.ORDINARY
    topics = not_indexed

    def describe(self, header: Header) -> Description:
        intent = read_claims(self.idp, Intent, "the intent")
        words = "\n".join(each.description for each in (intent.declared_goal, intent.reasoning_basis) if each)
        return Description(self.actor(header), "other", f"Asks for {intent.requested_action}", words)


class StateTransitioned(Event, frozen=True, tag="STATE_TRANSITIONED"):
    # Null when a human made the transition, or a tool call did.
    idp_id: str | None
    from_state: str
    to_state: str
    phase: Phase
    cedar_action: str
    transition_at: Time
    decision: CedarDecision
    kind: EdgeKind = "operational"
    to_sub_phase: str | None = None
    zone_a_update: dict[str, ZoneValue] = field(default_factory=dict)
    # Whether the transition ends the ACTIVE phase. If so, PHASE_TRANSITIONED follows in the same commit.
    completes: bool = False
    # The escalation in which a human approved the transition.
    hem_id: str | None = None
    # The tool call that performed the transition. The decision is then the one from before that call.
    call_id: str | None = None

    topics = not_indexed

    @property
    def handling(self) -> Handling:
        # The tool has already had its effect, so nothing may keep the kernel from recording it.
        return withdraws_if(self.call_id is not None)

    def describe(self, header: Header) -> Description:
        target = self.to_state + (f" ({self.to_sub_phase})" if self.to_sub_phase else "")
        summary = f"{self.cedar_action} moves the object from {self.from_state} to {target}"
        if self.zone_a_update:
            summary += f", and sets {canonical.encode(self.zone_a_update).decode()}"
        return Description(self.actor(header), "permit" if self.idp_id or self.call_id else "human", summary)


class DenyRecorded(Denial, frozen=True, tag="CEDAR_DENY_RECORDED"):
    # Null for a human's request, for a tool call and for Zone B.
    idp_id: str | None
    cedar_action: str
    denied_at: Time
    prior_denial_count: int
    # Null when the request was denied before it reached Cedar.
    decision: CedarDecision | None
    prohibition_class: str | None = None
    # These fields (IDP §6) are recorded because a repeated call must get the same reply.
    enrichment: tuple[str, ...] = ()
    available_actions: tuple[str, ...] = ()
    last_deny_code: str | None = None
    # The escalation that ended in this denial.
    hem_id: str | None = None
    redirect_target_state: str | None = None
    # What the human who rejected the transition wrote.
    rationale: str | None = None
    # The tool call that would have performed the transition.
    call_id: str | None = None

    @property
    def denies_peer_request(self) -> bool:
        """
        Returns whether this denies a peer's request.

        Such a denial does not count against the agent, because a peer could otherwise lock the agent out.
        """
        context = self.decision.context if self.decision else {}
        return self.cedar_action == "soos:peer:respond" and "peer" in context

    @property
    def handling(self) -> Handling:
        return withdraws_if(self.hem_id is not None)

    def describe(self, header: Header) -> Description:
        denial = super().describe(header)
        return denial._replace(summary=f"{self.cedar_action}: {denial.summary}")


class CapViolation(Event, frozen=True, tag="CAP_VIOLATION_DETECTED"):
    violation_id: str
    hem_id: str | None
    tier: Tier
    prohibition_id: str
    violation_type: Literal["AI_INITIATED", "HUMAN_DIRECTED"]
    action_attempted: str
    context_hash: HexDigest
    outcome: Literal["REFUSED"]
    timestamp: Time

    handling = Handling.ORDINARY
    topics = not_indexed
    describe = not_described


class HumanCapViolation(CapViolation, frozen=True, tag="CAP_HUMAN_VIOLATION_DETECTED"):
    principal_id: str
    # This is null if the human acted directly, outside an escalation.
    decision_type: str | None


class ClearanceApplied(Event, frozen=True, tag="CAP_PCR_CLEARANCE_APPLIED"):
    pcr_id: str
    prohibition_class: str
    action: str

    handling = Handling.ORDINARY
    topics = not_indexed
    describe = not_described


class ActionResult(Event, frozen=True, tag="ACTION_RESULT_RECORDED"):
    idp_id: str
    result: Literal["PERMIT", "DENY", "HEM_PENDING"]
    result_detail: str
    recorded_at: Time

    topics = not_indexed
    describe = not_described

    @property
    def handling(self) -> Handling:
        return withdraws_if(self.result == "DENY")


class CommitmentVerified(Event, frozen=True, tag="IDP_COMMITMENT_VERIFIED"):
    verification_id: str
    idp_id: str
    transition_event: str
    match_result: Literal["MATCH"]
    verified_at: Time

    handling = Handling.ORDINARY
    topics = not_indexed
    describe = not_described
