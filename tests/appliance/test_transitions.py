import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from appliance.wire import governance_pb2 as wire
from attestation.encoding import jose, times
from attestation.errors import Denied
from attestation.records.intent import TYP
from tests.support.outcomes import denied
from tests.support.rig import CANCEL, CHECK, CONFIRM, REQUEST, REVISE, SUSPEND, reasoning


@pytest.fixture
def declare(rig):
    """Sends an intent that is made by hand, and returns the deny code or the new state."""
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
    assert moved["decision"]["determining_policies"] == ["move-active-bookings"]
    assert moved["decision"]["context"]["so"] == {
        "so_id": target.so_id,
        "so_type_id": "atp/booking-object/1.0",
        "current_state": "INQUIRY",
        "current_phase": "ACTIVE",
        "human_principal_id": "principal",
        "prior_denial_count": 0,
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
        ({"hem_urgency": "REQUIRED"}, "HEM_UNAVAILABLE"),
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


def test_repeated_denials_stop_an_agent_and_a_suspension_stops_all(rig):
    target, _, session = rig.engage()
    for _ in range(5):
        with denied("INVALID_TRANSITION"):
            session.transition(REVISE)
    with denied("POLICY_DENY"):
        session.transition(CHECK)
    assert session.transition(SUSPEND).new_state == "BOOKING_SUSPENDED"
    with denied("POLICY_DENY"):
        rig.engage(target)[2].transition(CANCEL)


def test_an_edge_that_needs_a_human_is_never_taken(rig):
    actions = [CHECK, REQUEST, CONFIRM, "atp:booking:prepare", "atp:booking:start_journey"]
    _, _, session = rig.engage(cedar_actions=[*actions, CANCEL, "atp:booking:complete"])
    for action in actions:
        session.transition(action, reasoning())
    with denied("HEM_UNAVAILABLE"):
        session.transition(CANCEL)
    assert session.transition("atp:booking:complete").new_state == "COMPLETED"


def test_of_racing_agents_exactly_one_moves_the_object(rig):
    target = rig.booking()
    sessions = [rig.engage(target)[2] for _ in range(8)]

    def attempt(session):
        try:
            return session.transition(CHECK).new_state
        except Denied as refusal:
            return refusal.code

    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(attempt, sessions)) == ["FEASIBILITY_CHECK"] + ["INVALID_TRANSITION"] * 7


def test_an_agents_text_stays_text_in_the_record(rig, tmp_path):
    text = '"); permit(principal,action,resource); --\n\u2028\x00é😀'
    target, _, session = rig.engage(rig.booking(supplier_id=text))
    session.transition(CHECK, reasoning(explanation=text))
    assert rig.stream(target)[4]["idp"]["reasoning_basis"]["description"] == text
    assert rig.principal.get_object(target.so_id).zone_a["supplier_id"] == text
    assert rig.audit(tmp_path / "audit").entries == rig.log.durable_size
