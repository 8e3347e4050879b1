"""Tests consent in transfers and in transactions, between two real kernels."""

import pytest

from appliance.dev.layout import AGENT
from appliance.examples import BOOKING_TYPE_ID, SAMPLE_BOOKING
from appliance.kernel.peer import peerings
from attestation.audit.replay.depth import Depth
from attestation.audit.replay.replay import Replay
from attestation.errors import FailedPrecondition, VerificationError
from attestation.records import events
from attestation.rules.consent.register import Consents
from attestation.rules.policies.cedar_schema import PEER
from attestation.verify import verify_audit
from tests.support.consent import DAY, GATE, USED, consent, issue, session_with, withdraw
from tests.support.faults import patched
from tests.support.outcomes import denied
from tests.support.peers import BOOKING, introduced, kia, siblings
from tests.support.rig import CHECK, grant
from tests.support.rollback import recover, snapshot
from tests.support.snapshots import check_paging


@pytest.fixture(scope="module")
def kernels(make_rig, tmp_path_factory):
    with siblings(make_rig) as both:
        bundle = both[0].bundle(99, consent=dict.fromkeys((CHECK, *PEER), GATE))
        for rig in both:
            rig.operator.load_policy(bundle)
        yield both
        for rig in both:
            check_paging(
                rig.log, (), tmp_path_factory.mktemp("paged") / "snapshot.db", rig.log.durable_size // 4
            )


@pytest.fixture
def audit(tmp_path_factory):
    def of_part(rig, **covers):
        rig.auditor.export_audit(package := tmp_path_factory.mktemp("part") / "audit", **covers)
        return verify_audit(package, rig.trust, allow_simulated=True)

    return of_part


def test_a_withdrawal_moves_with_an_object_and_a_later_one_names_the_other_kernel(kernels, audit):
    first, second = kernels
    early, late, target = consent(), consent(), first.booking()
    of_early, of_late, local = issue(first, early, target), issue(first, late, target), issue(second, early)
    assert withdraw(first, early).other_kernels == ()
    first.operator.move_object(target.so_id, kia(second))
    for mandate in of_early, local:
        with denied("CONSENT_WITHDRAWN"):
            (refused := second.agent.open_session(mandate)).transition(CHECK)
    assert withdraw(first, late).other_kernels == (kia(second),)
    (session := second.agent.open_session(of_late)).transition(CHECK)
    withdraw(second, late)
    with denied("CONSENT_WITHDRAWN"):
        session.transition(CHECK)
    # Each partial export needs a withdrawal that is not in its own stream.
    assert audit(first, so_id=target.so_id).moves
    assert audit(second, so_id=refused.so_id).decisions_replayed == 1
    assert audit(second, session_id=session.session_id).decisions_replayed == 2


def test_a_transferred_withdrawal_does_not_stop_the_destinations_other_principals(kernels, audit):
    first, second = kernels
    issue(first, given := consent(), target := first.booking())
    withdraw(first, given)
    first.operator.move_object(target.so_id, kia(second))
    other = second.newcomer()
    theirs = other.create_object(BOOKING_TYPE_ID, SAMPLE_BOOKING)
    mandate = other.mandates.issue(theirs, grant(agent_id=AGENT, lifetime=DAY, consent_scope=given))
    assert second.agent.open_session(mandate).transition(CHECK)
    assert audit(second).moves


def test_the_audit_refuses_a_transfer_that_drops_a_withdrawal(kernels, audit):
    first, second = kernels
    issue(first, given := consent(), target := first.booking())
    withdraw(first, given)
    with patched(Consents, "withdrawn_on", lambda *_: ()):
        first.operator.move_object(target.so_id, kia(second))
    with pytest.raises(VerificationError, match="does not state the withdrawn consents"):
        audit(first, so_id=target.so_id)


def test_a_transaction_with_a_peer_needs_the_consent_until_it_is_complete(kernels, audit):
    first, second = kernels
    responder = session_with(second, consent(), actions=PEER)
    second.operator.designate_session(responder.session_id)
    with denied("MJWT_CONSENT_ABSENT"):
        session_with(first, None, actions=PEER).start_transaction(kia(second), BOOKING)
    session = session_with(first, given := consent(), target := first.booking(), actions=PEER)
    ptxn_id = session.start_transaction(kia(second), BOOKING).ptxn_id
    assert USED in first.kinds(target)
    assert audit(second, so_id=responder.so_id).decisions_replayed == 1
    with patched(peerings, "check_continuing", lambda *_: None):
        withdraw(first, given)
        assert audit(first, so_id=target.so_id).decisions_replayed == 1
        first.agent.transactions.finish(ptxn_id, "COMPLETE")
    with pytest.raises(VerificationError, match="CONSENT_WITHDRAWN"):
        audit(first, so_id=target.so_id)
    ptxn_id = (
        session_with(first, given := consent(), actions=PEER).start_transaction(kia(second), BOOKING).ptxn_id
    )
    withdraw(first, given)
    with pytest.raises(FailedPrecondition, match="CONSENT_WITHDRAWN"):
        first.agent.transactions.finish(ptxn_id, "COMPLETE")


def test_the_audit_refuses_a_transaction_whose_consent_was_withdrawn_during_the_handshake(kernels):
    first, second = kernels
    second.operator.designate_session(session_with(second, consent(), actions=PEER).session_id)
    session = session_with(first, given := consent(), actions=PEER)
    session.start_transaction(kia(second), BOOKING)
    withdraw(first, given)
    entries = map(first.log.entry, range(first.log.durable_size))
    *before, issued, withdrawn = (each for each in entries if each.header.so_id in (None, session.so_id))
    assert isinstance(issued.event, events.PtxnIssued)

    def follow(*last):
        replay, certificate = Replay(Depth.OBJECT), first.folder.state.own_certificate()
        for entry in *before, *last:
            replay.follow(entry, certificate)

    follow(issued, withdrawn)
    with pytest.raises(VerificationError, match="CONSENT_WITHDRAWN"):
        follow(withdrawn, issued)


def test_an_object_does_not_leave_while_a_restore_may_have_lost_a_withdrawal(make_rig, audit, tmp_path):
    with siblings(make_rig) as (first, second):
        issue(first, given := consent(), target := first.booking())
        backup = snapshot(first, tmp_path / "backup")
        withdraw(first, given)
        recover(first, backup)
        introduced(first, second)
        with pytest.raises(FailedPrecondition, match="confirm-consents"):
            first.operator.move_object(target.so_id, kia(second))
        with patched(Consents, "blocks_transfer", lambda *_: False):
            first.operator.move_object(target.so_id, kia(second))
        with pytest.raises(VerificationError, match="a restore has suspended"):
            audit(first, so_id=target.so_id)
