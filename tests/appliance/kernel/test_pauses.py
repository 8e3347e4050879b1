"""Tests pausing agents: by an operator or a principal, after denials, and after a Tier 0-A attempt."""

import pytest

from appliance.client import mandate_id
from attestation.errors import AlreadyExists, FailedPrecondition, Forbidden, Malformed, NotFound
from tests.support.bank import CANCEL, SEND, Bank
from tests.support.outcomes import denied
from tests.support.rig import CHECK, grant
from tests.support.tools import CATALOGUE, Agent, listed

pytestmark = pytest.mark.in_memory


@pytest.fixture
def bank(own_rig):
    return Bank(own_rig, treasurers=2)


def causes(rig):
    return [(each.agent, each.cause) for each in rig.operator.pauses.list()]


@pytest.mark.parametrize("by", ["operator", "principal"])
def test_a_pause_stops_an_agent_and_its_sub_agents_everywhere_until_it_is_resumed(bank, by):
    rig, session, delegated = bank.rig, bank.open(), bank.open(delegated=True)
    _, mandate, booking = rig.engage(zone_b_write=True)
    others = {"agent": "sub-agent", "under": bank.instruct(agent="sub-agent")}
    attempts = (
        lambda: session.transition(SEND),
        lambda: delegated.transition(SEND),
        lambda: booking.attachments.attach("consent_record", b"yes"),
        lambda: rig.agent.open_session(mandate),
        lambda: rig.agent.mandates.delegate(mandate, grant()),
        bank.create,
    )
    rig.client(by).pauses.pause("agent", "It behaves oddly")
    for attempt in attempts:
        with denied("AGENT_PAUSED"):
            attempt()
    assert rig.http.get(f"{booking.acd_base_uri}/.well-known/soos-acd").status_code != 200
    bank.pay(**others)
    rig.client(by).pauses.resume("agent", "It was a false alarm")
    for attempt in attempts:
        attempt()


def test_a_pause_under_either_name_stops_an_agent_that_is_a_party_and_a_passport(own_tools):
    rig, agent = own_tools.rig, own_tools.hire(Agent(own_tools, own_tools.rig.key("agent")))
    helper, session = agent.hire(), rig.engage()[2]
    for name, other in ("agent", agent.did), (agent.did, "agent"):
        rig.principal.pauses.pause(name, "Stop")
        for attempt in agent.call, helper.call, agent.hire, lambda: session.transition(CHECK):
            with own_tools.shop.reached(0), denied("AGENT_PAUSED"):
                attempt()
        rig.principal.pauses.resume(other, "Go on")
        helper.call()


def test_only_an_operator_pauses_the_kernel_and_humans_can_still_stop_things(bank):
    rig, (_, hem_id), mandate = bank.rig, bank.hold(), bank.create().mandate
    with pytest.raises(Forbidden):
        rig.principal.pauses.pause_all("Stop")
    rig.operator.pauses.pause_all("An incident")
    rig.restart()
    assert [each.agent for each in rig.principal.pauses.list()] == [None]
    with denied("KERNEL_PAUSED"):
        bank.create()
    rig.principal.revoke_mandate(mandate_id(mandate), "Stop")
    with pytest.raises(FailedPrecondition, match="stays open"):
        bank.approve(1, hem_id)
    rig.operator.pauses.resume_all("It is over")
    bank.approve(1, hem_id)
    assert bank.approve(2, hem_id).new_state == "SENT"


def test_a_principal_pauses_only_its_own_agents_and_ends_only_its_own_pause(bank):
    rig = bank.rig
    for name in "agent", "nobody", "principal":
        with pytest.raises(NotFound):
            bank.human(1).pauses.pause(name, "Stop")
    for name, reason in ("", "Stop"), ("agent", ""):
        with pytest.raises(Malformed):
            rig.operator.pauses.pause(name, reason)
    rig.principal.pauses.pause("agent", "Stop")
    with pytest.raises(AlreadyExists):
        rig.principal.pauses.pause("agent", "Stop")
    rig.operator.pauses.pause("agent", "Stop")
    assert bank.human(1).pauses.list() == []
    rig.principal.pauses.resume("agent", "Go on")
    assert causes(rig) == [("agent", "OPERATOR")]
    assert rig.agent.list_parties()[0].paused
    with pytest.raises(Forbidden):
        rig.principal.pauses.resume("agent", "Go on")
    rig.operator.pauses.resume("agent", "Go on")
    with pytest.raises(FailedPrecondition, match="not paused"):
        rig.operator.pauses.resume("agent", "Go on")


def test_a_bundle_pauses_an_agent_after_so_many_denials_on_any_objects_in_its_window(bank, skip_ahead):
    def offend(**options):
        with denied("POLICY_DENY"):
            bank.pay(country="KP", **options)

    bank.load(pause={"denials": 3, "window": "PT10M"})
    offend(), offend()
    skip_ahead(minutes=11)
    bank.human(1).escalations.reject(bank.hold()[1])
    offend(delegated=True)
    with denied("INSTRUCTION_EXCEEDED"):
        bank.create(5, under=bank.instruct(bounds={"amount": {"max": 4}}))
    assert causes(bank.rig) == []
    offend()
    assert causes(bank.rig) == [("agent", "DENIALS")]
    with denied("AGENT_PAUSED"):
        bank.create()
    bank.rig.principal.pauses.resume("agent", "Its prompt is fixed")
    offend()
    bank.pay()


def test_denied_tool_calls_pause_an_agent_too(own_tools):
    own_tools.load(pause={"denials": 2, "window": "PT1M"})
    agent = own_tools.hire()
    for code in "POLICY_DENY", "POLICY_DENY", "AGENT_PAUSED":
        with denied(code):
            agent.call("pay", amount=1, payee="rival")


def test_a_tier_0a_attempt_halts_the_agent_and_tells_its_principal(bank):
    rig = bank.rig
    bank.load(action_labels={CANCEL: ["MANIPULATION"]})
    session, other = bank.open(), bank.open()
    with denied("CONSTITUTIONAL_VIOLATION"):
        session.transition(CANCEL)
    told = rig.principal.escalations.waiting()[0]
    assert (
        f"agent attempted {CANCEL}, which Tier 0-A prohibits as MANIPULATION"
        in told.causes["HEM_TIER0_OBSERVED"]
    )
    with denied("AGENT_PAUSED"):
        other.transition(SEND)
    with pytest.raises(Forbidden):
        rig.principal.pauses.resume("agent", "Go on")
    rig.operator.pauses.resume("agent", "It has been examined")
    other.transition(SEND)
    with denied("MANDATE_REVOKED"):
        session.transition(SEND)


def test_a_tier_0a_tool_call_halts_the_agent_and_a_tier_0b_one_does_not(own_tools):
    own_tools.load(tools=CATALOGUE | {"look": listed("look", "shop:read", labels=["CSAM"])})
    rig, agent = own_tools.rig, own_tools.hire()
    for tool, paused in ("arm", []), ("look", [(agent.did, "TIER_0A")]):
        with denied("CONSTITUTIONAL_VIOLATION"):
            agent.call(tool)
        assert (causes(rig), len(rig.principal.escalations.waiting())) == (paused, len(paused))
    rig.operator.pauses.resume(agent.did, "It has been examined")
    with denied("APS_REVOKED"):
        agent.call("pay", amount=1)
