"""Tests what causes an escalation, who decides it, and what a decision does."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from appliance.client import mandate_id, query_acd
from appliance.wire import escalation_pb2 as wire
from attestation.encoding import jose
from attestation.errors import Escalated, FailedPrecondition, Forbidden, Malformed, NotFound
from attestation.records.governance.human_decision import TYP
from attestation.records.log.statement import Signed
from attestation.rules import approvals
from tests.support.escalations import ASK, NO_CANCELLING, rule, waiting
from tests.support.outcomes import denied, held, status
from tests.support.rig import (
    ALL_ACTIONS,
    ALLOW,
    CANCEL,
    CHECK,
    CONFIRM,
    REQUEST,
    SUSPEND,
    amend,
    grant,
    reasoning,
    walk,
)

pytestmark = pytest.mark.in_memory


def test_an_edge_that_requires_a_human_is_held_until_one_approves(real_rig):
    rig = real_rig
    target, mandate, session = rig.engage(cedar_actions=ALL_ACTIONS)
    walk(session, "IN_JOURNEY")
    hem_id = held(session, CANCEL, reasoning(explanation="A storm is coming"))
    assert (rig.current(target).current_state, rig.current(target).hem_pending) == ("IN_JOURNEY", True)
    record = query_acd(session.acd_base_uri, rig.trust, jurisdiction="JP", allow_simulated=True).record
    assert (record.hem_status, record.human_escalation_path) == ("ESCALATION_IN_PROGRESS", "AVAILABLE")
    with pytest.raises(Escalated):
        session.wait(hem_id, timeout=0.05)

    [escalation] = waiting(rig.principal, target)
    assert (escalation.hem_id, list(escalation.causes), escalation.cedar_action) == (
        hem_id,
        ["REQUIRES_HEM"],
        CANCEL,
    )
    assert escalation.intent["reasoning_basis"]["description"] == "A storm is coming"
    Signed.from_json(escalation.request.json).verify("entry", rig.agent.kernel.certificate.kernel_key.key)
    assert json.loads(escalation.request.json)["mandate_id"] == mandate_id(mandate)

    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(session.wait, hem_id, timeout=30)
        permit = rig.principal.escalations.approve(hem_id, rationale="Safety first")
        assert outcome.result() == permit
    assert (permit.new_state, permit.new_phase) == ("CANCELLED", "OPERATIONALLY_COMPLETE")
    resolved, moved = rig.stream(target)[-5:-3]
    assert (resolved["event_type"], resolved["principal_id"], moved["hem_id"]) == (
        "HEM_RESOLVED",
        "principal",
        hem_id,
    )
    decision = jose.parse(resolved["principal_signature"], "the decision")
    decision.verify(rig.key("principal").public_key(), TYP)
    assert (decision.claims["hem_id"], decision.claims["rationale"]) == (hem_id, "Safety first")
    assert waiting(rig.principal, target) == []
    with pytest.raises(FailedPrecondition, match="has ended"):
        rig.principal.escalations.approve(hem_id)


def test_a_pending_escalation_freezes_the_object_for_every_agent(rig):
    target, mandate, session = rig.engage(zone_b_read=True, zone_b_write=True)
    other = rig.engage(target)[2]
    name = session.attachments.attach("consent_record", b"yes").attachment_id
    hem_id = held(session, CHECK, **ASK)
    attempts = [
        lambda: session.transition(CHECK),
        lambda: other.transition(SUSPEND),
        lambda: rig.agent.mandates.delegate(mandate, grant()),
        lambda: session.attachments.attach("consent_record", b"no"),
    ]
    for attempt in attempts:
        with denied("HEM_PENDING_ACTIVE"):
            attempt()
    with pytest.raises(FailedPrecondition, match="human must decide"):
        session.close()
    assert (session.attachments.read(name), rig.agent.get_session(session.session_id).state) == (
        b"yes",
        "HEM_PENDING",
    )
    assert rig.engage()[2].transition(CHECK)
    rig.principal.escalations.approve(hem_id)
    assert other.transition(REQUEST)


def test_a_policy_escalates_and_a_plain_forbid_still_wins(own_rig):
    moves = ALLOW.replace("action,", 'action in Action::"soos:transition",')
    policy = (
        moves
        + rule("permit", CHECK)
        + rule("forbid", REQUEST, "a")
        + rule("forbid", CANCEL, "b")
        + NO_CANCELLING
    )
    own_rig.load(policy, rationales={"costly": "It commits money."})
    target, _, session = own_rig.engage()
    for action, name in (CHECK, "ask-first"), (REQUEST, "a"):
        hem_id = held(session, action)
        assert waiting(own_rig.principal, target)[0].causes == {f"POLICY:{name}": "It commits money."}
        assert own_rig.principal.escalations.approve(hem_id)
    with denied("POLICY_DENY"):
        session.transition(CANCEL)
    # A `forbid` rule that a human can override permits nothing by itself.
    own_rig.load(moves.replace(";", " when { false };") + rule("forbid", CONFIRM), rationales={"costly": ""})
    with denied("POLICY_DENY"):
        session.transition(CONFIRM)


def test_an_agent_reaches_a_human_against_the_policy_but_no_human_overrides_it(rig):
    target, _, session = rig.engage()
    walk(session, "AWAITING_CONFIRMATION")
    hem_id = held(session, CONFIRM, reasoning(0.3), **ASK)
    [escalation] = waiting(rig.principal, target)
    assert escalation.available_decisions == ("REJECT", "REDIRECT", "TERMINATE", "DEFER")
    with pytest.raises(FailedPrecondition, match="REDIRECT, TERMINATE, DEFER"):
        rig.principal.escalations.approve(hem_id)
    with pytest.raises(Malformed, match="no state NOWHERE"):
        rig.principal.escalations.redirect(hem_id, "NOWHERE")
    rig.principal.escalations.redirect(hem_id, "CANCELLED")
    with denied("HEM_REDIRECTED") as refusal:
        session.wait(hem_id)
    assert (refusal.value.redirect_target_state, rig.current(target).current_state) == (
        "CANCELLED",
        "AWAITING_CONFIRMATION",
    )
    assert session.transition(CANCEL)


def test_an_agent_asks_for_a_human_only_so_often(rig, monkeypatch):
    monkeypatch.setattr(approvals, "MAX_OWN_ESCALATIONS", 1)
    _, _, session = rig.engage()
    rig.principal.escalations.approve(held(session, CHECK, **ASK))
    with denied("HEM_RATE_LIMITED"):
        session.transition(REQUEST, **ASK)
    assert session.transition(REQUEST)


def test_constraints_bind_the_mandate_in_new_sessions_and_its_children(own_rig):
    rig = own_rig
    target, mandate, session = rig.engage()
    hem_id = held(session, CHECK, **ASK)
    for faulty in ALLOW, "", "forbid", NO_CANCELLING.replace("cancel", "cancle"):
        with rig.unchanged(), pytest.raises(Malformed):
            rig.principal.escalations.approve(hem_id, constraints=faulty)
    assert (
        rig.principal.escalations.approve(hem_id, constraints=NO_CANCELLING).new_state == "FEASIBILITY_CHECK"
    )
    rig.restart()
    child = rig.agent.mandates.delegate(mandate, grant([CANCEL, REQUEST]))
    for bound in rig.agent.open_session(mandate), rig.sub_agent.open_session(child):
        with denied("POLICY_DENY"):
            bound.transition(CANCEL)
    assert rig.stream(target)[-2]["decision"]["policy_set"] == f"soos:hem:{hem_id}"
    assert bound.transition(REQUEST)
    assert rig.engage(target)[2].transition(CANCEL)


def test_to_terminate_closes_the_session_and_revokes_its_tree(rig):
    target, mandate, session = rig.engage()
    below = rig.sub_agent.open_session(rig.agent.mandates.delegate(mandate, grant()))
    hem_id = held(session, CHECK, **ASK)
    with pytest.raises(Malformed, match="needs a rationale"):
        rig.principal.escalations.terminate(hem_id, " ")
    rig.principal.escalations.terminate(hem_id, "It has gone astray")
    with denied("HEM_TERMINATED"):
        session.wait(hem_id)
    assert rig.agent.get_session(session.session_id).closure_reason == "HEM_TERMINATED"
    with denied("MANDATE_REVOKED"):
        below.transition(CHECK)
    [incident] = waiting(rig.principal, target)
    assert (incident.agent_id, list(incident.causes)) == ("sub-agent", ["MANDATE_REVOKED"])


def test_only_a_human_whose_turn_has_come_decides_and_with_its_own_signature(rig):
    deputy, stranger = rig.newcomer(), rig.newcomer()
    target, _, session = rig.engage(rig.booking(designees=[deputy.party_id]))
    hem_id = held(session, CHECK, **ASK)
    rig.principal.escalations.defer(hem_id, timedelta(minutes=1))
    signed = rig.stream(target)[-1]["principal_signature"]
    approval = amend(signed, rig.key("principal"), TYP, decision="APPROVE", defer_seconds=None)
    spliced = f"{approval.rpartition('.')[0]}.{signed.rpartition('.')[2]}"
    with rig.unchanged():
        for client, error in (
            (rig.agent, Forbidden),
            (rig.auditor, Forbidden),
            (deputy, NotFound),
            (stranger, NotFound),
        ):
            with pytest.raises(error):
                client.escalations.approve(hem_id)
        for forged in spliced, amend(approval, rig.key("agent"), TYP), amend(approval, rig.key("principal")):
            with status("INVALID_ARGUMENT"):
                rig.call(wire.DecideRequest(signed_decision=forged), "principal")
        with status("PERMISSION_DENIED"):
            rig.call(wire.DecideRequest(signed_decision=approval), "agent")
        with status("NOT_FOUND"):
            rig.call(wire.AwaitOutcomeRequest(hem_id=hem_id), "sub-agent")
    assert waiting(deputy, target) == []
    request = wire.DecideRequest(signed_decision=approval)
    proof = rig.proof(request, "principal")
    first = rig.send(request, proof)
    with rig.unchanged():
        assert (first.permit.new_state, rig.send(request, proof)) == ("FEASIBILITY_CHECK", first)
