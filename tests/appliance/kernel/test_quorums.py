"""Tests approval by several people, rejection, and the facts that each of them signs."""

import json

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance import examples
from attestation.errors import Denied, Escalated, FailedPrecondition, Malformed, NotFound
from attestation.records.governance.facts import show_money
from tests.support.bank import AMEND, CORRECT, LARGE, SEND, Bank
from tests.support.escalations import ASK
from tests.support.outcomes import denied, held
from tests.support.rig import CHECK, reasoning
from tests.support.tools import CATALOGUE, POLICY

pytestmark = pytest.mark.in_memory

TWO = {"group": "treasury", "count": 2, "exclude_principal": True}


@pytest.fixture
def bank(own_rig):
    return Bank(own_rig)


def ask_also(bank, quorum, **more):
    """Holds every payment for a second reason, which has this quorum or none."""
    rule = (
        f'@id("also") @hem_required @prd_id("also") forbid (principal, action == Action::"{SEND}", resource);'
    )
    rationales, approvals = {"large-payment": "It is large", "also": "Also"}, {"large-payment": TWO}
    bank.load(rule, rationales=rationales, approvals=approvals | ({"also": quorum} if quorum else {}), **more)


def test_everyone_who_is_eligible_sees_the_request_and_the_second_approval_sends_it(bank):
    bank.hire("clerk")
    session, hem_id = bank.hold()
    assert [bool(bank.shown(name, hem_id)) for name in (1, 2, 3, "principal", "clerk")] == [True] * 4 + [
        False
    ]
    assert bank.approve(1, hem_id) is None
    with pytest.raises(Escalated):
        session.wait(hem_id, timeout=0)
    bank.rig.restart()
    mine, others = bank.shown(1, hem_id), bank.shown(3, hem_id)
    assert (others.approved_by, others.approvals_missing) == (("treasurer-1",), 1)
    assert ("APPROVE" in mine.available_decisions, "APPROVE" in others.available_decisions) == (False, True)
    with pytest.raises(NotFound):
        bank.approve("clerk", hem_id)
    assert bank.approve(3, hem_id).new_state == "SENT"


def test_one_person_cannot_approve_twice_even_with_two_keys(bank):
    _, hem_id = bank.hold()
    bank.human(1).keys.add(tablet := Ed25519PrivateKey.generate(), label="Tablet")
    bank.keys["tablet"] = tablet
    bank.approve(1, hem_id)
    for name in 1, "tablet":
        with pytest.raises(FailedPrecondition, match="treasurer-1 has already approved"):
            bank.approve(name, hem_id)


def test_whoever_gave_the_agent_its_authority_can_be_excluded_and_can_still_reject(bank):
    bank.rig.operator.groups.add("treasury", "principal")
    session, hem_id = bank.hold()
    with pytest.raises(FailedPrecondition, match="not one of those who can approve"):
        bank.approve("principal", hem_id)
    bank.rig.principal.escalations.reject(hem_id)
    with denied("HEM_REJECTED"):
        session.wait(hem_id)
    bank.load(approvals={"large-payment": TWO | {"exclude_principal": False}})
    _, hem_id = bank.hold()
    bank.approve("principal", hem_id)
    assert bank.approve(1, hem_id).new_state == "SENT"


@pytest.mark.parametrize("how", ["removed", "revoked"])
def test_someone_who_has_left_cannot_approve_and_their_earlier_approval_is_void(bank, how):
    operator, (_, hem_id), (_, other) = bank.rig.operator, bank.hold(), bank.hold()
    bank.approve(1, hem_id)
    if how == "removed":
        operator.groups.remove("treasury", "treasurer-1")
        with pytest.raises(NotFound):
            bank.approve(1, other)
    else:
        operator.revoke_party("treasurer-1", "Left")
    assert bank.shown(2, hem_id).approved_by == ()
    assert bank.approve(2, hem_id) is None
    assert bank.approve(3, hem_id).new_state == "SENT"


def test_replacing_someones_keys_voids_their_approval_and_they_can_give_it_again(bank):
    _, hem_id = bank.hold()
    bank.approve(1, hem_id)
    bank.replace_keys("treasurer-1")
    assert bank.approve(2, hem_id) is None
    assert bank.approve(1, hem_id).new_state == "SENT"


def test_approvals_that_a_return_to_the_group_completes_can_be_confirmed(bank):
    groups, (_, hem_id) = bank.rig.operator.groups, bank.hold()
    bank.approve(1, hem_id)
    groups.remove("treasury", "treasurer-1")
    bank.approve(2, hem_id)
    groups.add("treasury", "treasurer-1")
    assert bank.approve(2, hem_id).new_state == "SENT"


