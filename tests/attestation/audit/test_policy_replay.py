"""What a candidate bundle would have changed among the recorded decisions."""

from dataclasses import replace

import pytest
from msgspec import structs

from appliance.dev.layout import AGENT
from attestation.audit.policy_replay.inputs import NotJudged
from attestation.audit.policy_replay.judging import CandidateEvaluator
from attestation.audit.policy_replay.requests import Request, RequestReader, Verdict
from attestation.encoding import canonical
from attestation.records.events import CallTransitionDecided, HemEscalated
from tests.support import policy_replay
from tests.support.bank import ALONE, AMEND, CANCEL, CORRECT, EXAMPLE, LARGE, SEND, Bank
from tests.support.faults import patched
from tests.support.outcomes import denied, held
from tests.support.policy_replay import entries_of, replayed
from tests.support.tools import CATALOGUE, PAY
from tests.support.wired_bank import OTHER_TOOLS, PERFORMS, sending

pytestmark = pytest.mark.in_memory

THRESHOLD, COUNTER = "amount > 1000000", canonical.to_object(EXAMPLE.counters["sent_today"])


def forbid(condition, action=SEND, principal="principal"):
    return f'@id("new") forbid ({principal}, action == Action::"{action}", resource) when {{ {condition} }};'


def requests_in(rig):
    reader = RequestReader()
    return [each for entry in entries_of(rig) for each in reader.note(entry) if isinstance(each, Request)]


def replayed_without(rig, kind):
    rest = [each for each in entries_of(rig) if not isinstance(each.event, kind)]
    with patched(policy_replay, "entries_of", lambda _: rest):
        return replayed(rig)


@pytest.fixture(scope="module")
def bank(rig):
    """A bank that has permitted, denied, approved and rejected a payment, and has corrected one."""
    bank = Bank(rig)
    bank.pay(ALONE)
    with denied("POLICY_DENY"):
        bank.pay(5, country="KP")
    _, hem_id = bank.hold(LARGE)
    for treasurer in 1, 2:
        bank.approve(treasurer, hem_id)
    session, hem_id = bank.hold(LARGE + 1)
    bank.shown(1, hem_id)
    bank.human(1).escalations.reject(hem_id)
    rig.principal.administer(session.so_id, CORRECT, zone_a={"amount": 5})
    with denied("MANDATE_SCOPE"):
        session.transition(CORRECT)
    return bank


def test_the_bundle_in_force_changes_nothing_and_a_held_request_counts_once(bank):
    found = replayed(bank.rig)
    # Four creations, four payments, the correction and the request that was out of scope.
    assert (found.summary.decisions, found.changes, found.reasons) == (10, [], [])


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        ((THRESHOLD, "amount > 999999"), [("newly_held", "large-payments")]),
        ((THRESHOLD, "amount > 1000001"), [("newly_permitted", "large-payments")]),
        (('"AT", ', '"KP", '), [("newly_permitted", "no-sanctioned-country")]),
        (('"FR", ', ""), [("newly_denied", "no-sanctioned-country")] * 3),
        (("> 5000000", "> 3000000"), [("newly_denied", "daily-limit")]),
        (('Action::"soos:object:create", ', ""), [("newly_denied",)] * 4),
    ],
)
def test_each_change_is_listed_with_the_policy_that_causes_it(bank, edit, expected):
    found = replayed(bank.rig, edit)
    assert (found.kinds, found.reasons) == (expected, [])
    assert getattr(found.summary, expected[0][0]) == len(expected)


def test_a_hold_for_other_approvers_is_a_change(bank):
    found = replayed(bank.rig, approvals={"large-payment": {"group": "treasury", "count": 3}})
    assert found.kinds == [("other_approvers", "large-payments")] * 2
    assert [(each.recorded.approvers.count, each.candidate.approvers.count) for each in found.changes] == [
        (2, 3)
    ] * 2


def test_an_error_in_a_policy_denies(bank):
    found = replayed(bank.rig, more=forbid("context.zone_a.amount * 9223372036854775807 < 0"))
    assert [each.candidate.deny_code for each in found.changes] == ["POLICY_ERROR"] * 3


def test_the_time_comes_from_the_entry_although_no_policy_had_read_it(bank):
    assert len(replayed(bank.rig, more=forbid("context.time.hour >= 0")).changes) == 3
    assert replayed(bank.rig, more=forbid("context.time.hour > 23")).changes == []


