import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from appliance.wire import governance_pb2 as wire
from attestation.encoding import jose, times
from attestation.errors import Denied, Malformed
from attestation.records.governance.intent import TYP
from tests.support.outcomes import denied
from tests.support.rig import CANCEL, CHECK, CONFIRM, REQUEST, REVISE, SUSPEND, reasoning, walk

pytestmark = pytest.mark.in_memory


@pytest.fixture
def declare(rig):
    """Provides a function that sends a custom intent, and returns the deny code or the new state."""
    target, mandate, session = rig.engage(mission_ref="trip-1")

    def send(action=CHECK, signer="agent", typ=TYP, **changes):
        intent = {
            "idp_id": str(uuid.uuid4()),
            "session_id": session.session_id,
            "so_id": target.so_id,
            "mandate_id": jose.parse(mandate, "the mandate").claims["jti"],
            "step_sequence": 1,
            "requested_action": action,
            "hem_urgency": "NONE",
            "timestamp": times.show(rig.now()),
            "mission_ref": "trip-1",
        }
        signed = jose.sign(intent | changes, rig.key(signer), typ)
        request = wire.TransitionRequest(
            so_id=target.so_id, cedar_action=action, mandate_jwt=mandate, signed_intent=signed
        )
        reply = rig.call(request, "agent")
        return reply.denial.deny_code or reply.permit.new_state

    return send


def test_a_permit_and_a_denial_leave_their_entries_in_order(rig):
    target, _, session = rig.engage()
    permit = session.transition(CHECK, reasoning())
    with denied("INVALID_TRANSITION") as refusal:
        session.transition(CHECK, reasoning())
    stream = rig.stream(target)
    assert [entry["event_type"] for entry in stream] == [
        *("SO_CREATED", "MANDATE_BOUND", "SESSION_OPENED", "XPID_DERIVED"),
        *("IDP_SUBMITTED", "STATE_TRANSITIONED", "ACTION_RESULT_RECORDED", "IDP_COMMITMENT_VERIFIED"),
        *("IDP_SUBMITTED", "CEDAR_DENY_RECORDED", "ACTION_RESULT_RECORDED"),
    ]
    moved = stream[5]
    assert (moved["event_id"], moved["log_index"]) == (permit.event_id, permit.log_index)
    assert stream[7]["transition_event"] == permit.event_id
    assert stream[8]["idp_id"] == refusal.value.idp_id
    assert moved["decision"]["determining_policies"] == ["move-bookings"]
    assert moved["decision"]["context"]["so"] == {
        "so_id": target.so_id,
        "so_type_id": "atp/booking-object/1.0",
        "current_state": "INQUIRY",
        "current_phase": "ACTIVE",
        "human_principal_id": "principal",
        "prior_denial_count": 0,
        "cumulative_denial_count": 0,
        "mandate_count": 1,
    }


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"signer": "principal"}, "IDP_SIGNATURE_INVALID"),
        ({"typ": "JWT"}, "IDP_SIGNATURE_INVALID"),
        ({"hem_urgency": "SOON"}, "IDP_MALFORMED"),
        ({"confidence_level": 1.5}, "IDP_MALFORMED"),
        ({"metadata": {"text": "x" * 20_000}}, "IDP_MALFORMED"),
        ({"so_id": "another"}, "IDP_SO_MISMATCH"),
        ({"mandate_id": "another"}, "IDP_MANDATE_MISMATCH"),
        ({"session_id": "another"}, "IDP_SESSION_MISMATCH"),
        ({"requested_action": CANCEL}, "IDP_ACTION_MISMATCH"),
        ({"gec_instance_id": "another"}, "IDP_GEC_MISMATCH"),
        ({"mandate_reference": "https://spo.invalid"}, "IDP_SPO_UNRESOLVED"),
        ({"endorsed_eod_id": "another"}, "IDP_ENDORSED_EOD_INVALID"),
        ({"mission_ref": "trip-2"}, "MJWT_MISSION_REF_MISMATCH"),
        ({"mission_ref": None}, "MJWT_MISSION_REF_MISMATCH"),
    ],
)
def test_a_faulty_intent_is_denied_and_a_sound_one_then_passes(declare, changes, code):
    assert declare(**changes) == code
    assert declare(step_sequence=2) == "FEASIBILITY_CHECK"


def test_an_intent_and_a_step_count_once(declare):
    idp_id = str(uuid.uuid4())
    assert declare(idp_id=idp_id, step_sequence=5) == "FEASIBILITY_CHECK"
    assert declare(REQUEST, idp_id=idp_id, step_sequence=6) == "IDP_DUPLICATE"
    assert declare(REQUEST, step_sequence=5) == "IDP_STEP_OUT_OF_ORDER"
    assert declare(REQUEST, step_sequence=6) == "AWAITING_CONFIRMATION"


