"""Tests limits across objects, and the time that a policy sees."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from appliance.kernel.aps import call_outcomes
from attestation.errors import Denied, Malformed
from attestation.rules.controls.totals import SLOTS, Period, Totals
from tests.support.bank import ALONE, AMEND, CANCEL, CREATE, LARGE, SEND, Bank
from tests.support.faults import patched
from tests.support.outcomes import denied
from tests.support.tools import CATALOGUE, POLICY, Agent

pytestmark = pytest.mark.in_memory

SENT = {"actions": [SEND], "sum": "amount", "window": "PT1H"}
BERLIN = ZoneInfo("Europe/Berlin")


@pytest.fixture
def bank(own_rig):
    return Bank(own_rig, treasurers=2)


def limit(bank, most, scope=f'action == Action::"{SEND}"', **counter):
    policy = f"forbid (principal, {scope}, resource) when {{ context.counters.own > {most} }};"
    bank.load(policy, counters={"sent_today": SENT, "own": SENT | counter})


def over_the_limit(bank, *arguments, **options):
    with denied("POLICY_DENY"):
        bank.pay(*arguments, **options)


def go_to(rig, skip_ahead, moment):
    skip_ahead(seconds=(moment - rig.now()).total_seconds())


def test_a_limit_is_exact_and_counts_only_what_was_permitted(bank):
    limit(bank, 1000)
    bank.pay(999)
    over_the_limit(bank, 2)
    bank.open(500).transition(CANCEL)
    bank.rig.restart()
    bank.pay(1)
    over_the_limit(bank, 1)


def test_a_rolling_window_frees_each_amount_after_its_length_and_never_before(bank, skip_ahead):
    limit(bank, 1000)
    bank.pay(600)
    skip_ahead(minutes=30)
    bank.pay(400)
    skip_ahead(minutes=29)
    over_the_limit(bank, 1)
    skip_ahead(seconds=65)
    over_the_limit(bank, 601)
    bank.pay(600)


@given(st.lists(st.tuples(st.integers(0, 4000), st.integers(1, 10**9)), max_size=40))
def test_a_total_lies_between_the_exact_one_and_that_of_a_window_one_slot_longer(steps):
    window, now, totals, made = timedelta(hours=1), datetime(2030, 1, 1, tzinfo=UTC), Totals(), []
    for seconds, amount in steps:
        now += timedelta(seconds=seconds)
        totals = totals.plus(amount, Period.rolling(window, now))
        made.append((now, amount))
        least, most = (
            sum(n for at, n in made if now - at <= each) for each in (window, window + window / SLOTS)
        )
        assert least <= totals.within(Period.rolling(window, now)) <= most
        assert len(totals.slots) <= SLOTS + 1


def test_a_calendar_day_ends_at_local_midnight_on_both_changes_of_summer_time(bank, skip_ahead):
    rig, midnight = bank.rig, datetime.now(BERLIN).replace(hour=0, minute=0, second=0, microsecond=0)
    days = [midnight + timedelta(number) for number in range(1, 367)]
    changes = [each for each in days if each.utcoffset() != (each + timedelta(1)).utcoffset()][:2]
    limit(bank, 1000, window=None, day="Europe/Berlin")
    lengths = []
    for day in changes:
        start, end = day.astimezone(UTC), (day + timedelta(1)).astimezone(UTC)
        lengths.append(end - start)
        go_to(rig, skip_ahead, start + timedelta(minutes=1))
        bank.pay(1000)
        go_to(rig, skip_ahead, end - timedelta(minutes=1))
        over_the_limit(bank, 1)
        go_to(rig, skip_ahead, end + timedelta(minutes=1))
        bank.pay(1000)
    assert sorted(lengths) == [timedelta(hours=23), timedelta(hours=25)]


def test_a_sub_agent_counts_against_its_ancestor_and_another_agent_does_not(bank):
    limit(bank, 1000, per="agent")
    bank.pay(600)
    over_the_limit(bank, 401, delegated=True)
    bank.pay(400, delegated=True)
    over_the_limit(bank, 1)
    own = {"agent": "sub-agent", "under": bank.instruct(agent="sub-agent")}
    over_the_limit(bank, 601, **own)
    bank.pay(600, **own)


def test_each_principal_and_each_value_of_a_field_has_its_own_total(bank):
    limit(bank, 1, sum=None, per=["principal", "field:payee"])
    bank.pay(payee="a")
    over_the_limit(bank, payee="a")
    bank.pay(payee="b")
    bank.pay(payee="a", under=bank.instruct(by=1))


def test_a_counter_reads_the_value_that_a_transition_writes(bank):
    limit(bank, 1000, f'action == Action::"{AMEND}"', actions=[AMEND])
    session = bank.open(1)
    session.transition(AMEND, zone_a={"amount": 1000})
    with denied("POLICY_DENY"):
        session.transition(AMEND, zone_a={"amount": 1})


def test_creations_can_be_counted(bank):
    limit(bank, 2, f'action == Action::"{CREATE}"', actions=[CREATE], sum=None)
    bank.create(), bank.create()
    with denied("POLICY_DENY"):
        bank.create()


@pytest.mark.parametrize("amount", [-1, 2**53 - 1])
def test_an_amount_that_cannot_be_counted_exactly_is_denied(bank, amount):
    bank.pay(1)
    with denied("COUNTER_INPUT_INVALID"):
        bank.pay(amount)


def test_a_call_cannot_avoid_a_counter_by_leaving_out_the_input_that_it_is_kept_for(own_tools):
    own_tools.load(counters={"own": SENT | {"actions": ["soos:tool:pay"], "per": "field:payee"}})
    agent = own_tools.hire()
    assert not agent.call("pay", amount=1, payee="supplier").is_error
    with pytest.raises(Denied, match="COUNTER_INPUT_INVALID: the request needs a value for payee"):
        agent.call("pay", amount=1)


def test_an_approval_checks_the_limit_again(bank):
    session, hem_id = bank.hold(LARGE)
    bank.approve(1, hem_id)
    for _ in range(4):
        bank.pay(ALONE)
    with denied("POLICY_DENY"):
        bank.approve(2, hem_id)
    with denied("POLICY_DENY"):
        session.wait(hem_id)


def test_a_new_bundle_keeps_a_total_unless_its_period_or_subjects_change(bank):
    limit(bank, 1000)
    bank.pay(1000)
    limit(bank, 1001, actions=[SEND, CANCEL], label="Another label")
    over_the_limit(bank, 2)
    limit(bank, 1000, window="PT2H")
    bank.pay(1000)


@pytest.fixture
def shared_limit(own_tools):
    """Sets one limit for each agent over payments and calls of the tool `pay`."""
    bank, actions = Bank(own_tools.rig, treasurers=0), [SEND, "soos:tool:pay"]
    rule = "forbid (principal, action, resource) when { context has counters && context.counters.own > 400 };"
    counters = {"sent_today": SENT, "own": SENT | {"actions": actions, "per": "agent"}}
    rationales = {"costly": "It is much money", "large-payment": "It is large"}
    bank.load(rule, booking=POLICY + rule, tools=CATALOGUE, counters=counters, rationales=rationales)
    return bank, own_tools.hire(Agent(own_tools, own_tools.rig.key("agent")))


def test_an_agents_transitions_and_tool_calls_share_a_limit_with_its_sub_agents(shared_limit):
    bank, agent = shared_limit
    bank.pay(100)
    agent.call("pay", amount=100)
    (helper := agent.hire()).call("pay", amount=199)
    with denied("POLICY_DENY"):
        helper.call("pay", amount=2)
    over_the_limit(bank, 2)
    bank.pay(1)


def test_a_passport_keeps_its_total_when_a_party_takes_its_key(shared_limit, own_tools):
    agent = own_tools.hire()
    agent.call("pay", amount=399)
    own_tools.rig.sub_agent.keys.add(agent.key)
    with denied("POLICY_DENY"):
        agent.call("pay", amount=2)
    agent.call("pay", amount=1)


def test_a_call_that_certainly_did_not_run_is_taken_back_and_one_that_failed_is_not(shared_limit):
    def stop(*_):
        raise Denied("APS_REVOKED", "an injected fault")

    _, agent = shared_limit
    with patched(call_outcomes, "check_executable", stop), denied("APS_REVOKED"):
        agent.call("pay", amount=400)
    assert agent.call("pay", amount=400, then="refuse").is_error
    with denied("POLICY_DENY"):
        agent.call("pay", amount=1)


def test_a_policy_sees_the_time_in_the_bundles_zone(bank, skip_ahead):
    closed = "context.time.hour < 9 || context.time.weekday > 5"
    since = 'context.time.now < datetime("2020-01-01")'
    bank.load(
        f'forbid (principal, action == Action::"{SEND}", resource) when {{ {closed} || {since} }};',
        time_zone="Asia/Tokyo",
    )
    today = datetime.now(ZoneInfo("Asia/Tokyo"))
    friday = (today + timedelta(11 - today.weekday())).replace(hour=8, minute=58)
    go_to(bank.rig, skip_ahead, friday)
    over_the_limit(bank)
    skip_ahead(minutes=3)
    bank.pay()
    skip_ahead(days=1)
    over_the_limit(bank)


@pytest.mark.parametrize(
    ("counter", "words"),
    [
        ({"actions": ["payment:sned"]}, "lists payment:sned, which is not"),
        ({"actions": ["soos:zone_b:read"]}, "lists soos:zone_b:read, which is not"),
        ({"sum": "amont"}, "amont is neither a Zone A field"),
        ({"sum": "payee"}, "payee is not an integer"),
        ({"sum": {CANCEL: "amount"}}, "must name a field for each"),
        ({"per": "field:payer"}, "payer is neither a Zone A field"),
        ({"per": "payee"}, "agent, principal or field:NAME"),
        ({"day": "Europe/Berlin"}, "either window"),
        ({"window": None, "day": "Europe/Berln"}, "use a name such as Europe/Berlin"),
        ({"window": "PT0S"}, "from PT1S"),
    ],
)
def test_a_counter_that_could_not_count_is_refused(bank, counter, words):
    with pytest.raises(Malformed, match=words):
        limit(bank, 1, **counter)


def test_a_policy_cannot_read_an_undeclared_counter_or_an_impossible_hour(bank):
    for condition, words in (
        ("context.counters.snet > 1", "snet"),
        ("context.time.hour > 23", "never be true"),
    ):
        with pytest.raises(Malformed, match=words):
            bank.load(f'forbid (principal, action == Action::"{SEND}", resource) when {{ {condition} }};')
