"""Nothing is granted after the caller's deadline, and a withdrawal is recorded however late."""

import time
from contextlib import contextmanager

import pytest
from google.protobuf import json_format

from appliance.client import Client, mandate_id
from appliance.client.connection import method_of
from appliance.ledger import call_deadline
from appliance.wire import governance_pb2, routes, timeouts
from attestation.errors import Denied, GecError, Overloaded
from attestation.records.governance.proof import METADATA_KEY
from attestation.rules.evaluation import Evaluation
from tests.support.faults import patched
from tests.support.outcomes import denied, held, status
from tests.support.rig import CHECK, CONFIRM, reasoning
from tests.support.waiting import wait_for

TIMEOUT = 0.4


@contextmanager
def stalled_policy():
    """Makes each evaluation outlast `TIMEOUT`, and waits until one has ended."""
    run, ended = Evaluation.run, []

    def stalled(*given, **options):
        time.sleep(TIMEOUT * 1.5)
        ended.append(True)
        return run(*given, **options)

    with patched(Evaluation, "run", stalled):
        yield
        wait_for(lambda: ended)


def expired_header():
    return patched(timeouts, "encode", lambda _: "0")


@pytest.mark.parametrize("streaming", [False, True])
def test_a_permit_after_the_callers_deadline_is_rolled_back(real_rig, streaming):
    rig = real_rig
    target, mandate, patient = rig.engage()
    with Client(rig.grpc, rig.trust, rig.key("agent"), allow_simulated=True, streaming=streaming) as agent:
        session = agent.open_session(mandate)
        agent._connection.timeout = TIMEOUT
        # The client would otherwise send the call again.
        agent._connection._send_with_retry = lambda send, _=False: send(rig.channel)
        with stalled_policy(), pytest.raises(GecError):
            session.transition(CHECK)
    assert rig.current(target).current_state == "INQUIRY"
    assert patient.transition(CHECK)


def test_a_revocation_is_recorded_after_its_caller_has_given_up(real_rig):
    rig = real_rig
    _, mandate, session = rig.engage()
    request = governance_pb2.RevokeMandateRequest(mandate_id=mandate_id(mandate), reason="Late")
    release = rig.stall(20)
    with status("DEADLINE_EXCEEDED"):
        rig.send(request, rig.proof(request, "principal"), timeout=TIMEOUT)
    # This gives the server the time to cancel the call.
    time.sleep(0.1)
    release.set()
    with denied("MANDATE_REVOKED"):
        session.transition(CHECK)


@pytest.mark.in_memory
def test_without_a_deadline_a_slow_decision_may_only_deny_or_withdraw(own_rig):
    rig = own_rig
    _, mandate, session = rig.engage()
    with patched(call_deadline, "MAX_DECISION_SECONDS", -1):
        with rig.unchanged(), pytest.raises(Overloaded, match="to decide, so the call had no effect"):
            session.transition(CHECK)
        with denied("POLICY_DENY"):
            session.transition(CONFIRM)
        rig.principal.revoke_mandate(mandate_id(mandate), "Late")
    with denied("MANDATE_REVOKED"):
        session.transition(CHECK)


def test_an_approval_over_https_honours_the_timeout_header(real_rig):
    rig = real_rig
    target, _, session = rig.engage()
    hem_id, sent = held(session, CHECK, reasoning(), hem_urgency="REQUIRED"), []
    with (
        patched(rig.principal._connection, "call", lambda request, **_: sent.append(request) or 1 / 0),
        pytest.raises(ZeroDivisionError),
    ):
        rig.principal.escalations.approve(hem_id)
    [request] = sent
    body = json_format.MessageToJson(request).encode()

    def approve(timeout):
        headers = {METADATA_KEY: rig.proof(request, "principal", body=body), timeouts.KEY: timeout}
        path = routes.CALLS + routes.method_path(method_of(request))
        return rig.http.post(path, content=body, headers=headers).status_code

    assert (approve("0"), approve("soon")) == (429, 400)
    assert rig.current(target).current_state == "INQUIRY"
    assert approve("30") == 200


@pytest.mark.in_memory
def test_a_late_tool_call_is_not_permitted(tools):
    agent = tools.hire()
    assert agent.call()
    with expired_header(), tools.shop.reached(0):
        with tools.rig.unchanged(), pytest.raises(Overloaded, match="deadline passed"):
            agent.call("pay", amount=5)
        with denied("POLICY_DENY"):
            agent.call("pay", amount=5, payee="rival")
    assert agent.budget == (0, 0)


@pytest.mark.in_memory
def test_a_tool_is_not_called_if_the_deadline_passes_after_the_permit(tools):
    agent = tools.hire()
    assert agent.call()
    # The decision is taken to have ended in time.
    with (
        expired_header(),
        patched(call_deadline, "check_in_time", lambda *_: None),
        tools.shop.reached(0),
        pytest.raises(Denied, match="stopped before it ran"),
    ):
        agent.call("pay", amount=5)
    assert agent.budget == (0, 0)
