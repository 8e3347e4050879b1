"""Tests proofs, repeated calls and invalid input at the wire level."""

from datetime import timedelta

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import ProtoReflectionDescriptorDatabase
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from appliance import examples
from appliance.wire import attestation_pb2, registry_pb2
from appliance.wire import governance_pb2 as wire
from appliance.wire.zone import encode_zone
from tests.support.outcomes import status

CREATE = wire.CreateObjectRequest(
    so_type_id=examples.BOOKING_TYPE_ID, zone_a=encode_zone(examples.SAMPLE_BOOKING)
)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"kernel_id": "0" * 64}, "another kernel"),
        ({"method": "/soos.gec.v1.GovernanceService/GetObject"}, "another method"),
        ({"body": b"other"}, "another request"),
        ({"jti": "short"}, "jti"),
    ],
)
def test_a_proof_holds_for_one_kernel_method_and_body(rig, changes, words):
    with rig.unchanged(), status("UNAUTHENTICATED", words):
        rig.send(CREATE, rig.proof(CREATE, "principal", **changes))
    assert rig.call(CREATE, "principal").object.so_id


def test_a_call_without_a_valid_proof_is_refused(rig):
    signed, other = rig.proof(CREATE, "principal"), rig.proof(CREATE, "agent")
    for proof in None, "nonsense", f"{signed.rpartition('.')[0]}.{other.rpartition('.')[2]}":
        with rig.unchanged(), status("UNAUTHENTICATED"):
            rig.send(CREATE, proof)


@pytest.mark.parametrize(("age", "fresh"), [(290, True), (310, False), (-50, True), (-70, False)])
def test_a_proof_lasts_five_minutes_for_changes_and_reads(rig, age, fresh):
    for request in CREATE, wire.GetObjectRequest(so_id=rig.booking().so_id):
        proof = rig.proof(request, "principal", now=rig.now() - timedelta(seconds=age))
        if fresh:
            assert rig.send(request, proof).object.so_id
        else:
            with status("UNAUTHENTICATED", "too old or dated in the future"):
                rig.send(request, proof)


def test_a_change_sent_again_gets_its_first_answer_also_after_a_restart(own_rig):
    proof = own_rig.proof(CREATE, "principal", jti="j" * 16)
    first = own_rig.send(CREATE, proof)
    for _ in range(2):
        with own_rig.unchanged():
            assert own_rig.send(CREATE, proof) == first
            other = wire.RevokeMandateRequest(mandate_id="any", reason="any")
            with status("UNAUTHENTICATED", "already used"):
                own_rig.send(other, own_rig.proof(other, "principal", jti="j" * 16))
        own_rig.restart()
    own_rig.offset = timedelta(minutes=6)
    with status("UNAUTHENTICATED", "too old"):
        own_rig.send(CREATE, proof)


def test_bad_requests_get_the_right_status_and_change_nothing(rig):
    unknown = rig.booking().so_id[:-12] + "0" * 12
    cases = [
        (wire.OpenSessionRequest(mandate_jwt="not.a.token"), "agent", "INVALID_ARGUMENT"),
        (wire.TransitionRequest(), "agent", "INVALID_ARGUMENT"),
        (wire.GetObjectRequest(so_id=unknown), "principal", "NOT_FOUND"),
        (wire.GetObjectRequest(so_id="😀" * 100_000), "principal", "NOT_FOUND"),
        (wire.CreateObjectRequest(so_type_id="no/such/type"), "principal", "NOT_FOUND"),
        (wire.BindMandateRequest(mandate_jwt="x" * (2 << 20)), "principal", "RESOURCE_EXHAUSTED"),
        (
            registry_pb2.RegisterPartyRequest(party_id="p", public_key=b"short", roles=[3]),
            "operator",
            "INVALID_ARGUMENT",
        ),
        (
            registry_pb2.RegisterPartyRequest(party_id="p", public_key=bytes(32), roles=[9]),
            "operator",
            "INVALID_ARGUMENT",
        ),
        (registry_pb2.RegisterTypeRequest(declaration_json="[" * 100_000), "operator", "INVALID_ARGUMENT"),
        (registry_pb2.DesignateSessionRequest(session_id="none"), "operator", "NOT_FOUND"),
        (attestation_pb2.ChallengeRequest(), "agent", "INVALID_ARGUMENT"),
    ]
    for request, party, expected in cases:
        with rig.unchanged(), status(expected):
            rig.call(request, party)


@pytest.mark.parametrize(("tail", "words"), [(b"\xff", "is not a"), (b"\x78\x01", "does not know")])
def test_a_body_that_is_not_the_message_is_refused(rig, tail, words):
    body = CREATE.SerializeToString() + tail
    with rig.unchanged(), status("INVALID_ARGUMENT", words):
        rig.send(CREATE, rig.proof(CREATE, "principal", body=body), body)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.text(), st.text(), st.text())
def test_arbitrary_text_is_an_invalid_argument(rig, so_id, action, token):
    with status("INVALID_ARGUMENT"):
        rig.call(wire.TransitionRequest(so_id=so_id, cedar_action=action, mandate_jwt=token), "agent")


def test_health_and_reflection_answer_over_tls_only(rig):
    request = health_pb2.HealthCheckRequest(service="soos.gec.v1.GovernanceService")
    assert (
        health_pb2_grpc.HealthStub(rig.channel).Check(request).status
        == health_pb2.HealthCheckResponse.SERVING
    )
    described = ProtoReflectionDescriptorDatabase(rig.channel)
    assert "soos.gec.v1.AuditService" in described.get_services()
    assert (
        described.FindFileContainingSymbol("soos.gec.v1.TransitionRequest").service[0].name
        == "GovernanceService"
    )
    with grpc.insecure_channel(rig.grpc, [("grpc.enable_http_proxy", 0)]) as plain, status("UNAVAILABLE"):
        health_pb2_grpc.HealthStub(plain).Check(request, timeout=5)


def test_no_number_of_other_calls_makes_a_replay_count_again(own_rig):
    """Ids are evicted from the cache only by age, so no number of calls can evict an unexpired id."""
    rig, backend = own_rig, own_rig.kernel.backend
    proof = rig.proof(CREATE, "principal")
    first, answers = rig.send(CREATE, proof), rig.log.idempotency
    header = rig.last_entry().header

    def flood(_):
        for number in range(200_000):
            answers.note(replace(header, request=replace(header.request, jti=f"other-{number}")))

    rig.wait(backend.run(flood))
    assert rig.booking()
    for _ in range(2):
        with rig.unchanged():
            assert rig.send(CREATE, proof) == first
        rig.restart()
