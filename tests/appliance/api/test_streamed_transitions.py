"""Tests streaming many transitions over one gRPC call."""

import time
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import pytest
from msgspec.structs import replace

from appliance.api.grpc import streams
from appliance.client import Client, Role, connection, mandate_id
from appliance.client.stream import METHOD
from appliance.host.http import GRACE_SECONDS
from appliance.wire import governance_pb2 as wire
from appliance.wire.routes import method_path
from attestation.errors import Overloaded, Unavailable
from attestation.records.governance.proof import METADATA_KEY
from tests.support.faults import patched
from tests.support.outcomes import denied, status
from tests.support.rig import CHECK, CONFIRM, REQUEST, REVISE, reasoning
from tests.support.waiting import wait_for


def streaming(rig, **options):
    return Client(rig.grpc, rig.trust, rig.key("agent"), allow_simulated=True, streaming=True, **options)


def exchange(rig, messages, party="agent"):
    call = rig.channel.stream_stream(method_path(METHOD), bytes, wire.StreamTransitionsResponse.FromString)
    metadata = [(METADATA_KEY, rig.proof(wire.StreamTransitionsRequest(), party))] if party else []
    return {answer.id: answer for message in call(iter(messages), 30, metadata) for answer in message.answers}


def request_of(rig):
    """Returns a valid request that the kernel has not seen."""
    session, caught = rig.engage()[2], []

    def catch(request, *at):
        caught.append(request)
        raise Unavailable("kept back")

    with patched(rig.agent._connection, "_sign", catch), pytest.raises(Unavailable):
        session.transition(CHECK, reasoning())
    return caught[0]


def test_threads_share_a_stream_and_each_gets_its_own_answer_and_record(rig, monkeypatch):
    records, alone, unary = [], set(), connection._unary
    monkeypatch.setattr(
        connection, "_unary", lambda method, *rest: alone.add(method.name) or unary(method, *rest)
    )

    def work(mandate):
        session = client.open_session(mandate)
        permits = [session.transition(action, reasoning()) for action in (CHECK, REVISE, CHECK)]
        with denied("INVALID_TRANSITION"):
            session.transition(CONFIRM, reasoning())
        return [each.new_state for each in permits]

    targets = [rig.booking() for _ in range(8)]
    mandates = [rig.mandate(each) for each in targets]
    for mandate in mandates:
        rig.principal.bind_mandate(mandate)
    with streaming(rig, on_record=records.append) as client, ThreadPoolExecutor(8) as pool:
        assert list(pool.map(work, mandates)) == [["FEASIBILITY_CHECK", "INQUIRY", "FEASIBILITY_CHECK"]] * 8
    assert len(set(records)) == 8 * 5
    assert "Transition" not in alone


def test_a_revocation_reaches_a_stream_that_is_open(rig):
    mandate = rig.mandate(rig.booking())
    rig.principal.bind_mandate(mandate)
    with streaming(rig) as client:
        session = client.open_session(mandate)
        session.transition(CHECK, reasoning())
        rig.principal.revoke_mandate(mandate_id(mandate), "Done")
        with denied("MANDATE_REVOKED"):
            session.transition(REQUEST, reasoning())


def test_each_call_needs_its_own_proof_and_fails_alone_and_counts_once(rig):
    request = request_of(rig)
    body, proof = request.SerializeToString(), rig.proof(request, "agent")
    given = [
        (body, ""),
        (body, rig.proof(request, "agent", method=method_path(METHOD))),
        (body + b"\x08\x01", proof),
        (b"\xff", rig.proof(request, "agent", body=b"\xff")),
        (body, proof),
        (body, proof),
    ]
    calls = [wire.StreamedCall(id=n, request=sent, proof=token) for n, (sent, token) in enumerate(given)]
    size = rig.log.durable_size
    answers = exchange(rig, [wire.StreamTransitionsRequest(calls=calls).SerializeToString()])
    assert [answers[n].status for n in range(6)] == [16, 16, 16, 3, 0, 0]
    assert answers[4].response == answers[5].response == rig.send(request, proof).SerializeToString()
    assert rig.log.durable_size == size + 4


@pytest.mark.parametrize("message", [b"\xff", b"", b"\x0a\x00" * 513], ids=["none", "empty", "long"])
def test_a_message_that_is_unfit_ends_the_stream(rig, message):
    with status("INVALID_ARGUMENT"):
        exchange(rig, [message])


def test_only_an_agent_opens_a_stream(rig):
    assert exchange(rig, []) == {}
    for party, refusal in (None, "UNAUTHENTICATED"), ("auditor", "PERMISSION_DENIED"):
        with status(refusal):
            exchange(rig, [], party)


def test_a_revoked_agent_cannot_keep_its_stream_open(rig):
    agent, outgoing = rig.newcomer(Role.AGENT), SimpleQueue()
    call = rig.channel.stream_stream(method_path(METHOD), bytes, wire.StreamTransitionsResponse.FromString)
    metadata = [(METADATA_KEY, rig.proof(wire.StreamTransitionsRequest(), agent._key))]
    message = wire.StreamTransitionsRequest(calls=[wire.StreamedCall()]).SerializeToString()
    replies = call(iter(outgoing.get, None), 10, metadata)
    try:
        outgoing.put(message)
        assert next(replies)
        rig.operator.revoke_party(agent.party_id, "Its key has leaked")
        outgoing.put(message)
        assert len(list(replies)) <= 1
    finally:
        outgoing.put(None)


def test_a_call_goes_alone_if_the_stream_is_refused_or_it_is_large(rig):
    def refuse(*_):
        raise Overloaded("no room")

    mandate = rig.mandate(rig.booking())
    rig.principal.bind_mandate(mandate)
    with streaming(rig) as client:
        session = client.open_session(mandate)
        with pytest.raises(Overloaded, match="larger than max"):
            session.transition(CHECK, reasoning(), zone_a={"supplier_id": "x" * (1 << 20)})
        assert client._connection._stream._current is None
        with patched(streams._Stream, "run", refuse):
            assert session.transition(CHECK, reasoning()).new_state == "FEASIBILITY_CHECK"
        assert client._connection._stream._current.ended


def test_an_idle_stream_is_ended_and_the_client_opens_another_even_after_a_restart(own_rig, monkeypatch):
    monkeypatch.setattr(streams, "IDLE_SECONDS", 0.3)
    mandate = own_rig.mandate(own_rig.booking())
    own_rig.principal.bind_mandate(mandate)
    with streaming(own_rig) as client:
        session = client.open_session(mandate)
        session.transition(CHECK, reasoning())
        wait_for(lambda: client._connection._stream._current.ended)
        session.transition(REVISE, reasoning())
        monkeypatch.undo()
        wait_for(lambda: client._connection._stream._current.can_reopen())
        session.transition(CHECK, reasoning())
        session.transition(REVISE, reasoning())
        began = time.monotonic()
        own_rig.stop()
        assert time.monotonic() - began < GRACE_SECONDS
        own_rig.start(listen=replace(own_rig.config.listen, grpc=own_rig.grpc))
        assert session.transition(CHECK, reasoning()).new_state == "FEASIBILITY_CHECK"