def test_a_payment_that_changed_after_the_first_approval_needs_both_again(bank):
    session, hem_id = bank.hold()
    bank.approve(1, hem_id)
    with denied("HEM_PENDING_ACTIVE"):
        session.transition(AMEND, zone_a={"amount": 2 * LARGE})
    bank.rig.principal.administer(session.so_id, CORRECT, zone_a={"payee": "supplier-18"})
    with denied("HEM_CONTEXT_CHANGED"):
        bank.approve(2, hem_id)
    hem_id = held(session, SEND)
    assert bank.approve(2, hem_id) is None
    assert bank.approve(1, hem_id).new_state == "SENT"


def test_one_rejection_ends_the_request_and_the_agent_reads_why(bank):
    session, hem_id = bank.hold()
    bank.approve(1, hem_id)
    bank.human(2).escalations.reject(hem_id, rationale="The invoice is missing")
    with denied("HEM_REJECTED") as caught:
        session.wait(hem_id)
    assert caught.value.rationale == "The invoice is missing"
    with pytest.raises(FailedPrecondition, match="has ended"):
        bank.approve(3, hem_id)
    session.transition(AMEND, zone_a={"amount": 1})


def test_a_person_in_two_groups_fills_only_one_seat_whichever_order_they_sign_in(bank):
    ask_also(bank, {"group": "compliance"}, groups=["treasury", "compliance"])
    bank.rig.operator.groups.add("compliance", "treasurer-1")
    for order in (1, 2, 3), (3, 2, 1):
        _, hem_id = bank.hold()
        assert [bool(bank.approve(name, hem_id)) for name in order] == [False, False, True]


def test_a_reason_without_a_group_needs_the_principal_as_well_but_the_agents_own_does_not(bank):
    hem_id = held(bank.open(LARGE), SEND, **ASK)
    assert [bool(bank.approve(name, hem_id)) for name in (1, 2)] == [False, True]
    ask_also(bank, None)
    _, hem_id = bank.hold()
    assert [bool(bank.approve(name, hem_id)) for name in (1, 2, 3, "principal")] == [False] * 3 + [True]


def test_a_stricter_bundle_voids_the_approvals_of_a_waiting_request(bank):
    _, hem_id = bank.hold()
    bank.approve(1, hem_id)
    bank.load(approvals={"large-payment": TWO | {"count": 3}})
    with denied("HEM_CONTEXT_CHANGED"):
        bank.approve(2, hem_id)


def test_an_edge_can_ask_for_a_group(bank):
    declaration = json.loads(examples.PAYMENT_TYPE) | {"so_type_id": "example/payment/2.0"}
    edge = declaration["state_machine"]["transitions"][0]
    for changes, words in (
        ({"approval": {"group": "board"}}, "requires_hem must be true"),
        ({"requires_hem": True}, "need the group 'board'"),
    ):
        edge |= changes
        with pytest.raises(Malformed, match=words):
            bank.rig.operator.register_type(json.dumps(declaration))
    edge["approval"] = TWO
    _, hem_id = bank.hold(1, under=bank.instruct(bank.rig.operator.register_type(json.dumps(declaration))))
    assert [bool(bank.approve(name, hem_id)) for name in (1, 2)] == [False, True]


def test_a_group_has_one_deadline_after_which_nobody_can_approve(bank, skip_ahead):
    session, hem_id = bank.hold(under=bank.instruct(designees=["treasurer-3"]))
    bank.approve(1, hem_id)
    skip_ahead(hours=25)
    bank.rig.run_timers()
    [timeout] = [each for each in bank.rig.stream(session) if each["event_type"] == "HEM_TIMEOUT"]
    assert (timeout["unanswered_by"], timeout["timeout_at"]) == ("the group treasury", None)
    with pytest.raises(FailedPrecondition, match="must be one of REJECT"):
        bank.approve(2, hem_id)


def test_a_tool_call_runs_only_after_its_last_approval(own_tools):
    bank, display = Bank(own_tools.rig), {"pay": {"reference": "payee", "money": {"amount": "USD"}}}
    rationales = {"costly": "It is much money", "large-payment": "It is large"}
    bank.load(
        booking=POLICY, tools=CATALOGUE, rationales=rationales, approvals={"costly": TWO}, display=display
    )
    call = (agent := own_tools.hire(budget=2000)).held(600)
    facts = bank.shown(1, call.hem_id).facts
    assert (facts["agent"], facts["arguments"][0]["text"]) == (agent.did, "USD 6.00")
    bank.approve(1, call.hem_id)
    with own_tools.shop.reached(0), denied("HEM_PENDING_ACTIVE"):
        agent.call("pay", resume=call.call_id, amount=600)
    bank.approve(2, call.hem_id)
    with own_tools.shop.reached(1):
        agent.call("pay", resume=call.call_id, amount=600)
    call = agent.held(600)
    bank.human(3).escalations.reject(call.hem_id, rationale="Not today")
    with denied("HEM_REJECTED") as caught:
        agent.call("pay", resume=call.call_id, amount=600)
    assert caught.value.reason.endswith("Not today")