@pytest.mark.parametrize(
    ("counters", "name"),
    [
        ({"sent_today": COUNTER, "weekly": {"actions": [SEND], "window": "P7D"}}, "weekly"),
        ({"sent_today": COUNTER | {"per": "agent"}}, "sent_today"),
    ],
)
def test_only_the_requests_whose_policies_read_a_new_or_redefined_counter_are_not_judged(
    bank, counters, name
):
    found = replayed(bank.rig, more=forbid(f"context.counters.{name} > 0"), counters=counters)
    assert (found.changes, len(found.reasons), found.summary.not_judged) == ([], 4, 4)
    assert all(each.startswith(f"the counter {name}, as the candidate") for each in found.reasons)


def test_a_counter_that_is_unread_or_only_relabelled_leaves_every_request_judged(bank):
    counters = {
        "sent_today": COUNTER | {"label": "Today"},
        "cancelled": {"actions": [CANCEL], "window": "P7D"},
    }
    assert replayed(bank.rig, counters=counters).reasons == []


def test_a_limit_that_is_reached_only_by_the_time_of_the_approval_denies_the_request_once(own_rig):
    bank = Bank(own_rig)
    _, hem_id = bank.hold(LARGE)
    bank.pay(ALONE)
    for treasurer in 1, 2:
        bank.approve(treasurer, hem_id)
    late, early = (replayed(own_rig, ("> 5000000", f"> {limit}")) for limit in (2_000_000, ALONE))
    assert [(each.recorded.outcome, each.candidate.outcome) for each in late.changes] == [("permit", "deny")]
    assert [(each.recorded.outcome, each.candidate.outcome) for each in early.changes] == [("held", "deny")]


def test_an_approval_covers_only_the_reasons_and_the_approvers_of_its_hold(bank):
    judge = CandidateEvaluator(bank.rig.log.state.require_policy()).judge
    first, approved, *_ = (each for each in requests_in(bank.rig) if each.hem_id)
    hold = judge(first)
    assert judge(approved, hold).verdict.outcome == "permit"
    by_one = structs.replace(hold.verdict, approvers=None)
    for lesser in replace(hold, reasons=frozenset({"POLICY:another"})), replace(hold, verdict=by_one):
        assert judge(approved, lesser).verdict.deny_code == "HEM_CONTEXT_CHANGED"


def test_an_approved_request_is_not_judged_without_its_hold(bank):
    [reason] = replayed_without(bank.rig, HemEscalated).reasons
    assert reason == "the request was approved, and the package lacks the entry that held it"


def test_a_new_group_is_judged_by_its_members_at_the_time(own_rig):
    bank = Bank(own_rig)
    bank.pay()
    own_rig.operator.groups.add("trainees", AGENT)
    bank.pay()
    rule = forbid("true", principal='principal in Group::"trainees"')
    assert replayed(own_rig, more=rule, groups=["treasury", "trainees"]).kinds == [("newly_denied", "new")]


def test_a_request_that_the_state_machine_would_deny_is_not_newly_permitted(own_rig):
    bank, rule = Bank(own_rig), forbid('context.so.current_state == "SENT"')
    bank.load(rule)
    (session := bank.open()).transition(SEND)
    with denied("POLICY_DENY"):
        session.transition(SEND)
    assert replayed(own_rig, (rule, "")).changes == []


def test_a_humans_constraints_still_deny_and_a_denial_that_came_before_them_is_not_judged(own_rig):
    bank, rule = Bank(own_rig), forbid("true", CANCEL)
    bank.load(rule)
    session = bank.open()
    hem_id = held(session, AMEND, zone_a={"amount": 9}, hem_urgency="REQUIRED")
    own_rig.principal.escalations.approve(hem_id, constraints="forbid (principal, action, resource);")
    for own, action in (session, SEND), (session, CANCEL), (bank.open(), CANCEL):
        with denied("POLICY_DENY"):
            own.transition(action)
    found = replayed(own_rig, (rule, ""))
    assert found.kinds == [("newly_permitted", "new")]
    assert found.reasons == ["a human had added constraints, and the kernel did not reach them"]


