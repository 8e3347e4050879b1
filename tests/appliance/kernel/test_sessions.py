"""Tests closing a session, endorsement, miscalibration and a type's minimum level."""

import hashlib
import json
from datetime import timedelta

import pytest
from scitt_cose import merkle_root

from appliance import examples
from appliance.client import Role, mandate_id, query_acd
from appliance.kernel.sessions import sessions
from appliance.wire import session_pb2 as wire
from attestation.encoding import canonical, jose
from attestation.encoding.merkle import Frontier
from attestation.errors import (
    Denied,
    FailedPrecondition,
    Forbidden,
    Malformed,
    NotFound,
    Overloaded,
    VerificationError,
)
from attestation.records.exchange.acd import MEDIA_TYPE, WELL_KNOWN_PATH
from attestation.records.governance import outcome
from attestation.records.log.entry import Entry
from attestation.records.log.session_block import TYP, SessionBlock
from tests.support.faults import patched
from tests.support.outcomes import denied, held, status
from tests.support.rig import CANCEL, CHECK, REQUEST, REVISE, amend, grant, reasoning

pytestmark = pytest.mark.in_memory

EXPECTED = {"confidence": 0.9, "rationale": "The supplier usually accepts"}


def engage_new(rig, actions=(CHECK, REQUEST, CANCEL), **options):
    agent, target = rig.newcomer(Role.AGENT, **options), rig.booking()
    terms = grant(actions, agent.party_id, lifetime=timedelta(hours=1))
    return agent, target, rig.principal.mandates.issue(target, terms)


def test_a_closed_session_has_an_audit_record_and_a_signed_block_over_its_entries(real_rig):
    rig = real_rig
    target, root, _ = rig.engage()
    child = rig.agent.mandates.delegate(root, grant())
    session = rig.sub_agent.open_session(child)
    session.transition(CHECK)
    handshake = query_acd(session.acd_base_uri, rig.trust, jurisdiction="JP", allow_simulated=True).record
    with pytest.raises(NotFound):
        rig.agent.get_session(session.session_id)
    with status("NOT_FOUND"):
        rig.call(wire.CloseSessionRequest(session_id=session.session_id), "agent")
    closed = session.close()
    assert (closed.state, closed.closure_reason, closed.xpid) == ("CLOSED", "AGENT_DECLARED", session.xpid)
    assert rig.principal.get_session(session.session_id) == closed

    with denied("SESSION_CLOSED"):
        session.transition(REQUEST)
    with pytest.raises(FailedPrecondition, match="already closed"):
        session.close()
    assert (
        rig.http.get(session.acd_base_uri + WELL_KNOWN_PATH, headers={"Accept": MEDIA_TYPE}).status_code
        == 403
    )

    *entries, record = [entry for entry in rig.stream(target) if entry["session_id"] == session.session_id]
    assert record == json.loads(closed.audit_record.json)
    assert (entries[-1]["final_state"], entries[-1]["total_iterations"]) == ("FEASIBILITY_CHECK", 1)
    assert (record["mandate_ids"], record["acd_session_id"]) == (
        [mandate_id(root), mandate_id(child)],
        handshake.acd_session_id,
    )
    assert record["cap_profile_hash"] == handshake.cap_profile_hash
    block = record["session_block"]
    jose.unseal(block, "kernel_signature", "it").verify(rig.agent.kernel.certificate.kernel_key.key, TYP)
    bodies = [canonical.encode({k: v for k, v in entry.items() if k != "gec_signature"}) for entry in entries]
    assert (block["merkle_root"], block["record_count"]) == (
        merkle_root([body.hex() for body in bodies]),
        len(bodies),
    )


@pytest.mark.real_parts
def test_the_audit_refuses_a_block_that_does_not_cover_its_session(own_rig, tmp_path):
    own_rig.engage()[2].close()
    assert own_rig.audit(tmp_path / "sound")
    of = SessionBlock.of
    with patched(SessionBlock, "of", lambda session_id, _, at: of(session_id, Frontier(), at)):
        own_rig.engage()[2].close()
    with pytest.raises(VerificationError, match="Block does not cover the entries of its session"):
        own_rig.audit(tmp_path / "faulty")


def test_a_session_closes_when_its_mandate_expires(own_rig, skip_ahead):
    short, long = (own_rig.engage(exp=int(own_rig.now().timestamp()) + each)[2] for each in (100, 1000))
    skip_ahead(seconds=101)
    own_rig.restart()
    own_rig.run_timers()
    reasons = [own_rig.agent.get_session(each.session_id).closure_reason for each in (short, long)]
    assert reasons == ["MANDATE_EXPIRED", None]


def test_an_agent_has_only_so_many_sessions_open_under_one_root(rig, monkeypatch):
    monkeypatch.setattr(sessions, "MAX_OPEN", 1)
    target, root, session = rig.engage()
    own, others = (rig.agent.mandates.delegate(root, grant(agent_id=each)) for each in ("agent", "sub-agent"))
    with pytest.raises(Overloaded):
        rig.agent.open_session(own)
    assert rig.engage(target)
    assert rig.sub_agent.open_session(others)
    session.close()
    assert rig.agent.open_session(own)


