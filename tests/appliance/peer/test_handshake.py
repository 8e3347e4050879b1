"""Tests what an operator and an agent can choose in a handshake, and what a handshake costs and leaves."""

import json
import secrets
from contextlib import ExitStack
from pathlib import Path

import pytest
import tomli_w

from appliance.client import Client, connection, site
from appliance.peer import responding
from appliance.peer.link import AttestedPeer, Link
from appliance.peer.settings import PeerSettings, read_peers
from attestation.encoding import canonical
from attestation.encoding.keys import Jwk
from attestation.errors import Forbidden, Malformed, NotFound, VerificationError
from attestation.records import events
from attestation.records.exchange.ptr import nonce_hash
from attestation.rules.policies.cedar_schema import PEER
from attestation.verify import verify_ptr
from tests.support.commands import gec_json
from tests.support.faults import patched
from tests.support.history import History
from tests.support.peers import BOOKING, allow, introduce, kia, offering, reconciled, refused, since
from tests.support.rig import ACTIONS

RELEASED = Path(__file__).parents[2] / "released"
MET = {"regimes": ["APPI"], "prohibitions": {"tier_2": 0}, "max_age_seconds": 600}
UNMET = {
    "does not declare DORA": {"regimes": ["DORA"]},
    "tier_1, but the minimum is 99": {"prohibitions": {"tier_1": 99}},
    "under CSAM": {"covered_actions": {"CSAM": 99}},
    "step 5, policy": {"cap_profile_ids": ["urn:another"]},
    "not among the accepted": {"cap_profile_hashes": ["sha256:" + "0" * 64]},
    "step 6, operator": {"operator_ids": ["urn:soos:kia:" + "0" * 64]},
    "not GOVERNMENT": {"trust_level": "GOVERNMENT"},
}


@pytest.fixture(scope="module")
def kernels(make_rig):
    """Returns two kernels that declare no need for an ACD Record, and have no designated session yet."""
    with ExitStack() as stack:
        with patched(Client, "designate_session", lambda *_: None):
            rigs = tuple(stack.enter_context(make_rig(offering())) for _ in range(2))
        yield rigs


def another_agent(rig):
    """Returns the session of a second agent that may respond to peers."""
    claims = {
        "sub": "sub-agent",
        "cnf": {"jwk": canonical.to_object(Jwk.of(rig.key("sub-agent").public_key()))},
    }
    mandate = rig.mandate(rig.booking(), cedar_actions=[*ACTIONS, *PEER], **claims)
    rig.principal.bind_mandate(mandate)
    return rig.sub_agent.open_session(mandate)


@pytest.mark.parametrize(
    ("judge", "codes"), [(0, ("PEER_ACD_FAILED", None)), (1, ("PEER_REFUSED", "PEER_ACD_FAILED"))]
)
def test_either_side_holds_a_peers_record_to_the_operators_requirements(kernels, judge, codes):
    (session, _), rig, other = introduce(*kernels), kernels[judge], kernels[1 - judge]
    place = rig.log.durable_size
    for words, requirements in UNMET.items():
        allow(rig, other, requirements=requirements)
        with refused(kernels, *codes):
            session.start_transaction(kia(kernels[1]), BOOKING)
        assert words in rig.last_entry().event.deny_reason
    allow(rig, other, requirements=MET)
    assert session.start_transaction(kia(kernels[1]), BOOKING).state == "OPEN"
    *failed, passed = checked = since(rig, place, events.PeerAcdChecked)
    assert [json.loads(canonical.encode(each.requirements)) for each in checked] == [*UNMET.values(), MET]
    assert {each.acd_session_id for each in failed} == {None}
    assert passed.acd_session_id == since(other, 0, events.AcdValidationPassed)[-1].acd_session_id


@pytest.mark.parametrize(
    ("requirements", "words"),
    [
        ({"regimes": "APPI"}, "regimes"),
        ({"regime": ["APPI"]}, "unknown field"),
        ({"prohibitions": {"tier_9": 1}}, "unknown tier"),
        ({"covered_actions": {"SPAM": 1}}, "unknown class"),
        ({"max_age_seconds": 0}, "max_age_seconds"),
    ],
)
def test_a_mistake_in_the_requirements_is_reported(tmp_path, requirements, words):
    peer = {
        "kia": "urn:soos:kia:" + "0" * 64,
        "grpc": "localhost:1",
        "https": "https://localhost",
        "trust": "t",
    }
    listed = {"version": 1, "peers": [peer | {"requirements": requirements}]}
    (path := tmp_path / "peers.toml").write_text(tomli_w.dumps(listed))
    with pytest.raises(Malformed, match=words):
        read_peers(PeerSettings(path))


