"""Events of an escalation to a human."""

from typing import Literal

from attestation.encoding import jose
from attestation.encoding.canonical import JsonObject
from attestation.encoding.times import Time
from attestation.records.events.base import (
    THE_KERNEL,
    Denial,
    Description,
    Event,
    Handling,
    not_described,
    not_indexed,
    withdraws_if,
)
from attestation.records.governance.decision import CedarDecision
from attestation.records.governance.facts import Facts
from attestation.records.governance.human_decision import Choice, HumanDecision
from attestation.records.governance.quorum import Approvers
from attestation.records.governance.so_type import Exhaustion, ZoneValue
from attestation.records.log.header import Header

Resolution = Literal[
    "APPROVE", "APPROVE_WITH_CONSTRAINTS", "REDIRECT", "TERMINATE", "REJECT", "TIMED_OUT", "WITHDRAWN"
]
STOPS: tuple[Resolution, ...] = ("TERMINATE", "REJECT", "TIMED_OUT", "WITHDRAWN")


class HemEscalated(Event, frozen=True, tag="HEM_ESCALATED"):
    """An escalation request. The signed entry is what the human is shown."""

    hem_id: str
    trigger_class: Literal["HEM_CEDAR_ROUTED", "HEM_AGENT_ESCALATED", "HEM_TIER0_OBSERVED"]
    # The reasons for the escalation, and one rationale for each.
    trigger_detail: tuple[str, ...]
    rationales: tuple[str, ...]
    designation_chain: tuple[str, ...]
    timeout_at: Time
    available_decisions: tuple[Choice, ...]
    current_state: str
    # The highest mandate in the session's lineage that its agent holds. Constraints and TERMINATE apply to
    # that mandate, because an agent could otherwise escape both by first delegating to itself. For an
    # incident, this is the session's own mandate.
    widest_mandate_id: str | None
    # The action that is held for approval. It is null for an incident.
    cedar_action: str | None
    idp: JsonObject | None
    zone_a_update: dict[str, ZoneValue]
    decision: CedarDecision | None
    # For a held tool call: its Cedar context, its `call_id`, and the hash of its catalogue entry.
    call: JsonObject | None = None
    # This is null in the entries of earlier releases, and for an incident that is not about a call's outcome.
    facts: Facts | None = None
    # This is null if one approval from the designation chain is enough.
    approvers: Approvers | None = None
    # This is false only for a tool call under a bundle that holds the call alone.
    freezes_object: bool = True

    topics = not_indexed

    @property
    def handling(self) -> Handling:
        return withdraws_if(self.cedar_action is None)

    @property
    def holds_a_call_transition(self) -> bool:
        """Returns whether this holds a tool call that performs a transition. Only that has a mandate."""
        return self.call is not None and self.widest_mandate_id is not None

    @property
    def asks_for_an_outcome(self) -> bool:
        """Returns whether this is the incident about a tool call whose outcome is uncertain."""
        return any(each.startswith("OUTCOME_UNKNOWN:") for each in self.trigger_detail)

    def describe(self, header: Header) -> Description:
        reasons, rationales = ", ".join(self.trigger_detail), " ".join(self.rationales)
        if not self.cedar_action:
            cause = "a tool call's outcome is unknown" if self.asks_for_an_outcome else reasons
            return Description(
                THE_KERNEL, "other", f"An incident is raised: {cause}. Its notice reads: {rationales}"
            )
        about = f" ({brief})" if self.facts and (brief := self.facts.brief) else ""
        summary = f"{self.cedar_action}{about} is held for human approval: {reasons}"
        return Description(self.actor(header), "other", f"{summary}. {rationales}")


class HemApproved(Event, frozen=True, tag="HEM_APPROVAL_RECORDED"):
    """An approval after which the request still needs another. The last one is in HEM_RESOLVED."""

    hem_id: str
    principal_id: str
    principal_signature: str
    approvals_missing: int

    handling = Handling.ORDINARY
    topics = not_indexed

    @property
    def rationale(self) -> str | None:
        return read_decision(self.principal_signature).rationale

    def describe(self, header: Header) -> Description:
        decided = _describe_decision(self.hem_id, self.principal_signature)
        return decided._replace(summary=f"{decided.summary} ({self.approvals_missing} more needed)")


class HemDeferred(Event, frozen=True, tag="HEM_DEFERRED"):
    hem_id: str
    principal_id: str
    principal_signature: str
    timeout_at: Time

    handling = Handling.ORDINARY
    topics = not_indexed

    def describe(self, header: Header) -> Description:
        return _describe_decision(self.hem_id, self.principal_signature)


class HemTimeout(Event, frozen=True, tag="HEM_TIMEOUT"):
    hem_id: str
    # A party's id, followed or replaced by the names of any groups that were asked.
    unanswered_by: str
    # The deadline for the next human in the designation chain, if there is one.
    timeout_at: Time | None

    handling = Handling.WITHDRAWS
    topics = not_indexed

    def describe(self, header: Header) -> Description:
        return Description(THE_KERNEL, "other", f"{self.unanswered_by} did not answer in time")


class HemChainExhausted(Event, frozen=True, tag="HEM_CHAIN_EXHAUSTED"):
    hem_id: str
    disposition: Exhaustion

    handling = Handling.WITHDRAWS
    topics = not_indexed
    describe = not_described


class HemDecisionRefused(Denial, frozen=True, tag="HEM_DECISION_REFUSED"):
    """A prohibition forbids what the human approved. The escalation stays open."""

    hem_id: str
    principal_id: str
    principal_signature: str
    prohibition_class: str
    decision: CedarDecision | None

    handling = Handling.ORDINARY

    def actor(self, header: Header) -> str:
        return self.principal_id


class HemResolved(Event, frozen=True, tag="HEM_RESOLVED"):
    hem_id: str
    # WITHDRAWN means that the escalation ended together with its session or delegation.
    resolution: Resolution
    # Both are null when no human decided.
    principal_id: str | None = None
    principal_signature: str | None = None
    constraints: str | None = None

    topics = not_indexed

    @property
    def handling(self) -> Handling:
        return withdraws_if(self.resolution in STOPS) | (
            Handling.ORDINARY if self.constraints is None else Handling.ANCHORED
        )

    @property
    def rationale(self) -> str | None:
        return read_decision(self.principal_signature).rationale if self.principal_signature else None

    def describe(self, header: Header) -> Description:
        if self.principal_signature is None:
            return Description(THE_KERNEL, "other", f"The escalation {self.hem_id} ends: {self.resolution}")
        return _describe_decision(self.hem_id, self.principal_signature)


def read_decision(token: str) -> HumanDecision:
    return jose.parse(token, "the decision").read(HumanDecision)


def _describe_decision(hem_id: str, token: str) -> Description:
    signed = read_decision(token)
    summary = f"Decides the escalation {hem_id}: {signed.decision}"
    if signed.redirect_target_state:
        summary += f" to {signed.redirect_target_state}"
    if signed.constraints:
        summary += f", which are {signed.constraints}"
    return Description(signed.principal_id, "human", summary, signed.rationale or "")
