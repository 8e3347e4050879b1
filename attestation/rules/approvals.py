"""Who may decide an escalation and until when, and what an approval covers (HEM §12)."""

from collections.abc import Collection, Iterable
from datetime import datetime, timedelta

from attestation.errors import Denied
from attestation.records import events
from attestation.records.governance.human_decision import APPROVALS, Choice, HumanDecision
from attestation.records.governance.so_type import SoType
from attestation.rules.deny_codes import DenyCode
from attestation.rules.views import ObjectView, StateView

# The limit exists because each escalation takes a human's time (HEM §18.1).
MAX_OWN_ESCALATIONS = 10
# The first revision of the rules in which an unused approval of a tool call can become void.
VOIDING_REVISION = 3


def check_rate(own_escalations: int) -> None:
    """Checks that an agent which has asked for a human this often may ask again. Raises `Denied`."""
    if own_escalations >= MAX_OWN_ESCALATIONS:
        raise Denied(
            DenyCode.HEM_RATE_LIMITED,
            f"an agent may request a human decision at most {MAX_OWN_ESCALATIONS} times under a root mandate",
        )


def deciders(request: events.HemEscalated, chain_index: int) -> tuple[str, ...]:
    """Returns the humans who have been asked so far. Each of them keeps the right to decide."""
    return request.designation_chain[: chain_index + 1]


def deadline(declaration: SoType, now: datetime) -> datetime:
    """Returns the deadline of a human who is asked now."""
    return now + declaration.escalation.time_budget


def next_deadline(
    declaration: SoType, request: events.HemEscalated, chain_index: int, now: datetime
) -> datetime | None:
    """Returns the deadline after the human at `chain_index` has timed out, or None if nobody is left."""
    has_next = waits_for_chain(request) and chain_index + 1 < len(request.designation_chain)
    return deadline(declaration, now) if has_next else None


def waits_for_chain(request: events.HemEscalated) -> bool:
    """Returns False if only groups are asked. Their members are all asked at once, and share one deadline."""
    return request.approvers is None or request.approvers.designation_chain


def asked_last(request: events.HemEscalated, chain_index: int) -> str:
    """Returns those whose deadline is running, for the entry of their timeout."""
    groups = [f"the group {each.group}" for each in request.approvers.quorums] if request.approvers else []
    return " and ".join([request.designation_chain[chain_index]] * waits_for_chain(request) + groups)


def deferred(timeout_at: datetime | None, decision: HumanDecision, now: datetime) -> datetime:
    """Returns the deadline after a human's DEFER."""
    return (timeout_at or now) + timedelta(seconds=decision.defer_seconds or 0)


def is_overdue(timeout_at: datetime | None, now: datetime) -> bool:
    """Returns whether the timeout must be recorded before anyone can decide."""
    return timeout_at is not None and timeout_at <= now


def open_choices(request: events.HemEscalated, timeout_at: datetime | None) -> tuple[Choice, ...]:
    """
    Returns the decisions that a human can still make.

    `timeout_at` is None once everyone in the chain has timed out. Nothing can then be deferred, and a held
    request can no longer be approved.
    """
    if timeout_at is not None:
        return request.available_decisions
    lapsed = ("DEFER",) if request.cedar_action is None else ("DEFER", *APPROVALS)
    return tuple(choice for choice in request.available_decisions if choice not in lapsed)


def check_unchanged(revision_when_held: int | None, target: ObjectView) -> None:
    """Checks that the object is as it was when the human was asked. Raises `Denied`."""
    if target.revision != revision_when_held:
        raise Denied(DenyCode.HEM_CONTEXT_CHANGED, "the object has changed since the request")


def check_signers(state: StateView, humans: Iterable[str], approved_at_index: int) -> None:
    """Checks that nobody who approved a call has since been revoked or lost its keys. Raises `Denied`."""
    for human in humans if state.rules_revision >= VOIDING_REVISION else ():
        events_since = state.party_revocations.get(human), state.keyring.since_operator(human)[0]
        is_void = state.sign_ins.voided.get(human, -1) > approved_at_index
        if is_void or any(each and each.log_index > approved_at_index for each in events_since):
            raise Denied(
                DenyCode.HEM_CONTEXT_CHANGED, "an approver has since been revoked, or has lost its keys"
            )


def check_covers(shown: Collection[str], escalation_reasons: Collection[str]) -> None:
    """Checks that the human was shown each reason why the request now needs approval. Raises `Denied`."""
    if not set(escalation_reasons) <= set(shown):
        raise Denied(DenyCode.HEM_CONTEXT_CHANGED, "the policy now requires approval for another reason")
