"""The rows that the entries of each decision are joined into."""

from contextlib import suppress

import pytest

from appliance.dev.layout import AGENT, PUBLISHERS, SUB_AGENT
from attestation.audit.view.decisions import DecisionView
from attestation.audit.view.filters import Filter
from attestation.audit.view.rows import one_per_request
from attestation.encoding.keys import fingerprint
from attestation.errors import Denied
from tests.support.bank import CORRECT, LARGE, SEND, Bank
from tests.support.tools import CATALOGUE

pytestmark = pytest.mark.in_memory


def rows_of(rig, **filters):
    view, log = DecisionView(), rig.log
    rows = [row for index in range(log.durable_size) for row in view.note(log.entry(index))]
    rows = sorted(map(view.renamed, [*rows, *view.unfinished()]), key=lambda row: row.log_index)
    assert len({row.log_index for row in rows}) == len(rows)
    return list(filter(Filter(**filters).matches, rows))


def test_a_permit_has_its_reference_amount_authority_and_approvers(own_rig):
    bank = Bank(own_rig)
    _, hem_id = bank.hold(delegated=True)
    for treasurer in 1, 2:
        bank.approve(treasurer, hem_id)
    created, held, permit = rows_of(own_rig, objects=["PAY-0001"])
    assert [(each.kind, each.outcome) for each in (created, held)] == [
        ("creation", "permit"),
        ("transition", "held"),
    ]
    assert (permit.agent, permit.delegated_by, permit.principal) == (SUB_AGENT, (AGENT,), "principal")
    assert (permit.amounts, permit.state, permit.new_state) == (["EUR 10,000.01"], "DRAFT", "SENT")
    assert [(each.human, each.groups) for each in permit.approvals] == [
        (f"treasurer-{number}", ("treasury",)) for number in (1, 2)
    ]
    assert (len(permit.authority), permit.authority[0], permit.missing) == (3, *created.authority, ())


def test_an_approval_that_became_void_is_not_listed(own_rig):
    bank = Bank(own_rig)
    _, hem_id = bank.hold()
    bank.approve(1, hem_id)
    own_rig.operator.groups.remove("treasury", "treasurer-1")
    for treasurer in 2, 3:
        bank.approve(treasurer, hem_id)
    [permit] = rows_of(own_rig, actions=[SEND], outcomes=["permit"])
    assert permit.approvers == ["treasurer-2", "treasurer-3"]


def test_a_refusal_and_a_humans_own_transition_name_the_human(own_rig):
    bank = Bank(own_rig)
    session, hem_id = bank.hold()
    bank.shown(1, hem_id)
    bank.human(1).escalations.reject(hem_id)
    own_rig.principal.administer(session.so_id, CORRECT, zone_a={"amount": 5})
    *_, refused, corrected = rows_of(own_rig, objects=[session.so_id])
    assert (refused.deny_code, refused.agent, refused.human) == ("HEM_REJECTED", AGENT, "treasurer-1")
    assert (corrected.agent, corrected.human, corrected.values["amount"]) == (None, "principal", 5)


def test_a_call_is_paired_with_its_outcome_and_a_passport_does_not_pass_for_a_party(own_tools):
    agent = own_tools.hire()
    agent.call("pay", amount=7, then="fail")
    with suppress(Denied):
        agent.call("pay", amount=1, payee="rival")
    own_tools.rig.principal.escalations.reject(agent.held().hem_id, rationale="Too much")
    rows = rows_of(own_tools.rig, agents=["tester"], actions=["pay"])
    assert [(each.outcome, each.result, each.deny_code) for each in rows] == [
        ("permit", "error", None),
        ("deny", None, "POLICY_DENY"),
        ("held", None, None),
        ("deny", None, "HEM_REJECTED"),
    ]
    assert {each.agent for each in rows} == {f"tester (passport …{agent.did[-8:]})"}
    assert rows_of(own_tools.rig, rested_on=[CATALOGUE["pay"]["definition_sha256"]]) == rows
    assert rows_of(own_tools.rig, fields=[("payee", "rival")]) == rows[1:2]


