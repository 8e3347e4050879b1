"""Neither a new session nor a delegation resets the counts of an agent's denials and escalations."""

import pytest

from appliance import examples
from appliance.identity import attester
from appliance.kernel.core import queries
from attestation.errors import VerificationError
from attestation.rules import agent_counts, approvals
from attestation.rules.agent_counts import Chain
from attestation.rules.aps.register import Register
from tests.support.faults import patched
from tests.support.outcomes import denied, held
from tests.support.rig import ACTIONS, CHECK, CONFIRM, REVISE, SUSPEND, grant, reasoning
from tests.support.tools import POLICY

pytestmark = pytest.mark.in_memory

TOOLS_POLICY = POLICY + "@id" + (examples.FOLDER / "tools.cedar").read_text().rpartition("@id")[2]


def be_denied(session, times=5):
    for _ in range(times):
        with denied("POLICY_DENY"):
            session.transition(CONFIRM)


def is_stopped(session):
    with denied("POLICY_DENY"):
        session.transition(CHECK)
    return True


def ask(session, action=CHECK):
    return held(session, action, reasoning(), hem_urgency="REQUIRED")


def be_denied_calls(agent):
    for _ in range(5):
        with denied("POLICY_DENY"):
            agent.call("pay", amount=1, payee="rival")


def test_the_example_stops_an_agent_in_every_session_and_under_every_child(own_rig):
    rig = own_rig
    target, root, session = rig.engage()
    early = rig.agent.mandates.delegate(root, grant(ACTIONS, "agent"))
    be_denied(rig.agent.open_session(early), 3)
    be_denied(session, 2)
    rig.restart()
    assert is_stopped(rig.agent.open_session(root))
    assert is_stopped(rig.agent.open_session(rig.agent.mandates.delegate(root, grant(ACTIONS, "agent"))))
    assert is_stopped(rig.sub_agent.open_session(rig.agent.mandates.delegate(root, grant(ACTIONS))))
    # The principal clears the count with a new root mandate.
    assert rig.engage(target)[2].transition(CHECK)
    assert rig.agent.open_session(root).transition(SUSPEND)
    facts = rig.stream(target)[-3]["decision"]["context"]["so"]
    assert (facts["prior_denial_count"], facts["cumulative_denial_count"]) == (0, 8)


def test_a_sub_agent_cannot_stop_its_delegator(rig):
    _, root, session = rig.engage()
    be_denied(child := rig.sub_agent.open_session(rig.agent.mandates.delegate(root, grant(ACTIONS))), 7)
    assert is_stopped(child)
    assert is_stopped(rig.sub_agent.open_session(rig.agent.mandates.delegate(root, grant(ACTIONS))))
    assert session.transition(CHECK)


def test_a_delegate_and_all_below_it_add_at_most_one_to_another_agent():
    rows = {}
    for agents in "ab", "ab", "abc", "abd", "abcb":
        agent_counts.add(rows, "denials", Chain("root", tuple(agents)))
    counts = {
        each: agent_counts.count(rows, "denials", Chain("root", tuple(each)))
        for each in ("a", "ax", "ab", "abc")
    }
    assert counts == {"a": 1, "ax": 1, "ab": 5, "abc": 5}
    assert agent_counts.count(rows, "denials", Chain("other", ("a", "b"))) == 0
    assert agent_counts.count(rows, "escalations", Chain("root", ("a", "b"))) == 0


@pytest.mark.parametrize(("depth", "attempts"), [(0, 5), (1, 15), (3, 70)])
def test_invented_delegates_give_a_limited_number_of_attempts(depth, attempts):
    rows, names = {}, map(str, range(1000))

    def exhaust(*agents):
        chain, made = Chain("root", agents), 0
        while agent_counts.count(rows, "denials", chain) < 5:
            if len(agents) <= depth:
                made += exhaust(*agents, next(names))
            else:
                agent_counts.add(rows, "denials", chain)
                made += 1
        return made

    assert exhaust("agent") == attempts


def test_the_limit_on_escalations_holds_across_sessions_and_children(own_rig, monkeypatch):
    monkeypatch.setattr(approvals, "MAX_OWN_ESCALATIONS", 1)
    rig, (target, root, session) = own_rig, own_rig.engage()
    rig.principal.escalations.approve(ask(session))
    child = rig.agent.mandates.delegate(root, grant(ACTIONS))
    for other in rig.agent.open_session(root), rig.sub_agent.open_session(child):
        with denied("HEM_RATE_LIMITED"):
            other.transition(REVISE, reasoning(), hem_urgency="REQUIRED")
    assert ask(rig.engage(target)[2], REVISE)


def test_denied_tool_calls_are_counted_under_the_root_delegation(own_tools):
    own_tools.load(TOOLS_POLICY)
    agent = own_tools.hire()
    be_denied_calls(agent.hire())
    assert agent.call()
    be_denied_calls(agent)
    for each in agent, agent.hire():
        with own_tools.shop.reached(0), denied("POLICY_DENY"):
            each.call()
    assert own_tools.hire(agent, agent.target).call()


def test_calls_on_an_object_that_another_agent_froze_are_not_counted(own_tools):
    own_tools.load(TOOLS_POLICY)
    agent = own_tools.hire()
    hem_id = agent.hire().held().hem_id
    for _ in range(5):
        with denied("HEM_PENDING_ACTIVE"):
            agent.call()
    own_tools.rig.principal.escalations.reject(hem_id)
    assert agent.call()


@pytest.mark.false_log
@pytest.mark.parametrize("told", [0, None])
def test_the_audit_rejects_a_kernel_that_resets_or_omits_the_count(own_rig, told):
    _, root, session = own_rig.engage()
    be_denied(session)
    if told is None:
        own_rig.load("permit (principal, action, resource);")
    with patched(queries, "count_against", lambda *_: told):
        assert own_rig.agent.open_session(root).transition(CHECK)
    with pytest.raises(VerificationError, match=r"context\.so that differs from the log"):
        own_rig.audit()


@pytest.mark.false_log
def test_the_audit_rejects_a_kernel_that_resets_the_count_of_denied_calls(own_tools):
    own_tools.load(TOOLS_POLICY)
    be_denied_calls(agent := own_tools.hire())
    with patched(Register, "denials_under", lambda *_: 0):
        assert agent.hire().call()
    with pytest.raises(VerificationError, match=r"context\.so that differs from the log"):
        own_tools.rig.audit()


@pytest.mark.false_log
@pytest.mark.parametrize("revision", [0, 1])
def test_only_an_earlier_release_may_count_escalations_in_each_session(request, monkeypatch, revision):
    monkeypatch.setattr(attester, "RULES_REVISION", revision)
    monkeypatch.setattr(approvals, "MAX_OWN_ESCALATIONS", 1)
    rig = request.getfixturevalue("own_rig")
    _, root, session = rig.engage()
    rig.principal.escalations.approve(ask(session))
    with patched(queries, "count_against", lambda *_: 0):
        ask(rig.agent.open_session(root), REVISE)
    if revision:
        with pytest.raises(VerificationError, match="HEM_RATE_LIMITED"):
            rig.audit()
    else:
        assert rig.audit()