@pytest.fixture(scope="module")
def calls(tools):
    """A gateway that has permitted, denied and approved a call, and has refused one before Cedar."""
    agent = tools.hire()
    agent.call("pay", amount=7)
    with denied("POLICY_DENY"):
        agent.call("pay", amount=1, payee="rival")
    with denied("APS_TOOL_UNLISTED"):
        agent.call("hidden")
    tools.rig.principal.escalations.approve(agent.held().hem_id)
    agent.call("pay", amount=600)
    return tools.rig


def with_pay(**keys):
    return {"tools": CATALOGUE | {"pay": CATALOGUE["pay"] | keys}}


def test_an_approved_call_counts_once_and_one_that_no_policy_saw_is_not_judged(calls):
    found = replayed(calls)
    assert (found.summary.decisions, found.changes) == (4, [])
    assert found.reasons == ["the request was refused before any policy saw it"]


@pytest.mark.parametrize("code", ["HEM_RATE_LIMITED", "HEM_CONTEXT_CHANGED"])
def test_a_call_that_was_denied_because_of_other_held_calls_is_not_judged(calls, code):
    judge = CandidateEvaluator(calls.log.state.require_policy()).judge
    call = next(each for each in requests_in(calls) if each.parts and each.parts[0].query.tool)
    assert judge(replace(call, verdict=Verdict("deny", "MANDATE_SCOPE"))).verdict.outcome == "deny"
    with pytest.raises(NotJudged, match=f"the call of pay was refused with {code}"):
        judge(replace(call, verdict=Verdict("deny", code)))


def test_a_newly_permitted_call_names_the_checks_that_the_kernel_did_not_reach(calls):
    [change] = replayed(calls, ('== "rival"', '== "other"')).changes
    assert (change.kind, change.unchecked) == ("newly_permitted", ("the upstream and the advisor",))


@pytest.mark.parametrize(
    ("keys", "codes"),
    [
        ({"tools": {}}, ["APS_TOOL_UNLISTED"] * 2),
        (with_pay(labels=["WMD_ASSISTANCE"]), ["CONSTITUTIONAL_VIOLATION"] * 2),
        (with_pay(inputs={"amount": "integer", "payee": "string"}), ["APS_ARGUMENTS_INVALID"] * 2),
    ],
)
def test_the_catalogue_and_the_tiers_apply(calls, keys, codes):
    assert [each.candidate.deny_code for each in replayed(calls, **keys).changes] == codes


@pytest.mark.parametrize(
    ("keys", "reason", "count"),
    [
        (with_pay(inputs={"amount": "integer", "memo": "string?"}), "the argument memo of the tool pay", 3),
        (with_pay(scopes=["shop:spend"]), "the candidate changes `scopes`", 2),
        (
            {"groups": ["night"], "more": f'forbid (principal in Group::"night", {PAY}, resource);'},
            "membership of the group night",
            3,
        ),
    ],
)
def test_a_call_is_not_judged_on_what_was_not_recorded(calls, keys, reason, count):
    found = replayed(calls, **keys)
    assert (found.changes, sum(each.startswith(reason) for each in found.reasons)) == ([], count)


def test_a_call_and_the_transition_that_it_performs_are_one_request(wired_bank):
    payment, _ = wired_bank.approved()
    wired_bank.send(payment)
    rig = wired_bank.rig
    assert (replayed(rig).summary.decisions, replayed(rig).changes, replayed(rig).reasons) == (2, [], [])
    assert replayed(rig, (THRESHOLD, "amount > 2000000")).kinds == [("newly_permitted", "large-payments")]


def test_a_call_is_not_judged_without_the_request_of_its_transition(wired_bank):
    wired_bank.send(wired_bank.draft())
    [reason] = replayed_without(wired_bank.rig, CallTransitionDecided).reasons
    assert reason == "the package has no request for the transition that the tool send performs"


def test_a_transition_is_not_newly_denied_if_the_tool_would_perform_another(wired_bank):
    wired_bank.send(wired_bank.draft())
    rig, tools = wired_bank.rig, OTHER_TOOLS | {"send": sending(PERFORMS | {"action": CANCEL})}
    assert replayed(rig, more=forbid("true")).kinds == [("newly_denied", "new")]
    found = replayed(rig, more=forbid("true"), tools=tools)
    assert (found.changes, found.reasons) == ([], ["the candidate changes `performs` of the tool send"])