def test_a_call_that_performs_a_transition_is_one_agents_under_its_party_id(wired_bank):
    payment, _ = wired_bank.approved()
    wired_bank.send(payment)
    unknown, question = wired_bank.uncertain()
    [waiting] = rows_of(wired_bank.rig, objects=[unknown.so_id], actions=[SEND])
    wired_bank.rig.principal.escalations.approve(question.hem_id)
    rows = rows_of(wired_bank.rig, agents=[AGENT], tools=["send"], outcomes=["permit"])
    assert [(each.kind, each.result, each.result_reported_by, len(each.approvers)) for each in rows] == [
        ("transition", "success", None, 2),
        ("tool_call", "success", None, 2),
        ("transition", "success", "principal", 0),
        ("tool_call", "unknown", None, 0),
    ]
    assert (waiting.result, rows[0].values["amount"]) == ("unknown", LARGE)


def test_the_two_rows_of_a_call_are_one_request_whatever_its_outcome(wired_bank):
    wired_bank.send(wired_bank.draft())
    with suppress(Denied):
        wired_bank.send(wired_bank.draft(), amount=1)
    _, held = wired_bank.held()
    wired_bank.shown(1, held.hem_id)
    wired_bank.human(1).escalations.reject(held.hem_id)
    rows = rows_of(wired_bank.rig, tools=["send"])
    joined = list(one_per_request(rows))
    assert [(each.action, each.outcome) for each in joined] == [
        (SEND, outcome) for outcome in ("permit", "deny", "held", "deny")
    ]
    assert [each.log_index for each in joined] == [each.log_index for each in rows if each.part_of is None]
    assert (joined[0].spend.amount, joined[2].reason) == ("100", "It is a large payment")


def test_rested_on_finds_what_depended_on_a_key_a_mandate_an_instruction_or_a_policy(own_rig):
    bank = Bank(own_rig)
    bank.pay()
    _, hem_id = bank.hold(delegated=True)
    for treasurer in 1, 2:
        bank.approve(treasurer, hem_id)
    small, large = rows_of(own_rig, actions=[SEND], outcomes=["permit"])

    def resting_on(name):
        return rows_of(own_rig, actions=[SEND], outcomes=["permit"], rested_on=[name])

    keys = {name: own_rig.key(name) for name in ("principal", AGENT, SUB_AGENT, PUBLISHERS[0])} | bank.keys
    assert {name: resting_on(fingerprint(key.public_key())) for name, key in keys.items()} == {
        **{name: [small, large] for name in ("principal", AGENT, PUBLISHERS[0])},
        **{name: [large] for name in (SUB_AGENT, "treasurer-1", "treasurer-2")},
        "treasurer-3": [],
    }
    [root] = [
        jti
        for jti, bound in own_rig.log.state.mandates.items()
        if bound.claims.so_id == large.so_id and bound.claims.sub == AGENT
    ]
    assert resting_on(root) == resting_on("large-payments") == [large]
    assert (
        resting_on(small.authority[0])
        == resting_on(own_rig.log.state.require_policy().hash)
        == [small, large]
    )


def test_rested_on_finds_the_calls_under_a_delegation_and_by_a_passports_key(own_tools):
    first, second = own_tools.hire(), own_tools.hire()
    for agent in first, second:
        agent.call("pay", amount=1)
    for name in first.delegation_id, fingerprint(first.key.public_key()):
        assert [each.agent_id for each in rows_of(own_tools.rig, rested_on=[name])] == [first.did]
    assert rows_of(own_tools.rig, rested_on=["0" * 64]) == []


def test_a_call_that_is_denied_for_its_mandate_is_one_request(wired_bank):
    payment = wired_bank.draft()
    wired_bank.rig.principal.instructions.revoke(wired_bank.instruction, "The year is over")
    with pytest.raises(Denied):
        wired_bank.send(payment)
    mandate, call = rows = rows_of(wired_bank.rig, outcomes=["deny"])
    assert (mandate.call_id, mandate.log_index) == (call.call_id, call.part_of)
    [joined] = one_per_request(rows)
    assert (joined.action, joined.tool, joined.so_id) == (SEND, "send", payment.so_id)
