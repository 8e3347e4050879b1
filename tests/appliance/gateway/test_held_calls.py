"""Tests tool calls that a human must approve, and the advisor that can request an approval."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from appliance.gateway.settings import AdvisorSettings
from attestation.errors import Escalated, FailedPrecondition, NotFound
from tests.support.escalations import ASK, waiting
from tests.support.faults import patched
from tests.support.outcomes import denied, held
from tests.support.outside import answering
from tests.support.rig import CHECK
from tests.support.tools import CATALOGUE, POLICY, results, with_gateway

pytestmark = pytest.mark.in_memory


def resume(agent, call, amount=600):
    return agent.call("pay", resume=call.call_id, amount=amount)


def test_an_approved_call_can_be_resumed_once(tools):
    agent, humans = tools.hire(budget=2000), tools.rig.principal.escalations
    with tools.shop.reached(0):
        call = agent.held()
        [asked] = waiting(tools.rig.principal, agent.target)
        assert (asked.hem_id, asked.agent_id, asked.causes) == (
            call.hem_id,
            agent.did,
            {"POLICY:large": "It is much money"},
        )
        assert (asked.call["call_id"], asked.call["arguments"]) == (call.call_id, {"amount": 600})
        for attempt in lambda: resume(agent, call), agent.call:
            with denied("HEM_PENDING_ACTIVE"):
                attempt()
        with ThreadPoolExecutor() as pool:
            outcome = pool.submit(agent.passports.call, call.call_id, wait=30)
            assert humans.approve(call.hem_id) is None
        assert (outcome.result().state, agent.budget) == ("APPROVED", (0, 0))
    with tools.shop.reached(1):
        assert results(resume(agent, call).receipts)["policy-decision"]["hem_id"] == call.hem_id
        with denied("APS_APPROVAL_INVALID"):
            resume(agent, call)
    assert (agent.passports.call(call.call_id).state, agent.budget) == ("RESUMED", (0, 600))


def test_an_approval_is_of_one_intent_with_its_arguments_and_its_delegation(tools):
    lead = tools.hire(budget=5000)
    agent, sibling, other = lead.hire(), lead.hire(), lead.call()
    tools.rig.principal.escalations.approve((call := agent.held()).hem_id)
    attempts = (
        lambda: resume(agent, call, 601),
        lambda: resume(sibling, call),
        lambda: agent.call("hasty", resume=call.call_id, amount=600),
        lambda: lead.call(resume=other.call_id),
    )
    with tools.shop.reached(0):
        for attempt in attempts:
            with denied("APS_APPROVAL_INVALID"):
                attempt()
        tools.rig.principal.escalations.reject(agent.held(601).hem_id)
    with tools.shop.reached(1), ThreadPoolExecutor(6) as pool:
        tries = [pool.submit(resume, agent, call) for _ in range(6)]
        assert sorted(getattr(each.exception(), "code", "") for each in tries) == [
            "",
            *["APS_APPROVAL_INVALID"] * 5,
        ]


def test_revoking_an_ancestor_between_approval_and_execution_blocks_the_call(tools):
    lead = tools.hire()
    agent = lead.hire(depth=1).hire()
    tools.rig.principal.escalations.approve((call := agent.held()).hem_id)
    tools.rig.client(tools.root_key).passports.revoke(lead.delegation_id, "No longer trusted")
    with tools.shop.reached(0), denied("APS_REVOKED"):
        resume(agent, call)


def test_revoking_an_ancestor_between_the_decision_and_execution_blocks_the_call(own_tools, tmp_path):
    lead, backend = own_tools.hire(), own_tools.rig.kernel.backend
    agent, principal, wait = lead.hire(), own_tools.rig.principal, type(backend).await_receipts

    async def revoke_first(*given):
        assert await asyncio.to_thread(lambda: lead.budget) == (10, 0)
        await asyncio.to_thread(principal.passports.revoke, lead.delegation_id, "Just in time")
        await wait(*given)

    with (
        patched(type(backend), "await_receipts", revoke_first),
        own_tools.shop.reached(0),
        denied("APS_REVOKED") as caught,
    ):
        agent.call("pay", amount=10)
    said = results(caught.value.receipts)
    assert (said["policy-decision"]["verdict"], said["action"]["outcome"]) == ("allow", "not_executed")
    assert (said["completion"]["settlement"], lead.budget) == ("released", (0, 0))
    own_tools.rig.audit(tmp_path / "audit")


def test_a_revocation_withdraws_the_escalation_and_thaws_the_object(tools):
    lead = tools.hire()
    call = (agent := lead.hire()).held()
    lead.passports.revoke(agent.delegation_id, "Asked for too much")
    assert (waiting(tools.rig.principal, lead.target), lead.passports.call(call.call_id).state) == (
        [],
        "REFUSED",
    )
    assert not lead.call().is_error


def test_a_rejection_ends_the_call_and_a_termination_the_agents_widest_delegation(tools):
    lead, humans = tools.hire(), tools.rig.principal.escalations
    agent = lead.hire(depth=1)
    humans.reject((call := agent.held()).hem_id, rationale="Too much")
    with denied("HEM_REJECTED"):
        resume(agent, call)
    widest = agent.delegation
    agent.hire(agent)
    call = agent.held()
    for other in (
        lambda: humans.redirect(call.hem_id, "CANCELLED"),
        lambda: humans.approve(call.hem_id, constraints="x"),
    ):
        with pytest.raises(FailedPrecondition, match="APPROVE, REJECT, TERMINATE, DEFER"):
            other()
    with pytest.raises(NotFound):
        tools.rig.newcomer().escalations.approve(call.hem_id)
    humans.terminate(call.hem_id, "It keeps asking")
    agent.delegation = widest
    with denied("APS_REVOKED"):
        agent.call()
    assert not lead.call().is_error


def test_a_held_transition_freezes_the_objects_calls(tools):
    target, _, session = tools.rig.engage()
    agent = tools.hire(target=target)
    hem_id = held(session, CHECK, **ASK)
    with denied("HEM_PENDING_ACTIVE"):
        agent.call()
    tools.rig.principal.escalations.reject(hem_id)
    assert not agent.call().is_error


def test_all_is_checked_again_when_a_call_is_resumed(own_tools, tmp_path):
    rig = own_tools.rig
    target, _, session = rig.engage()
    moved, spent, asked = own_tools.hire(target=target), own_tools.hire(), own_tools.hire()
    calls = [each.held() for each in (moved, spent, asked)]
    for call in calls:
        rig.principal.escalations.approve(call.hem_id)
    session.transition(CHECK)
    spent.call("pay", amount=401)
    rig.restart()
    with denied("APS_SPEND"):
        resume(spent, calls[1])
    with denied("HEM_CONTEXT_CHANGED"):
        resume(moved, calls[0])
    own_tools.load(POLICY.replace('"large"', '"larger"'))
    with denied("HEM_CONTEXT_CHANGED"):
        resume(asked, calls[2])
    own_tools.load(tools=CATALOGUE | {"pay": CATALOGUE["pay"] | {"timeout_seconds": 5}})
    with denied("HEM_CONTEXT_CHANGED"):
        resume(asked, calls[2])
    own_tools.load()
    assert not resume(asked, calls[2]).is_error
    rig.audit(tmp_path / "audit")


def test_no_approval_lifts_a_prohibition(own_tools, tmp_path):
    call = own_tools.hire().held()
    own_tools.load(tools=CATALOGUE | {"pay": CATALOGUE["pay"] | {"labels": ["TERRORIST_FINANCING"]}})
    with denied("HEM_HUMAN_DECISION_CONSTITUTIONAL_VIOLATION"):
        own_tools.rig.principal.escalations.approve(call.hem_id)
    own_tools.rig.principal.escalations.reject(call.hem_id)
    own_tools.rig.audit(tmp_path / "audit")


def test_time_approves_no_call_and_an_approval_lapses(own_tools, skip_ahead, tmp_path):
    rig = own_tools.rig
    kind = rig.variant(escalation={"time_budget": "PT10M", "on_exhaustion": "TERMINATE"})
    unanswered, slow = (own_tools.hire(target=rig.booking(kind)) for _ in range(2))
    first, second = unanswered.held(), slow.held()
    rig.principal.escalations.approve(second.hem_id)
    skip_ahead(seconds=601)
    rig.run_timers()
    with denied("HEM_TIMED_OUT"):
        resume(unanswered, first)
    with denied("APS_APPROVAL_INVALID"):
        resume(slow, second)
    assert not unanswered.call().is_error
    rig.audit(tmp_path / "audit")


def test_the_advisor_can_only_escalate(own_tools, tmp_path):
    rig, questions, answers = own_tools.rig, [], []

    def advise(_, __, body):
        questions.append(json.loads(body))
        status, answer = answers.pop()
        return status, {}, json.dumps(answer).encode()

    with answering(advise) as url:
        rig.restart(gateway=with_gateway(own_tools.shop, AdvisorSettings(url))(None, rig.config).gateway)
        agent = own_tools.hire()
        with denied("APS_SCOPE"):
            agent.call("wipe")
        assert questions == []
        answers.append((200, {"escalate": False}))
        assert not agent.call(memo="for the advisor").is_error
        assert (questions[0]["arguments"], questions[0]["intent"]["issuer"]) == (
            {"memo": "for the advisor"},
            agent.did,
        )
        cases = {
            "deception": (200, {"escalate": True, "concern": "deception", "why": "a private memo"}),
            "other": (200, {"escalate": True}),
            "unavailable": (200, {"verdict": "allow"}),
        }
        for concern, answer in *cases.items(), ("unavailable", (500, {"escalate": False})):
            answers.append(answer)
            with own_tools.shop.reached(0), pytest.raises(Escalated) as caught:
                agent.call()
            assert [*waiting(rig.principal, agent.target)[0].causes] == [f"ADVISORY:{concern}"]
            rig.principal.escalations.approve(caught.value.hem_id)
            assert not agent.call(resume=caught.value.call_id).is_error
        answers.append((200, {"escalate": False}))
        agent.held()
    assert "memo" not in json.dumps(rig.stream(agent.target))
    rig.audit(tmp_path / "audit")
