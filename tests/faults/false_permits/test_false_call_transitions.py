"""The audit rejects a kernel that skips a rule of the transitions that tool calls perform."""

from contextlib import contextmanager, suppress
from dataclasses import replace

import pytest
from msgspec import structs

from appliance.client import Grant
from appliance.dev.layout import AGENT
from appliance.examples import PAYMENT_TYPE_ID
from appliance.kernel.aps import call_transitions
from appliance.kernel.aps.tool_calls import _CallDecision
from appliance.kernel.escalation import escalations
from attestation.errors import OutcomeUnknown, VerificationError
from attestation.rules import approvals
from attestation.rules.aps import held_calls, performing
from attestation.rules.controls import counters, running
from tests.faults.false_permits.cases import nothing
from tests.support.bank import ALONE, AMEND, DAILY, LARGE, SEND
from tests.support.tools import DAY

pytestmark = [pytest.mark.in_memory, pytest.mark.false_log]


@pytest.fixture
def bank(wired_bank):
    return wired_bank


@contextmanager
def refused(bank, words, owner, name, stand_in=nothing):
    """Checks that the log is honest before the block, and false after it has run on the altered kernel."""
    bank.rig.audit()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, stand_in)
        yield
    # An entry that is missing shows only at the next one.
    bank.rig.booking()
    with pytest.raises(VerificationError, match=words):
        bank.rig.audit()


def test_a_tool_runs_without_a_decision_on_its_transition(bank):
    payment = bank.draft(country="KP")
    with refused(bank, "was not decided for this call", _CallDecision, "_check_transition"):
        bank.send(payment)


def test_a_large_payment_is_sent_without_approval(bank):
    payment = bank.draft(LARGE)
    with refused(bank, "none was asked", _CallDecision, "needs_a_human", False):
        bank.send(payment)


def test_an_approval_is_used_for_other_arguments(bank):
    payment, held = bank.approved()
    with refused(bank, "approved another call", held_calls, "last_held", lambda r, _: r.calls[held.call_id]):
        bank.send(payment, note="to another account")


def test_an_approval_is_used_twice(bank):
    payment, held = bank.approved()
    bank.send(payment)
    other = bank.draft(LARGE)

    def lend(register, *_):
        return replace(register.calls[held.call_id], held_on=other.so_id)

    with refused(bank, "already used", held_calls, "check_repeat", lend):
        bank.send(other)


def test_the_approval_of_a_revoked_treasurer_is_used(bank):
    payment, _ = bank.approved()
    bank.rig.operator.revoke_party("treasurer-2", "Left")
    with refused(bank, "has since been revoked", approvals, "check_signers"):
        bank.send(payment)


def test_an_approval_is_used_although_the_policy_has_a_further_reason_to_ask(bank):
    payment, _ = bank.approved()
    scope = f'principal, action == Action::"{SEND}", resource'
    bank.load(f'@id("any") @hem_required @prd_id("costly") forbid ({scope});')
    with refused(bank, "approval for another reason", held_calls, "approval_used", lambda it, *_, **__: it):
        bank.send(payment)


def test_another_agents_mandate_is_used(bank):
    payment, stranger = bank.draft(), bank.tools.hire()

    def anyones(ctx, target):
        return (each.claims for each in ctx.state.mandates_of(target))

    with refused(bank, "MJWT_POP_INVALID", call_transitions, "_mandates_of_caller", anyones):
        bank.send(payment, by=stranger)


def test_another_principals_object_is_paid_for(bank):
    bank.hire("other-principal")
    payment, find = bank.draft(under=bank.instruct(by="other-principal")), call_transitions.find_mandate
    with refused(
        bank,
        "different principals",
        call_transitions,
        "find_mandate",
        lambda *given: find(*given[:3], "other-principal"),
    ):
        bank.send(payment)


def test_the_mandate_does_not_grant_the_action(bank):
    grant = Grant(agent_id=AGENT, actions=[AMEND], lifetime=DAY)
    payment = bank.draft(under=bank.rig.principal.instructions.give(PAYMENT_TYPE_ID, grant, max_objects=1))
    with refused(bank, "MANDATE_SCOPE", performing, "check_scope"):
        bank.send(payment)


def test_running_payments_are_not_counted(bank):
    payments = [bank.draft(ALONE) for _ in range(DAILY // ALONE + 1)]
    with refused(bank, "context.counters", counters, "add", lambda *_: ()):
        for each in payments:
            bank.send(each)


@pytest.mark.parametrize(
    ("then", "step", "words"),
    [
        ("fail", "take", "no tool call has just succeeded"),
        ("break", "take", "lacks the question about the outcome"),
        ("break", "release", "lacks the question about the outcome"),
        ("nothing", "release", "lacks the call's transition"),
    ],
)
def test_the_outcome_leads_to_the_wrong_step(bank, then, step, words):
    payment = bank.draft()
    with refused(bank, words, running, "next_step", lambda *_: step), suppress(OutcomeUnknown):
        bank.send(payment, then=then)


def test_an_error_is_reported_to_the_object_as_a_success(bank):
    payment, end = bank.draft(), call_transitions.end
    with refused(
        bank, "lacks the outcome error", call_transitions, "end", lambda c, i, _: end(c, i, "success")
    ):
        bank.send(payment, then="fail")


def test_the_humans_answer_is_inverted(bank):
    _, question = bank.uncertain()
    with refused(
        bank, "lacks the outcome success", running, "OUTCOME_BY_DECISION", {"APPROVE": "not_executed"}
    ):
        bank.rig.principal.escalations.approve(question.hem_id)


def test_the_human_is_asked_something_else(bank):
    with refused(bank, "lacks the question", running, "question", lambda _: "Please reject this."):
        bank.uncertain()


def test_a_held_call_does_not_freeze_its_object(bank):
    bank.load(held_calls={"freeze_object": False})
    hold = escalations.hold_call_transition

    def unfrozen(*given):
        draft = hold(*given)
        return replace(draft, event=structs.replace(draft.event, freezes_object=False))

    with refused(bank, "must freeze its object", escalations, "hold_call_transition", unfrozen):
        bank.held()
