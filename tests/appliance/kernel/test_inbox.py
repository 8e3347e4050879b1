"""Tests the paged inbox, and the description of one escalation."""

import random
from collections import Counter
from datetime import timedelta

import grpc
import pytest

from appliance.client import mandate_id
from appliance.kernel.core import queues
from appliance.kernel.escalation import inbox
from appliance.kernel.objects import objects
from appliance.wire import escalation_pb2 as wire
from attestation.errors import FailedPrecondition, Malformed, NotFound, Unavailable
from tests.support.bank import AMEND, LARGE, Bank
from tests.support.escalations import ASK
from tests.support.outcomes import denied, held
from tests.support.rig import CANCEL, CHECK, REQUEST
from tests.support.snapshots import check_paging

pytestmark = pytest.mark.in_memory
HIDING = """@id("hide") forbid (principal == Human::"treasurer-1", action == Action::"soos:object:read",
resource) {};"""


@pytest.fixture
def bank(own_rig):
    return Bank(own_rig, treasurers=2)


def listed(client, **request):
    return client._connection.call(wire.ListInboxRequest(**request))


def references(client, **request):
    return [each.reference for each in listed(client, **request).escalations]


def described(client, hem_id):
    return client._connection.call(wire.GetEscalationRequest(hem_id=hem_id))


def test_a_queue_stays_sorted_through_splits_and_removals(monkeypatch):
    monkeypatch.setattr(queues, "MAX_CHUNK", 4)
    draw, queue, expected = random.Random(1), queues.Queue(), []  # noqa: S311 (a repeatable order)
    for number in range(400):
        if expected and draw.random() < (0.3 if number < 200 else 0.8):
            gone = expected.pop(draw.randrange(len(expected)))
            queue = queue.minus(gone)
        else:
            expected = sorted([*expected, rank := (float(draw.randrange(20)), number)])
            queue = queue.plus(queues.Waiting(rank, ""))
        start = draw.choice([*expected, (9.5, 0)])
        assert (queue.length, [row.rank for row in queue.after(None)]) == (len(expected), expected)
        assert [row.rank for row in queue.after(start)] == [each for each in expected if each > start]


def test_the_inbox_is_in_order_of_deadlines_and_has_pages_and_a_count(bank):
    ids, human = [bank.hold()[1] for _ in range(5)], bank.human(1)
    human.escalations.defer(ids[0], timedelta(hours=1))
    human.escalations.reject(ids[2])
    first = listed(human, page_size=3, hem_ids=[ids[1], ids[2], "unknown"])
    assert [each.reference for each in first.escalations] == ["PAY-0002", "PAY-0004", "PAY-0005"]
    assert (first.total, first.total_is_minimum) == (4, False)
    assert [(each.reference, each.resolution) for each in first.others] == [("PAY-0003", "REJECT")]
    last = listed(human, page_size=3, page_token=first.next_page_token)
    assert ([each.reference for each in last.escalations], last.next_page_token) == (["PAY-0001"], "")
    for bad in {"page_token": "nan-1"}, {"page_size": 101}, {"search": "a" * 201}, {"hem_ids": ["a"] * 101}:
        with pytest.raises(Malformed):
            listed(human, **bad)


