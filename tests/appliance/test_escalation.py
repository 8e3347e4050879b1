"""What escalates, who decides, and what a decision does."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from msgspec.structs import replace

from appliance.client import mandate_id, query_acd
from appliance.kernel import transitions
from appliance.runtime.config import ListenSettings
from appliance.transparency.client import TransparencyClient
from appliance.wire import escalation_pb2 as wire
from attestation.encoding import jose
from attestation.errors import Escalated, FailedPrecondition, Forbidden, Malformed, NotFound, Overloaded
from attestation.records.human_decision import TYP
from attestation.records.statement import Signed
from tests.support.faults import fail, patched
from tests.support.outcomes import denied, held, status
from tests.support.rig import (
    ALL_ACTIONS,
    ALLOW,
    CANCEL,
    CHECK,
    CONFIRM,
    REQUEST,
    RESUME,
    SUSPEND,
    amend,
    grant,
    reasoning,
    walk,
)

ASK = {"hem_urgency": "REQUIRED"}
NO_CANCELLING = f'forbid (principal, action == Action::"{CANCEL}", resource);'


def rule(effect, action, name="ask-first"):
    head = f'@id("{name}") @hem_required @prd_id("costly")'
    return f'{head} {effect} (principal, action == Action::"{action}", resource);'


def waiting(client, target):
    return [each for each in client.escalations.waiting() if each.so_id == target.so_id]


def test_an_edge_that_requires_a_human_is_held_until_one_approves(rig):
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
    # A forbid that yields to a human permits nothing by itself.
    own_rig.load(moves.replace(";", " when { false };") + rule("forbid", CONFIRM), rationales={"costly": ""})
    with denied("POLICY_DENY"):
        session.transition(CONFIRM)


def test_an_agent_reaches_a_human_against_the_policy_but_no_human_overrides_it(rig):
    target, _, session = rig.engage()
    walk(session, "AWAITING_CONFIRMATION")
    hem_id = held(session, CONFIRM, reasoning(0.3), **ASK)
    [escalation] = waiting(rig.principal, target)
    assert escalation.available_decisions == ("REDIRECT", "TERMINATE", "DEFER")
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


def test_a_session_asks_for_a_human_only_so_often(rig, monkeypatch):
    monkeypatch.setattr(transitions, "MAX_OWN_ESCALATIONS", 1)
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


def test_a_revocation_escalates_each_open_session_and_approval_revives_nothing(rig):
    target, mandate, session = rig.engage()
    child = rig.agent.mandates.delegate(mandate, grant())
    below, other = rig.sub_agent.open_session(child), rig.engage(target)[2]
    rig.agent.open_session(mandate).close()
    revoked = rig.principal.revoke_mandate(mandate_id(mandate), "Compromised")
    entries = rig.stream(target)[-2:]
    assert [
        (each["hem_id"], each["session_id"], each["trigger_class"], each["trigger_detail"])
        for each in entries
    ] == [
        (hem_id, each.session_id, "HEM_CEDAR_ROUTED", ["MANDATE_REVOKED"])
        for hem_id, each in zip(revoked.hem_ids, (session, below), strict=True)
    ]
    for hem_id in revoked.hem_ids:
        with denied("HEM_PENDING_ACTIVE"):
            other.transition(CHECK)
        assert rig.principal.escalations.approve(hem_id) is None
    with denied("MANDATE_REVOKED"):
        below.transition(CHECK)
    assert rig.principal.get_session(below.session_id).closure_reason == "MANDATE_REVOKED"
    assert other.transition(CHECK)


@pytest.mark.parametrize("first", ["the transition", "the incident"])
def test_an_ancestor_that_is_revoked_before_the_approval_blocks_the_action(rig, first):
    target, root, session = rig.engage()
    session.close()
    below = rig.sub_agent.open_session(rig.agent.mandates.delegate(root, grant()))
    hem_id = held(below, CHECK, **ASK)
    [incident] = rig.principal.revoke_mandate(mandate_id(root), "Too late").hem_ids
    if first == "the transition":
        with denied("MANDATE_REVOKED"):
            rig.principal.escalations.approve(hem_id)
    rig.principal.escalations.approve(incident)
    with denied("MANDATE_REVOKED"):
        below.wait(hem_id)
    assert (rig.current(target).current_state, rig.current(target).hem_pending) == ("INQUIRY", False)


def test_an_approval_that_races_a_revocation_never_acts_after_it(rig):
    for _ in range(10):
        target, root, _ = rig.engage()
        hem_id = held(rig.sub_agent.open_session(rig.agent.mandates.delegate(root, grant())), CHECK, **ASK)
        with ThreadPoolExecutor(2) as pool:
            approval = pool.submit(rig.principal.escalations.approve, hem_id)
            pool.submit(rig.principal.revoke_mandate, mandate_id(root), "Now").result()
        kinds = rig.kinds(target)
        assert ("STATE_TRANSITIONED" in kinds) == (approval.exception() is None)
        assert "STATE_TRANSITIONED" not in kinds[kinds.index("MANDATE_REVOKED") :]


def test_an_approval_waits_for_an_incident_on_the_object(rig):
    target, _, session = rig.engage()
    hem_id, other = held(session, CHECK, **ASK), rig.engage(target)[1]
    [incident] = rig.principal.revoke_mandate(mandate_id(other), "Another's").hem_ids
    with rig.unchanged(), pytest.raises(FailedPrecondition, match="open incident"):
        rig.principal.escalations.approve(hem_id)
    rig.principal.escalations.terminate(incident, "Noted")
    assert rig.principal.escalations.approve(hem_id)


def test_on_approval_the_state_the_policy_and_the_expiry_are_checked_again(own_rig, skip_ahead):
    rig = own_rig
    machine = json.loads(rig.agent.list_types()[0])["state_machine"]
    pause = {"from": "INQUIRY", "to": "BOOKING_SUSPENDED", "cedar_action": "pause", "requires_hem": False}
    machine["transitions"].append(pause | {"kind": "administrative"})
    pausable = rig.variant(state_machine=machine)
    rationales = {"costly": "It commits money."}
    changes = {
        # Away and back, so that only the object's history tells.
        "HEM_CONTEXT_CHANGED": lambda so_id: [
            rig.principal.administer(so_id, each) for each in ("pause", RESUME)
        ],
        "POLICY_DENY": lambda _: rig.load(ALLOW + NO_CANCELLING.replace(CANCEL, CHECK)),
        "HEM_CONTEXT_CHANGED, by a new rule": lambda _: rig.load(
            ALLOW + rule("forbid", CHECK), rationales=rationales
        ),
        "MJWT_EXPIRED": lambda _: skip_ahead(hours=2),
    }
    for code, change in changes.items():
        rig.load()
        target, _, session = rig.engage(rig.booking(pausable), exp=int(rig.now().timestamp()) + 3600)
        hem_id = held(session, CHECK, **ASK)
        change(target.so_id)
        with denied(code.partition(",")[0]):
            rig.principal.escalations.approve(hem_id)
        with denied(code.partition(",")[0]):
            session.wait(hem_id)
        assert (rig.current(target).current_state, rig.current(target).hem_pending) == ("INQUIRY", False)


def test_no_approval_lifts_a_prohibition_and_the_human_may_decide_again(own_rig):
    target, _, session = own_rig.engage()
    hem_id = held(session, CHECK, **ASK)
    own_rig.load(labels={CHECK: ["MANIPULATION"]})
    with denied("HEM_HUMAN_DECISION_CONSTITUTIONAL_VIOLATION") as refusal:
        own_rig.principal.escalations.approve(hem_id)
    assert refusal.value.prohibition_class == "MANIPULATION"
    assert own_rig.kinds(target)[-2:] == ["CAP_HUMAN_VIOLATION_DETECTED", "HEM_DECISION_REFUSED"]
    own_rig.load()
    assert own_rig.principal.escalations.approve(hem_id).new_state == "FEASIBILITY_CHECK"


def test_time_moves_down_the_chain_across_restarts_and_never_approves(own_rig, skip_ahead):
    rig = own_rig
    deputy_key = rig.key("publisher-3")
    rig.operator.register_party("deputy", deputy_key.public_key(), ["HUMAN_PRINCIPAL"])
    target, _, session = rig.engage(rig.booking(designees=["deputy"]))
    hem_id = held(session, CHECK, **ASK)
    deadline = waiting(rig.principal, target)[0].timeout_at
    rig.principal.escalations.defer(hem_id, timedelta(hours=1))
    assert waiting(rig.principal, target)[0].timeout_at == deadline + timedelta(hours=1)

    for hours, asked in (4.5, 0), (1, 1):
        skip_ahead(hours=hours)
        rig.restart()
        rig.do_chores()
        assert len(waiting(rig.client(deputy_key), target)) == asked
    assert "APPROVE" in waiting(rig.principal, target)[0].available_decisions

    # The deadline holds before the kernel's own next look at it, too.
    skip_ahead(hours=4.5)
    with pytest.raises(FailedPrecondition, match="REDIRECT, TERMINATE"):
        rig.principal.escalations.approve(hem_id)
    rig.do_chores()
    assert rig.kinds(target)[-3:] == ["HEM_TIMEOUT", "HEM_TIMEOUT", "HEM_CHAIN_EXHAUSTED"]
    skip_ahead(days=30)
    rig.do_chores()
    assert (rig.current(target).current_state, rig.current(target).hem_pending) == ("INQUIRY", True)
    rig.client(deputy_key).escalations.redirect(hem_id, "EXPIRED")
    assert not rig.current(target).hem_pending


def test_a_type_may_end_the_session_when_nobody_answers_but_no_incident_ends_so(own_rig, skip_ahead):
    rig = own_rig
    impatient = rig.variant(escalation={"time_budget": "PT1M", "on_exhaustion": "TERMINATE"})
    (target, _, session), (frozen, mandate, _) = (rig.engage(rig.booking(impatient)) for _ in range(2))
    hem_id = held(session, CHECK, **ASK)
    [incident] = rig.principal.revoke_mandate(mandate_id(mandate), "Stop").hem_ids
    skip_ahead(seconds=61)
    rig.do_chores()
    with denied("HEM_TIMED_OUT"):
        session.wait(hem_id)
    assert rig.agent.get_session(session.session_id).closure_reason == "KERNEL_REJECTED"
    assert [rig.current(each).hem_pending for each in (target, frozen)] == [False, True]
    assert rig.principal.escalations.approve(incident) is None


def test_a_human_is_sent_what_waits_and_what_comes_also_after_a_restart(own_rig):
    rig = own_rig
    first = held(rig.engage()[2], CHECK, **ASK)
    watcher = rig.principal
    stream = watcher.escalations.watch()
    assert next(stream).hem_id == first
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, stream)
        assert held(rig.engage()[2], CHECK, **ASK) == coming.result(10).hem_id
        coming = pool.submit(next, stream)
        del rig._clients["principal"]
        rig.restart(listen=ListenSettings(rig.grpc, "127.0.0.1:0"))
        assert held(rig.engage()[2], CHECK, **ASK) == coming.result(10).hem_id
    watcher.close()
    with pytest.raises(Forbidden):
        next(rig.agent.escalations.watch())


def test_one_caller_holds_only_so_many_streams_and_gets_them_back(own_rig):
    held(own_rig.engage()[2], CHECK, **ASK)

    def follow():
        stream = own_rig.principal._connection.stream(wire.ListEscalationsRequest(follow=True))
        assert [next(stream).HasField("escalation") for _ in range(2)] == [True, False]
        return stream

    streams = [follow() for _ in range(8)]
    with pytest.raises(Overloaded):
        follow()
    own_rig.hang_up()
    assert len([follow() for _ in streams]) == 8


def test_past_the_backlog_a_human_can_terminate_and_not_approve(own_rig, tmp_path):
    own_rig.wait_for_receipts()
    own_rig.restart(transparency=replace(own_rig.config.transparency, max_backlog=7))
    own_rig.wait_for_receipts()
    with patched(TransparencyClient, "register", fail):
        _, _, session = own_rig.engage()
        hem_id = held(session, CHECK, **ASK)
        with pytest.raises(Overloaded):
            own_rig.principal.escalations.approve(hem_id)
        own_rig.principal.escalations.terminate(hem_id, "Stop")
    with denied("HEM_TERMINATED"):
        session.wait(hem_id)
    own_rig.wait_for_receipts()
    assert own_rig.audit(tmp_path / "audit")