def test_an_approved_call_does_not_run_once_the_bundle_asks_for_a_quorum(own_tools):
    call = (agent := own_tools.hire()).held(600)
    own_tools.rig.principal.escalations.approve(call.hem_id)
    own_tools.load(groups=["treasury"], approvals={"costly": TWO})
    with own_tools.shop.reached(0), pytest.raises(Denied, match="requires the approval of other people"):
        agent.call("pay", resume=call.call_id, amount=600)


def test_the_facts_are_the_kernels_whatever_the_agent_claims(bank):
    bank.load(counters={"sent_today": {"actions": [SEND], "sum": "amount", "window": "P1D", "label": "Sent"}})
    bank.pay(250)
    session = bank.open(1_987_654, delegated=True)
    facts = bank.shown(1, held(session, SEND, reasoning(explanation="Routine 50 EUR refund"))).facts
    assert facts.pop("fields")[:2] == [
        {"name": "reference", "label": "Reference", "value": "PAY-0002"},
        {"name": "amount", "label": "Amount", "value": 1_987_654, "text": "EUR 19,876.54"},
    ]
    assert facts == {
        "so_id": session.so_id,
        "type_name": "Payment",
        "reference": "PAY-0002",
        "principal": "principal",
        "agent": "sub-agent",
        "delegated_by": ["agent"],
        "action": SEND,
        "state": "DRAFT",
        "new_state": "SENT",
        "arguments": [],
        "counters": [{"name": "sent_today", "label": "Sent", "value": 1_987_904, "text": "EUR 19,879.04"}],
        "rationales": ["A payment of more than EUR 10,000 needs two people from the treasury."],
    }
    hem_id = held(bank.open(5000), AMEND, zone_a={"amount": 98_765_400}, **ASK)
    amount = bank.shown("principal", hem_id).facts["fields"][1]
    assert (amount["text"], amount["new_text"]) == ("EUR 50.00", "EUR 987,654.00")


def test_a_decision_without_the_hash_counts_only_where_one_approval_is_enough(bank):
    principal, (_, hem_id) = bank.rig.principal.escalations, bank.hold()
    with pytest.raises(FailedPrecondition, match="must sign the hash of its facts"):
        bank.human(1).escalations.approve(hem_id)
    with pytest.raises(FailedPrecondition, match="signed other facts"):
        bank.human(1).escalations.approve(hem_id, facts_sha256="0" * 64)
    bank.human(1).escalations.approve(hem_id, facts_sha256=bank.shown(2, hem_id).facts_sha256)
    assert principal.approve(held(bank.rig.engage()[2], CHECK, **ASK))
    bank.load(approvals={"large-payment": {"group": "treasury"}})
    assert bank.human(3).escalations.approve(bank.hold()[1]).new_state == "SENT"


@pytest.mark.parametrize(
    ("amount", "currency", "text"),
    [
        (5, "EUR", "EUR 0.05"),
        (-123_456, "USD", "USD -1,234.56"),
        (123_456, "JPY", "JPY 123,456"),
        (123_456, "KWD", "KWD 123.456"),
        (2**53 - 1, "EUR", "EUR 90,071,992,547,409.91"),
        (100, "EUR 1.00 and not", "100 minor units of an unknown currency"),
    ],
)
def test_money_is_shown_exactly_in_its_currencys_decimals(amount, currency, text):
    assert show_money(amount, currency) == text


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"approvals": {"large-paymnet": TWO}}, "no policy has @prd_id"),
        ({"groups": []}, "need the group 'treasury'"),
        ({"display": {"example/payment/1": {}}}, "neither a type's id nor a tool"),
        ({"tools": CATALOGUE, "display": {"pay": {"reference": "paye"}}}, "display of pay refers to paye"),
        ({"display": {examples.PAYMENT_TYPE_ID: {"reference": "ref"}}}, "refers to ref"),
        ({"display": {examples.PAYMENT_TYPE_ID: {"money": {"payee": "EUR"}}}}, "payee to be of type integer"),
        ({"display": {examples.PAYMENT_TYPE_ID: {"money": {"amount": "euro"}}}}, "ISO 4217"),
    ],
)
def test_a_misspelling_in_approvals_or_a_display_is_refused(bank, changes, words):
    with pytest.raises(Malformed, match=words):
        bank.load(**changes)