def test_cedar_reads_the_confidence_and_denials_are_counted(rig):
    _, _, session = rig.engage()
    session.transition(CHECK)
    session.transition(REQUEST)
    for earlier, declared in enumerate([None, reasoning(0.79999)]):
        with denied("POLICY_DENY") as refusal:
            session.transition(CONFIRM, declared)
        assert refusal.value.prior_denial_count == earlier
    assert session.transition(CONFIRM, reasoning(0.8)).new_state == "CONFIRMED"


def test_repeated_denials_stop_an_agent_but_for_raising_the_alarm(rig):
    _, _, session = rig.engage()
    for _ in range(5):
        with denied("INVALID_TRANSITION"):
            session.transition(REVISE)
    with denied("POLICY_DENY"):
        session.transition(CHECK)
    assert session.transition(SUSPEND).new_state == "BOOKING_SUSPENDED"


def test_of_50_concurrent_requests_for_one_edge_exactly_one_passes(real_rig):
    rig = real_rig
    target = rig.booking()
    # Under one mandate, the example policy would stop the agent after five denials.
    sessions, start = [rig.engage(target)[2] for _ in range(50)], threading.Barrier(50)

    def attempt(session):
        start.wait(30)
        try:
            return session.transition(CHECK).new_state
        except Denied as refusal:
            return refusal.code

    with ThreadPoolExecutor(50) as pool:
        assert sorted(pool.map(attempt, sessions)) == ["FEASIBILITY_CHECK"] + ["INVALID_TRANSITION"] * 49
    assert rig.kinds(target).count("STATE_TRANSITIONED") == 1


def test_an_agents_text_stays_text_in_the_record(real_rig, tmp_path):
    rig = real_rig
    text = '"); permit(principal,action,resource); --\n\u2028\x00é😀'
    target, _, session = rig.engage(rig.booking(supplier_id=text))
    session.transition(CHECK, reasoning(explanation=text))
    assert rig.stream(target)[4]["idp"]["reasoning_basis"]["description"] == text
    assert rig.principal.get_object(target.so_id).zone_a["supplier_id"] == text
    assert rig.audit(tmp_path / "audit").entries == rig.log.durable_size


def test_a_denial_names_what_to_change_and_no_threshold(rig):
    target, _, session = rig.engage(cedar_actions=[CHECK, REQUEST, CONFIRM, CANCEL])
    walk(session, "AWAITING_CONFIRMATION")
    with denied("MANDATE_SCOPE") as first:
        session.transition(SUSPEND)
    assert (first.value.enrichment, first.value.last_deny_code) == ((), None)
    with denied("POLICY_DENY") as second:
        session.transition(CONFIRM, reasoning(0.5))
    refusal = second.value
    assert (refusal.enrichment, refusal.last_deny_code) == (("confidence_level",), "MANDATE_SCOPE")
    assert refusal.available_actions == (CANCEL, CONFIRM)
    assert refusal.idp_echo == rig.stream(target)[-3]["idp"]
    told = f"{refusal} {refusal.what_changed_guidance}"
    assert "confidence_level" in told
    assert "0.8" not in told
    assert "confirm-only" not in told

    retry = {"basis": "RETRY_CONTINUATION"}
    with denied("POLICY_DENY") as vague:
        session.transition(CONFIRM, reasoning(0.6, **retry))
    assert vague.value.warnings == ("RETRY_WHAT_CHANGED_WEAK", "RETRY_WITHOUT_PRIOR_REF")
    specific = reasoning(0.9, **retry, explanation="confidence_level rose", context_refs=[refusal.idp_id])
    assert session.transition(CONFIRM, specific).warnings == ()


def test_a_thin_intent_is_told_of_both_fields_that_it_lacks(own_rig):
    condition = 'context.idp.profile == "IDP_STANDARD" && context.idp.reasoning_basis.type == "INFERENCE"'
    own_rig.load(f'permit (principal, action in Action::"soos:transition", resource) when {{ {condition} }};')
    session = own_rig.engage()[2]
    for declared, fields in (
        (None, ("confidence_level", "reasoning_basis.type")),
        (reasoning(), ("reasoning_basis.type",)),
    ):
        with denied("POLICY_DENY") as refusal:
            session.transition(CHECK, declared)
        assert refusal.value.enrichment == fields
    assert session.transition(CHECK, reasoning(basis="INFERENCE"))


def test_a_transition_writes_only_declared_fields_that_its_edge_lists(rig):
    target, _, session = rig.engage()
    session.transition(CHECK)
    for update in {"passport": "X1"}, {"journey_date": 7}:
        with rig.unchanged(), pytest.raises(Malformed, match="Zone A"):
            session.transition(REVISE, zone_a=update)
    with denied("ZONE_A_WRITE_DENIED"):
        session.transition(REVISE, zone_a={"journey_date": "2031-01-01", "operator_id": "another"})
    assert rig.agent.get_object(target.so_id).zone_a == target.zone_a
    session.transition(REVISE, zone_a={"journey_date": "2031-01-01"})
    assert rig.agent.get_object(target.so_id).zone_a == target.zone_a | {"journey_date": "2031-01-01"}
    assert rig.stream(target)[-3]["decision"]["context"]["zone_a_update"] == {"journey_date": "2031-01-01"}
