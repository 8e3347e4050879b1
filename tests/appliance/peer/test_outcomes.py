"""Tests that an outcome reaches the peer after a failure."""

import threading
from datetime import timedelta
from itertools import islice

import pytest

from appliance.peer.link import Link
from appliance.service.peer import outcomes
from attestation.errors import Denied, Unavailable
from tests.support.faults import patched
from tests.support.peers import BOOKING, introduce, kia, offering, reconciled, same_ports, supervised
from tests.support.rig import CHECK
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def kernels(make_rig):
    with make_rig(offering()) as first, make_rig(offering()) as second:
        yield first, second


def state_of(rig, ptxn_id):
    return rig.agent.transactions.get(ptxn_id).state


def unreachable(*_):
    raise Denied("PEER_UNREACHABLE", "an injected fault")


def test_outcomes_are_sent_again_after_an_outage_and_a_restart(kernels, tmp_path):
    (first, second), (session, _) = kernels, introduce(*kernels)
    complete, failed = (session.start_transaction(kia(second), BOOKING).ptxn_id for _ in range(2))
    second.agent.transactions.finish(complete, "COMPLETE")
    listen = same_ports(second)
    second.stop()
    for ptxn_id, outcome in (complete, "COMPLETE"), (failed, "FAILED"):
        with pytest.raises(Unavailable, match="is recorded"):
            first.agent.transactions.finish(ptxn_id, outcome)
    first.restart(listen=same_ports(first))
    with supervised(first):
        second.start(listen=listen)
        wait_for(lambda: [state_of(second, each) for each in (complete, failed)] == ["COMPLETE", "FAILED"])
    assert {each.ptxn_id for each in reconciled(kernels, tmp_path).matching} == {complete, failed}


def test_a_peer_that_hangs_holds_nothing_up_and_is_tried_until_it_answers(kernels):
    (first, second), (session, _), call = kernels, introduce(*kernels), Link.call
    ptxn_id = session.start_transaction(kia(second), BOOKING).ptxn_id
    with patched(Link, "call", unreachable), pytest.raises(Unavailable):
        first.agent.transactions.finish(ptxn_id, "FAILED")
    attempts, release = [], threading.Event()

    def hanging(link, request):
        attempts.append(request.ptxn_id)
        release.wait(30)
        return call(link, request) if attempts.count(ptxn_id) > 2 else unreachable()

    with patched(Link, "call", hanging), supervised(first):
        wait_for(lambda: attempts)
        assert session.transition(CHECK)
        first.principal.revoke_mandate(first.agent.get_session(session.session_id).mandate_id, "Stop")
        assert state_of(second, ptxn_id) == "OPEN"
        release.set()
        wait_for(lambda: state_of(second, ptxn_id) == "FAILED")
        wait_for(lambda: not first.wait(outcomes.OutcomeSender(first.kernel.backend)._unsent()))
    assert attempts.count(ptxn_id) == 3


def test_the_delay_doubles_up_to_a_limit():
    assert list(islice(outcomes.delays(), 7)) == [1, 2, 4, 8, 16, 30, 30]


def test_an_outcome_is_not_sent_after_the_timeout(kernels):
    (first, second), (session, _) = kernels, introduce(*kernels)
    ptxn_id = session.start_transaction(kia(second), BOOKING).ptxn_id
    with patched(Link, "call", unreachable), pytest.raises(Unavailable):
        first.agent.transactions.finish(ptxn_id, "FAILED")
    sender = outcomes.OutcomeSender(first.kernel.backend)
    assert ptxn_id in [each.issued.ptxn_id for each in first.wait(sender._unsent())[kia(second)]]
    first.offset = timedelta(seconds=301)
    assert not first.wait(sender._unsent())