def test_a_timeout_reaches_the_designee_and_an_overdue_request_comes_first(own_rig, skip_ahead, tmp_path):
    rig, deputy = own_rig, own_rig.newcomer()
    late = held(rig.engage(rig.booking(designees=[deputy.party_id]))[2], CHECK, **ASK)
    assert listed(deputy).total == 0
    for _ in "principal", "deputy":
        skip_ahead(hours=4.5)
        rig.run_timers()
        assert [each.hem_id for each in listed(deputy).escalations] == [late]
    recent = held(rig.engage()[2], CHECK, **ASK)
    first = listed(rig.principal, page_size=1)
    second = listed(rig.principal, page_token=first.next_page_token)
    assert [each.hem_id for each in (*first.escalations, *second.escalations)] == [late, recent]
    assert [each.detail for each in described(deputy, late).steps] == ["principal", deputy.party_id]
    assert "APPROVE" not in described(deputy, late).useful_decisions
    check_paging(rig.log, (), tmp_path / "snapshot.db", rig.log.durable_size // 4)


def test_a_search_finds_a_reference_an_amount_an_agent_or_an_action(bank):
    bank.hold(1_250_000)
    bank.hold(3_876_543, delegated=True)
    for search, found in {
        "pay-0002": ["PAY-0002"],
        "12,500": ["PAY-0001"],
        "eur 38765.43": ["PAY-0002"],
        "sub-agent": ["PAY-0002"],
        "payment:send": ["PAY-0001", "PAY-0002"],
        "12500 sub-agent": [],
        "1250": [],
        " ": ["PAY-0001", "PAY-0002"],
    }.items():
        assert references(bank.human(1), search=search) == found
        assert listed(bank.human(1), search=search).total == len(found)


def test_a_request_is_counted_once_and_only_for_those_whom_it_asks(bank):
    _, hem_id = bank.hold()
    bank.hire("clerk")
    bank.rig.operator.groups.add("treasury", "principal")
    bank.rig.operator.groups.remove("treasury", "treasurer-2")
    assert [listed(bank.human(name)).total for name in ("principal", 1, 2, "clerk")] == [1, 1, 0, 0]
    assert not listed(bank.human("clerk"), hem_ids=[hem_id]).others
    bank.human(1).escalations.reject(hem_id)
    for name in 2, "clerk":
        with pytest.raises(NotFound):
            described(bank.human(name), hem_id)
    state = bank.rig.log.state
    assert [*state.queues, *state.audiences, *state.word_queues, *state.waiting_words] == []


@pytest.mark.parametrize(
    ("condition", "seen"), [("", []), ('when { context.zone_a.country == "FR" }', ["PAY-0004"])]
)
def test_what_the_policy_hides_is_neither_listed_nor_counted_nor_found(bank, monkeypatch, condition, seen):
    monkeypatch.setattr(inbox, "MAX_CHECKS", 2)
    ids = [bank.hold(country=each)[1] for each in ("FR", "FR", "FR", "DE")]
    bank.load(HIDING.format(condition))
    reply = listed(bank.human(1), hem_ids=ids)
    assert [each.reference for each in (*reply.escalations, *reply.others)] == seen
    assert (reply.total, reply.total_is_minimum) == (len(seen), False)
    assert listed(bank.human(1), search="PAY-0001").total == 0
    with pytest.raises(NotFound):
        described(bank.human(1), ids[0])
    short = listed(bank.human(2), page_size=1)
    assert (short.total, short.total_is_minimum) == ((2, True) if condition else (4, False))


def test_the_work_of_a_page_or_a_search_does_not_grow_with_the_inbox(bank, monkeypatch):
    work, table, allows = Counter(), bank.rig.log.state.escalations, objects.policy_allows_read
    find = table._find
    monkeypatch.setattr(table, "_find", lambda key: work.update(["rows"]) or find(key))
    monkeypatch.setattr(objects, "policy_allows_read", lambda *a: work.update(["queries"]) or allows(*a))

    def work_with_more(number):
        for _ in range(number):
            bank.hold()
        work.clear()
        assert len(references(bank.human(1), page_size=3) + references(bank.human(1), search="0002")) == 4
        return dict(work)

    assert work_with_more(5) == work_with_more(20) == {"rows": 10, "queries": 6}


def test_a_search_reads_only_its_matches_and_follows_a_new_deadline(bank, monkeypatch):
    read, after = [], queues.Queue.after
    monkeypatch.setattr(inbox, "MAX_COUNTED", 4)
    monkeypatch.setattr(queues.Queue, "after", lambda *a: (read.append(row) or row for row in after(*a)))

    def search_with_more(number):
        for _ in range(number):
            bank.hold()
        read.clear()
        texts = "pay-0002", "eur", "eur payment", "eur nothing"
        replies = [listed(bank.human(1), search=each, page_size=2) for each in texts]
        return len(read), [(each.total, each.total_is_minimum) for each in replies]

    few, many = search_with_more(5), search_with_more(10)
    assert many == (few[0], [(1, False), (15, False), (3, True), (0, False)])
    bank.human(1).escalations.defer(listed(bank.human(1)).escalations[0].hem_id, timedelta(hours=1))
    assert references(bank.human(1), search="eur payment")[::14] == ["PAY-0002", "PAY-0001"]


def test_no_turn_on_the_writer_asks_the_policy_about_a_whole_page(bank, monkeypatch):
    ids = [bank.hold(country="DE")[1] for _ in range(12)]
    bank.load(HIDING.format('when { context.zone_a.country == "FR" }'))
    turns, allows = [], objects.policy_allows_read
    monkeypatch.setattr(objects, "policy_allows_read", lambda *a: turns.append(a[0]) or allows(*a))
    assert len(references(bank.human(1), hem_ids=ids)) == 12
    assert max(Counter(map(id, turns)).values()) == 5


def test_an_ended_request_says_who_decided_what(bank):
    _, hem_id = bank.hold()
    bank.human(2).escalations.defer(hem_id, timedelta(hours=1), rationale="Asking")
    for treasurer in 1, 2:
        bank.human(treasurer).escalations.get(hem_id)
        bank.human(treasurer).escalations.approve(hem_id)
    reply = described(bank.human(1), hem_id)
    assert [(each.party_id, each.decision, each.detail, each.rationale) for each in reply.steps] == [
        ("treasurer-2", "DEFER", "3600", "Asking"),
        ("treasurer-1", "APPROVE", "", ""),
        ("treasurer-2", "APPROVE", "", ""),
    ]
    assert (reply.summary.resolution, reply.permit.new_state) == ("APPROVE", "SENT")
    assert (reply.summary.amounts[0].text, list(reply.useful_decisions)) == ("EUR 10,000.01", [])
    with pytest.raises(FailedPrecondition, match="has ended: APPROVE by treasurer-2"):
        bank.human(1).escalations.get(hem_id)


@pytest.mark.parametrize(
    ("code", "end"),
    [
        ("AGENT_PAUSED", lambda bank, _: bank.rig.principal.pauses.pause("agent", "Stop")),
        ("KERNEL_PAUSED", lambda bank, _: bank.rig.operator.pauses.pause_all("Stop")),
        ("MANDATE_REVOKED", lambda bank, _: bank.rig.operator.revoke_party("agent", "Gone")),
        ("MANDATE_REVOKED", lambda bank, jti: bank.rig.principal.revoke_mandate(jti, "Stop")),
    ],
)
def test_a_request_whose_authority_has_ended_offers_no_approval(bank, code, end):
    _, hem_id = bank.hold()
    before = described(bank.human(1), hem_id)
    assert (before.summary.HasField("obstacle"), "APPROVE" in before.useful_decisions) == (False, True)
    end(bank, bank.shown(1, hem_id).mandate_id)
    after = described(bank.human(1), hem_id)
    assert after.summary.obstacle.code == code
    assert {"APPROVE", "REJECT"} & set(after.useful_decisions) == {"REJECT"}


def test_an_expired_mandate_is_an_obstacle(bank, skip_ahead):
    bank.instruction = bank.instruct(days=1)
    _, hem_id = bank.hold()
    skip_ahead(days=2)
    assert described(bank.human(1), hem_id).summary.obstacle.code == "MJWT_EXPIRED"


def test_a_redirect_offers_only_the_states_that_the_agent_can_reach(own_rig):
    _, _, session = own_rig.engage(cedar_actions=[CHECK, REQUEST, CANCEL])
    session.transition(CHECK)
    assert described(own_rig.principal, held(session, REQUEST, **ASK)).redirect_states == ["CANCELLED"]
    _, _, session = own_rig.engage(cedar_actions=[CHECK])
    reply = described(own_rig.principal, held(session, CHECK, **ASK))
    assert (reply.redirect_states, "REDIRECT" in reply.useful_decisions) == ([], False)


def test_an_incident_names_its_object_its_agent_and_its_session(bank):
    created = bank.create(LARGE)
    session = bank.rig.agent.open_session(created.mandate)
    [hem_id] = bank.rig.principal.revoke_mandate(mandate_id(created.mandate), "Stop").hem_ids
    about = described(bank.rig.principal, hem_id).summary
    assert (about.kind, about.action, about.reference) == ("INCIDENT", "MANDATE_REVOKED", "PAY-0001")
    assert (about.agent, about.session_id) == ("agent", session.session_id)
    assert references(bank.rig.principal, search="incident") == ["PAY-0001"]


def test_a_tier_0a_incident_names_the_session_of_the_attempt(bank):
    bank.load(action_labels={AMEND: ["MANIPULATION"]})
    session = bank.open()
    with denied("CONSTITUTIONAL_VIOLATION"):
        session.transition(AMEND)
    [found] = listed(bank.rig.principal, search="tier0").escalations
    about = described(bank.rig.principal, found.hem_id).summary
    assert (about.agent, about.session_id) == ("agent", session.session_id)


def test_the_client_reads_one_escalation_from_a_kernel_that_can_only_list_them(bank, monkeypatch):
    class Unimplemented(grpc.RpcError):
        def code(self):
            return grpc.StatusCode.UNIMPLEMENTED

    def call(_):
        raise Unavailable("Method not found") from Unimplemented()

    (_, hem_id), human = bank.hold(), bank.human(1)
    monkeypatch.setattr(human._connection, "call", call)
    assert human.escalations.get(hem_id).facts["reference"] == "PAY-0001"
    with pytest.raises(NotFound):
        human.escalations.get("unknown")


def test_a_held_call_has_its_cost_and_an_expired_delegation_is_an_obstacle(own_tools, skip_ahead):
    hem_id, human = own_tools.hire(lifetime=timedelta(hours=1)).held(600).hem_id, own_tools.rig.principal
    about = described(human, hem_id).summary
    assert (about.cost, about.amounts[0].text, about.HasField("obstacle")) == ("USD 6.00", "USD 6.00", False)
    skip_ahead(hours=2)
    assert described(human, hem_id).summary.obstacle.code == "APS_TIME"
