"""Tests each side's decisions on what may change between two steps of a handshake. No peer is running."""

import secrets
import uuid
from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import pytest

from appliance.kernel.peer import peerings
from appliance.peer import initiating, responding
from appliance.peer.settings import Offer, PeerSettings
from attestation.encoding import times
from attestation.encoding.ids import kia_urn
from attestation.encoding.keys import Jwk, fingerprint
from attestation.errors import Denied
from attestation.records import events
from attestation.records.exchange import ptr
from attestation.rules.policies.cedar_schema import PEER
from tests.support.faults import patched
from tests.support.outcomes import denied, held
from tests.support.peers import BOOKING, kia
from tests.support.rig import ACTIONS, CHECK, reasoning

SETTINGS, SECOND = PeerSettings(offer=Offer("inn", "CAP-EXP")), timedelta(seconds=1)


@pytest.fixture(scope="module")
def rig(make_memory_rig):
    """Returns a kernel whose log is not audited, because its peers have no certificates."""
    with make_memory_rig() as rig:
        yield rig


class Handshake:
    """A new session's handshake with a new peer, whose attestation is taken as given."""

    def __init__(self, rig):
        self.rig, self.session = rig, rig.engage(cedar_actions=[*ACTIONS, *PEER])[2]
        self.id, self.nonces = str(uuid.uuid4()), (secrets.token_hex(32), secrets.token_hex(32))
        manifest = SimpleNamespace(hash="0" * 64)
        self.peer = SimpleNamespace(
            kernel_id=secrets.token_hex(32), manifest=manifest, level=2, simulated=True
        )
        self.kia = kia_urn(self.peer.kernel_id)

    def decide(self, step, *arguments, caller=None, later=timedelta()):
        """Records a step's decision, and returns its last event."""

        def decision(ctx):
            moment = replace(ctx.moment, now=ctx.now + later)
            return step(replace(ctx, caller=caller or self.peer.kernel_id, moment=moment), *arguments)

        return self.rig.wait(self.rig.kernel.backend.act(decision))[-1].event

    def terms(self, kias, at=None):
        at = at or times.show_exactly(self.rig.now())
        name, hashes = ptr.derive_ptxn_id(*kias, at, *self.nonces), map(ptr.nonce_hash, self.nonces)
        return ptr.Terms(name, *kias, at, *hashes, "inn", None, BOOKING)

    def retire_the_peers_key(self):
        self.decide(peerings.follow_succession, (self.kia, kia_urn(secrets.token_hex(32))), "a certificate")

    def freeze_the_object(self):
        held(self.session, CHECK, reasoning(), hem_urgency="REQUIRED")


class Incoming(Handshake):
    def __init__(self, rig):
        super().__init__(rig)
        rig.operator.designate_session(self.session.session_id)
        self.decide(responding.attested, self.id, self.peer, self.nonces)

    def answer(self, at=None, **options):
        terms = self.terms((self.kia, kia(self.rig)), at)
        proposal = responding.Proposal(terms, ptr.Nonces(terms.ptxn_id, *self.nonces), None)
        return self.decide(responding.answer, proposal, SETTINGS, responding.Screening(self.kia), **options)


class Outgoing(Handshake):
    def start(self):
        request = initiating.Start(self.session._mandate, self.session.session_id, self.kia, BOOKING, None)
        return self.decide(initiating.start, request, caller=fingerprint(self.rig.key("agent").public_key()))

    def attest(self):
        self.id = self.start().handshake_id
        self.decide(initiating.attested, self.id, self.peer, self.nonces)
        return self

    def issue(self):
        terms, key = self.terms((kia(self.rig), self.kia)), Jwk.of(self.rig.key("peer").public_key())
        named, deadline = (terms.ptxn_id, terms.initiated_at), self.rig.now() + timedelta(hours=1)
        event = events.PtxnIssued(self.id, "INITIATING", *named, terms, "a signature", key, None, deadline)
        return self.decide(initiating.issued, event, "")


def test_a_greeting_is_checked_for_a_replay_again_when_it_is_recorded(rig):
    first, fresh = Incoming(rig), (secrets.token_hex(32), secrets.token_hex(32))
    for name, nonces in (first.id, fresh), (other := str(uuid.uuid4()), (first.nonces[0], fresh[1])):
        with denied("PEER_REPLAY"):
            first.decide(responding.attested, name, first.peer, nonces)
    assert first.decide(responding.attested, other, first.peer, fresh).handshake_id == other


def test_another_peer_can_neither_use_nor_end_a_handshake(rig):
    refusal = (handshake := Incoming(rig)).answer(caller="0" * 64)
    assert (refusal.deny_reason, refusal.handshake_id) == ("this kernel gave the caller no such nonce", None)
    assert isinstance(handshake.answer(), events.PtxnIssued)


def test_a_proposal_must_arrive_before_the_handshakes_deadline(rig):
    assert isinstance(Incoming(rig).answer(later=peerings.HANDSHAKE_TIME / 2), events.PtxnIssued)
    assert Incoming(rig).answer(later=peerings.HANDSHAKE_TIME + SECOND).deny_code == "PEER_TIMED_OUT"


@pytest.mark.parametrize(("hours", "zone"), [(-1, "Z"), (1, "Z"), (0, "+00:00")])
def test_a_proposal_must_state_the_time_of_the_handshake_in_utc(rig, hours, zone):
    at = times.show_exactly(rig.now() + timedelta(hours=hours)).replace("Z", zone)
    assert Incoming(rig).answer(at).deny_reason == "initiated_at is not the time of the handshake, in UTC"


def test_a_hash_collision_cannot_give_two_transactions_one_id(rig):
    used = Incoming(rig).answer().ptxn_id
    with patched(ptr, "derive_ptxn_id", lambda *_: used):
        assert "already used by an earlier transaction" in Incoming(rig).answer().deny_reason


def test_a_key_that_is_retired_after_its_greeting_cannot_propose(rig):
    (handshake := Incoming(rig)).retire_the_peers_key()
    assert "is retired" in handshake.answer().deny_reason


def test_a_countersignature_does_not_count_if_its_key_was_retired_meanwhile(rig):
    assert isinstance(Outgoing(rig).attest().issue(), events.PtxnIssued)
    (handshake := Outgoing(rig).attest()).retire_the_peers_key()
    with pytest.raises(Denied, match="is retired"):
        handshake.issue()


def test_an_agent_whose_object_is_frozen_can_neither_continue_nor_start_a_handshake(rig):
    (handshake := Outgoing(rig).attest()).freeze_the_object()
    with denied("HEM_PENDING_ACTIVE"):
        handshake.issue()
    assert handshake.start().deny_code == "HEM_PENDING_ACTIVE"