@pytest.mark.parametrize(
    ("states", "scope"),
    [
        (("AWAITING_CONFIRMATION", "CANCELLED"), "IN_SCOPE"),
        (("AWAITING_CONFIRMATION", "EXPIRED"), "PARTIAL_SCOPE"),
        (("CONFIRMED", "CANCELLED"), "OUT_OF_SCOPE"),
    ],
)
def test_an_endorsement_says_whether_the_mandate_reaches_the_outcome(rig, states, scope):
    agent, _, mandate = engage_new(rig)
    found = rig.principal.mandates.endorse(
        mandate_id(mandate), target_state=states[0], plan_b_state=states[1], **EXPECTED
    )
    assert (found.scope_status, found.entry.event_type) == (scope, "ENDORSED_EOD")
    if scope == "OUT_OF_SCOPE":
        with denied("IDP_ENDORSED_EOD_INVALID"):
            agent.open_session(mandate, endorsed_eod_id=found.endorsed_eod_id)
    else:
        session = agent.open_session(mandate, endorsed_eod_id=found.endorsed_eod_id)
        session.transition(CANCEL)
        assert session.close().closure_reason == (
            "PLAN_B_ACHIEVED" if scope == "IN_SCOPE" else "AGENT_DECLARED"
        )


def test_a_class_3_agent_acts_only_towards_an_endorsed_outcome(rig):
    agent, target, mandate = engage_new(rig, agent_class=3)
    elsewhere, own = (
        rig.principal.mandates.endorse(
            mandate_id(each), target_state="FEASIBILITY_CHECK", **EXPECTED
        ).endorsed_eod_id
        for each in (rig.engage(target)[1], mandate)
    )
    with denied("IDP_ENDORSED_EOD_REQUIRED"):
        agent.open_session(mandate)
    with denied("IDP_ENDORSED_EOD_INVALID"):
        agent.open_session(mandate, endorsed_eod_id=elsewhere)
    session = agent.open_session(mandate, endorsed_eod_id=own)
    with patched(session, "_endorsed_eod_id", None), denied("IDP_ENDORSED_EOD_REQUIRED"):
        session.transition(CHECK)
    session.transition(CHECK)
    told = rig.stream(target)[-3]["decision"]["context"]["idp"]
    assert (told["has_endorsed_eod"], told["eod_scope_status"]) == (True, "IN_SCOPE")
    assert session.close().closure_reason == "GOAL_ACHIEVED"


def test_a_class_2_agent_without_an_outcome_is_noted(rig):
    for agent_class in 1, 2:
        agent, target, mandate = engage_new(rig, agent_class=agent_class)
        assert agent.open_session(mandate).transition(CHECK)
        assert ("EOD_ABSENT" in rig.kinds(target)) == (agent_class == 2)


def test_only_the_principal_has_an_outcome_endorsed_and_each_once(rig):
    agent, _, mandate = engage_new(rig)
    first = rig.principal.mandates.endorse(mandate_id(mandate), target_state="CANCELLED", **EXPECTED)
    entry, rival = json.loads(first.entry.json), rig.newcomer()
    signed = entry["signed_eod"]
    assert entry["eod_hash"] == hashlib.sha256(canonical.encode(jose.parse(signed, "it").claims)).hexdigest()
    with rig.unchanged():
        again = rig.call(wire.EndorseOutcomeRequest(signed_eod=signed), "principal")
        assert again.endorsed_eod_id == first.endorsed_eod_id
        other = amend(signed, rig.key("principal"), outcome.TYP, submitted_at="2030-01-01T00:00:00Z")
        with status("ALREADY_EXISTS"):
            rig.call(wire.EndorseOutcomeRequest(signed_eod=other), "principal")
        for client, state, error in (
            (agent, "CANCELLED", Forbidden),
            (rival, "CANCELLED", NotFound),
            (rig.principal, "DONE", Malformed),
        ):
            with pytest.raises(error):
                client.mandates.endorse(mandate_id(mandate), target_state=state, **EXPECTED)


def test_an_agent_that_is_sure_and_wrong_is_warned_across_sessions_and_cedar_knows(own_rig):
    rig = own_rig
    rig.load(
        examples.BOOKING_POLICY
        + f'forbid (principal, action == Action::"{CANCEL}", resource)'
        + " when { context.agent_miscalibration_active };"
    )

    def attempt(action, confidence=0.9):
        """Attempts the action in a new session on a new object."""
        try:
            return rig.engage()[2].transition(action, reasoning(confidence)).warnings
        except Denied as refusal:
            return refusal.code, *refusal.warnings

    def warnings():
        entries = map(Entry.read, rig.log.reader.entries(range(rig.log.durable_size)))
        return [each for each in entries if each.event_type == "CONFIDENCE_MISCALIBRATION_WARNING"]

    # Four out of ten does not exceed the threshold, and an intent with low confidence does not count.
    for action, confidence in [(REVISE, 0.8)] * 4 + [(CHECK, 0.9)] * 6 + [(REVISE, 0.79)]:
        attempt(action, confidence)
    assert warnings() == []
    rig.restart()
    # The escalation takes the count over the threshold, and is still approved as requested.
    assert rig.principal.escalations.approve(
        held(rig.engage()[2], CANCEL, reasoning(), hem_urgency="REQUIRED")
    )
    assert attempt(CANCEL) == ("POLICY_DENY", "CONFIDENCE_MISCALIBRATION_WARNING")
    [warning] = warnings()
    assert (warning.header.agent_id, warning.header.session_id) == ("agent", None)
    assert (warning.event.window_size, warning.event.high_conf_count, warning.event.deny_hem_count) == (
        12,
        11,
        5,
    )
    for _ in range(3):
        attempt(CHECK)
    assert attempt(CANCEL) == ()


@pytest.mark.parametrize(("level", "opens"), [(2, True), (3, False)])
def test_a_type_that_needs_a_higher_level_than_the_evidence_shows_gets_no_session(rig, level, opens):
    target = rig.booking(rig.variant(minimum_level=level))
    if opens:
        assert rig.engage(target)[2].transition(CHECK)
    else:
        with denied("GEC_LEVEL_INSUFFICIENT"):
            rig.engage(target)