def test_an_audit_refuses_a_transaction_whose_record_did_not_meet_the_requirements(kernels, tmp_path):
    (first, second), (session, _) = kernels, introduce(*kernels)
    allow(first, second, requirements=MET)
    session.start_transaction(kia(second), BOOKING)
    log = History(first, tmp_path)
    checked = log.all(events.PeerAcdChecked)[-1]
    for cited, words in (None, "has met the operator's requirements"), ("another", "does not cite"):
        with pytest.raises(VerificationError, match=words):
            log.judge(log.changing(checked, acd_session_id=cited))


def test_only_the_responding_kernel_needs_a_designated_session(kernels):
    (first, second), (session, other) = kernels, introduce(*kernels)
    allow(second, first, requirements=MET)
    assert not since(first, 0, events.SessionDesignated)
    assert session.start_transaction(kia(second), BOOKING).state == "OPEN"
    with refused((second, first), "PEER_REFUSED", None):
        other.start_transaction(kia(first), BOOKING)
    assert second.last_entry().event.deny_reason == "the peer's resource is UNAVAILABLE"


def test_the_initiator_names_the_agent_that_responds(kernels, tmp_path):
    (first, second), (session, default) = kernels, introduce(*kernels)
    allow(first, second, requirements=MET)
    sales = another_agent(second)
    with pytest.raises(Forbidden):
        second.sub_agent.transactions.set_responder("sales", sales.session_id)
    with refused(kernels, "PEER_REFUSED", "PEER_REFUSED"):
        session.start_transaction(kia(second), BOOKING, responder="sales")
    second.operator.transactions.set_responder("sales", sales.session_id)

    unnamed = session.start_transaction(kia(second), BOOKING)
    assert second.agent.transactions.get(unnamed.ptxn_id).session_id == default.session_id
    assert (unnamed.ptr["version"], "responder" in unnamed.ptr) == (1, False)
    # A named responder does not depend on the designated one.
    default.close()
    named = session.start_transaction(kia(second), BOOKING, responder="sales")
    assert second.sub_agent.transactions.get(named.ptxn_id).session_id == sales.session_id
    assert since(second, 0, events.AcdValidationPassed)[-1].agent_session_id == sales.session_id
    record = first.agent.transactions.record(named.ptxn_id)
    assert verify_ptr(record, second.trust, allow_simulated=True).responder == "sales"
    with pytest.raises(NotFound):
        second.agent.transactions.finish(named.ptxn_id, "FAILED")

    second.operator.transactions.remove_responder("sales")
    with refused(kernels, "PEER_REFUSED", "PEER_REFUSED"):
        session.start_transaction(kia(second), BOOKING, responder="sales")
    second.sub_agent.transactions.finish(named.ptxn_id, "COMPLETE")
    assert first.agent.transactions.finish(named.ptxn_id, "COMPLETE").state == "COMPLETE"
    assert named.ptxn_id in [each.ptxn_id for each in reconciled(kernels, tmp_path).matching]


def test_an_audit_refuses_a_response_by_another_agent_than_the_named_one(kernels, make_rig, tmp_path):
    first, find = kernels[0], responding.find_responder
    with make_rig(offering()) as second:
        session, _ = introduce(first, second)
        second.operator.transactions.set_responder("sales", another_agent(second).session_id)
        with patched(responding, "find_responder", lambda ctx, _: find(ctx, None)):
            session.start_transaction(kia(second), BOOKING, responder="sales")
        with pytest.raises(VerificationError, match="not the responder that the transaction names"):
            second.audit(tmp_path / "audit")


def test_a_handshake_attests_each_kernel_once(kernels):
    (first, second), (session, _), attested, fetched = kernels, introduce(*kernels), [], []
    allow(first, second, requirements=MET)
    allow(second, first, requirements=MET)

    def counting(function, results):
        return lambda *given, **named: results.append(found := function(*given, **named)) or found

    with (
        patched(connection, "appraise_kernel", counting(connection.appraise_kernel, attested)),
        patched(site, "verify_evidence", counting(site.verify_evidence, attested)),
        patched(AttestedPeer, "disclosure", counting(AttestedPeer.disclosure, fetched)),
    ):
        session.start_transaction(kia(second), BOOKING)
    assert ([each.kernel_id for each in attested], len(fetched)) == ([second.kernel_id, first.kernel_id], 2)


def test_documents_come_only_from_the_kernel_that_was_attested(kernels):
    (first, second), (session, _) = kernels, introduce(*kernels)
    allow(first, second, https=first.https)
    with refused(kernels, "PEER_ATTESTATION_FAILED", None):
        session.start_transaction(kia(second), BOOKING)
    assert "TLS key" in first.last_entry().event.deny_reason


def test_each_kernel_draws_a_fresh_random_nonce_for_each_handshake(kernels):
    (first, second), (session, _), drawn, draw = kernels, introduce(*kernels), [], secrets.token_hex
    place = first.log.durable_size
    with patched(secrets, "token_hex", lambda size: drawn.append(nonce := draw(size)) or nonce):
        for _ in range(3):
            session.start_transaction(kia(second), BOOKING)
    terms = [each.ptr for each in since(first, place, events.PtxnIssued)]
    used = [
        digest for each in terms for digest in (each.initiating_nonce_sha256, each.responding_nonce_sha256)
    ]
    assert used == [nonce_hash(each) for each in drawn if len(each) == 64]
    assert len(set(used)) == 6


def test_a_handshake_without_a_named_responder_sends_only_what_a_released_kernel_reads(kernels):
    (first, second), (session, _), call, sent = kernels, introduce(*kernels), Link.call, []
    allow(first, second, requirements=MET)
    with patched(Link, "call", lambda link, request: sent.append(request) or call(link, request)):
        first.agent.transactions.finish(session.start_transaction(kia(second), BOOKING).ptxn_id, "FAILED")
    assert {field.name for field, _ in sent[0].ListFields()} == {
        "initiating_kia",
        "handshake_id",
        "initiating_nonce",
    }
    released = json.loads((RELEASED / "3-peers-and-tools/ptr.json").read_text())
    unsigned = {"responding_gec_countersignature", "domain_transaction_ref"}
    assert set(json.loads(sent[1].terms_json)) == set(released) - unsigned


def test_the_record_verifies_offline_and_an_edited_one_does_not(kernels, tmp_path):
    (first, second), (session, _) = kernels, introduce(*kernels)
    ptxn_id = session.start_transaction(kia(second), BOOKING, domain_transaction_ref="b-1").ptxn_id
    record = first.agent.transactions.record(ptxn_id)
    assert record == second.agent.transactions.record(ptxn_id)
    found = verify_ptr(record, second.trust, allow_simulated=True)
    assert (found.ptxn_id, found.initiating_kia, found.responding_kia) == (ptxn_id, kia(first), kia(second))
    fields = json.loads(record)
    for change, words in (
        ({"transaction_class": "SETTLEMENT"}, "does not verify"),
        ({"initiating_principal_kia": kia(second)}, "does not verify"),
        ({"responder": "sales", "version": 2}, "does not verify"),
        ({"amount": 1}, "unknown field"),
        ({"responding_gec_countersignature": None}, "responding_gec_countersignature"),
        ({"responding_gec_certificate": first.folder.state.read_certificate()}, "operator"),
    ):
        with pytest.raises(VerificationError, match=words):
            verify_ptr(json.dumps(fields | change), second.trust, allow_simulated=True)
    with pytest.raises(VerificationError, match="does not list"):
        verify_ptr(record, first.trust, allow_simulated=True)
    with pytest.raises(VerificationError, match=r"(?i)simulated"):
        verify_ptr(record, second.trust)

    first.agent.transactions.finish(ptxn_id, "FAILED")
    [whole] = [
        e.ptr for e in reconciled(kernels, tmp_path, with_nonces=True).matching if e.ptxn_id == ptxn_id
    ]
    assert verify_ptr(json.dumps(whole), second.trust, allow_simulated=True) == found
    with pytest.raises(VerificationError, match="does not derive"):
        verify_ptr(json.dumps(whole | {"initiating_nonce": "0" * 64}), second.trust, allow_simulated=True)


def test_a_named_responder_and_the_record_from_the_command_line(kernels, tmp_path):
    (first, second), (session, answering), out = kernels, introduce(*kernels), tmp_path / "ptr.json"

    def peer(rig, party, command, *arguments):
        options = "--trust", rig.folder.trust, "--allow-simulated", "--key", rig.folder.keys / f"{party}.pem"
        return gec_json("peer", command, rig.grpc, *arguments, *options)

    assert peer(second, "operator", "responder", "desk")[0] == 2
    assert peer(second, "operator", "responder", "desk", "--session", answering.session_id)[0] == 0
    (mandate := tmp_path / "mandate").write_text(session._mandate.jws.token)
    options = "--mandate", mandate, "--class", BOOKING, "--responder", "desk"
    ptxn_id = peer(first, "agent", "start", session.session_id, kia(second), *options)[1]["ptxn_id"]
    assert peer(first, "agent", "record", ptxn_id, "--out", out)[0] == 0
    code, report = gec_json("verify", "ptr", out, "--trust", second.folder.trust, "--allow-simulated")
    assert (code, report["ptxn_id"], report["responder"]) == (0, ptxn_id, "desk")
    assert gec_json("verify", "ptr", out, "--trust", first.folder.trust, "--allow-simulated")[0] == 1
    assert peer(second, "operator", "responder", "desk", "--remove")[0] == 0
