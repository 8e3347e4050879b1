"""Tests identities, changes to their keys, and delegations."""

import json
from datetime import UTC, datetime, timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance.client import Role, aps
from appliance.kernel.aps import delegations
from appliance.wire import passport_pb2 as wire
from attestation.encoding import canonical, dids, jose, times
from attestation.encoding.digests import sha256_hex
from attestation.encoding.keys import Jwk
from attestation.errors import (
    AlreadyExists,
    Denied,
    FailedPrecondition,
    Forbidden,
    Malformed,
    NotFound,
    Overloaded,
)
from attestation.records.aps import standing
from attestation.records.aps.delegation import Delegation
from attestation.records.aps.passport import ID_TAG, SIGNATURE_TAG
from tests.support.faults import patched
from tests.support.outcomes import denied, status
from tests.support.rollback import recover, snapshot
from tests.support.tools import CENTS, DAY, Agent, resigned

pytestmark = pytest.mark.in_memory


def rotate(agent, overlap=None):
    """Rotates the agent's key, and returns a copy of the agent that has the old key."""
    before, new = Agent(agent.tools, agent.key), Ed25519PrivateKey.generate()
    before.delegation = agent.delegation
    rotation = aps.sign_rotation(agent.key, new.public_key(), overlap=overlap)
    agent.key = new
    assert agent.passports.rotate(rotation) == agent.did
    return before


def test_a_passport_is_taken_from_an_operator_or_with_a_delegation_and_only_as_it_was_signed(tools):
    agent, operator = Agent(tools), tools.rig.operator.passports
    forged = agent.passport.replace('"tests"', '"others"')
    expired = aps.issue_passport(agent.key, name="late", owner="tests", lifetime=-DAY)
    human = aps.issue_passport(tools.rig.key("principal"), name="me", owner="tests", lifetime=DAY)
    with tools.rig.unchanged():
        for passport, words in (forged, "does not verify"), (expired, "expired"), (human, "approve its own"):
            with pytest.raises(Forbidden, match=words):
                operator.register(passport)
        with pytest.raises(Forbidden, match="OPERATOR"):
            agent.passports.register(agent.passport)
    target = tools.rig.booking()
    with denied("APS_PASSPORT_INVALID"):
        tools.rig.principal.passports.delegate(tools.root_for(agent), so_id=target.so_id)
    with pytest.raises(Malformed, match="is not the delegation's subject"):
        tools.rig.principal.passports.delegate(
            tools.root_for(agent), so_id=target.so_id, passport=Agent(tools).passport
        )
    assert operator.register(json.dumps(json.loads(agent.passport) | {"unsigned": "a remark"})) == agent.did
    assert "remark" not in tools.rig.last_entry().signed.body.decode()
    assert tools.rig.principal.passports.delegate(tools.root_for(agent), so_id=target.so_id)


def test_a_passport_is_renewed_by_its_holder_and_keeps_its_owner_across_a_rotation(tools):
    agent = tools.hire()
    before = rotate(agent)

    def renewal(key, owner="tests", days=90):
        return aps.issue_passport(key, name="tester", owner=owner, lifetime=days * DAY)

    with pytest.raises(Forbidden, match="another owner"):
        agent.passports.register(renewal(agent.key, "others"))
    with pytest.raises(Forbidden, match="retired"):
        tools.rig.operator.passports.register(renewal(before.key))
    with pytest.raises(AlreadyExists):
        agent.passports.register(renewal(agent.key, days=1))
    assert agent.passports.register(renewal(agent.key)) == agent.did


def test_only_an_operators_signed_record_gives_standing(tools):
    rig, agent = tools.rig, tools.hire()
    for client in agent.client, rig.principal:
        with pytest.raises(Forbidden):
            client.passports.record_standing(agent.did, reputation=100)
    with pytest.raises(NotFound):
        rig.operator.passports.record_standing(agent.did, root_for="agent")
    rig.operator.passports.record_standing(agent.did, reputation=10)
    earlier = rig.last_entry().event.signed_standing
    rig.operator.passports.record_standing(agent.did, barred=True)
    said = jose.parse(earlier, "it").claims | {"issued_at": times.show_exactly(datetime.now(UTC))}
    for token, words in (
        (earlier, "not later"),
        (jose.sign(said, agent.key, standing.TYP), "sign it with"),
        (jose.sign(said | {"aud": "0" * 64}, rig.key("operator"), standing.TYP), "aud"),
    ):
        with status("INVALID_ARGUMENT", words):
            rig.call(wire.RecordStandingRequest(signed_standing=token), "operator")
    with denied("APS_BARRED"):
        agent.call()


def test_barring_an_agent_or_a_root_stops_all_below_it(tools):
    key, operator = Ed25519PrivateKey.generate(), tools.rig.operator.passports
    root = aps.did_of(key.public_key())
    with pytest.raises(Forbidden, match="gec aps standing"):
        tools.hire(key=key)
    operator.record_standing(root, root_for=tools.rig.newcomer().party_id)
    with denied("APS_ROOT_UNTRUSTED"):
        tools.hire(key=key)
    operator.record_standing(root, root_for="principal")
    child = (lead := tools.hire(key=key)).hire()
    for did, record, code in (
        (lead.did, {"barred": True}, "APS_BARRED"),
        (root, {"root_for": "principal", "barred": True}, "APS_ROOT_UNTRUSTED"),
        (root, {}, "APS_ROOT_UNTRUSTED"),
    ):
        operator.record_standing(did, **record)
        with denied(code):
            child.call()
    operator.record_standing(root, root_for="principal")
    operator.record_standing(lead.did)
    assert not child.call().is_error


def test_an_agents_key_cannot_become_a_humans(tools):
    key = tools.hire().key.public_key()
    with pytest.raises(AlreadyExists, match="approve its own"):
        tools.rig.operator.register_party("approver", key, [Role.HUMAN_PRINCIPAL])
    tools.rig.operator.register_party("also-a-party", key, [Role.AGENT])


def test_authority_is_withdrawn_also_while_nothing_may_be_granted(own_tools):
    rig, (barred, revoked, robbed) = own_tools.rig, (own_tools.hire() for _ in range(3))
    with patched(type(rig.ledger.followers), "backpressure", lambda _: Overloaded("the backlog is full")):
        for grant in (
            lambda: rig.operator.passports.record_standing(barred.did, reputation=9),
            barred.call,
            barred.hire,
        ):
            with pytest.raises(Overloaded):
                grant()
        rig.operator.passports.record_standing(barred.did, barred=True)
        rig.principal.passports.revoke(revoked.delegation_id, "Now")
        before = rotate(robbed)
    assert [each.send(each.intent()) for each in (barred, revoked, before)] == [
        "APS_BARRED",
        "APS_REVOKED",
        "APS_IDENTITY_INVALID",
    ]


def test_a_planned_rotation_overlaps_and_the_did_document_has_the_history(own_tools, skip_ahead, tmp_path):
    agent = own_tools.hire()
    child, before = agent.hire(), rotate(agent, timedelta(hours=1))
    assert not any(each.call().is_error for each in (before, agent))
    assert len(json.loads(child.passports.resolve(agent.did))["authentication"]) == 2
    skip_ahead(hours=1)
    with denied("APS_IDENTITY_INVALID"):
        before.call()
    assert not any(each.call().is_error for each in (agent, child))
    document = json.loads(child.passports.resolve(agent.did.replace("did:aps", "did:key")))
    assert (document["id"], document["capabilityDelegation"]) == (agent.did, [f"{agent.did}#key-2"])
    assert ["retiredAt" in each for each in document["verificationMethod"]] == [True, False]
    assert [each["mode"] for each in document["rotationLog"]] == ["planned"]
    with pytest.raises(Forbidden):
        before.passports.resolve(agent.did)
    own_tools.rig.audit(tmp_path / "audit")


def test_the_log_and_not_the_signer_says_when_a_retired_key_signed(tools):
    agent, late = tools.hire(), Agent(tools)
    child = agent.hire()
    signed_before = aps.issue_delegation(agent.key, late.did, parent=agent.delegation)
    intent = agent.intent()
    first = rotate(agent, DAY)
    second = rotate(agent)
    with pytest.raises(Forbidden, match="not signed by a key that its issuer has in force"):
        agent.passports.delegate(signed_before, passport=late.passport)
    assert [agent.send(intent), first.send(first.intent()), second.send(second.intent())] == [
        "APS_IDENTITY_INVALID"
    ] * 3
    assert not any(each.call().is_error for each in (child, agent.hire(late)))


def test_a_rotation_needs_both_keys_and_a_key_serves_one_identity(tools):
    agent, other, new = tools.hire(), tools.hire(), Ed25519PrivateKey.generate()
    sound = aps.sign_rotation(agent.key, new.public_key(), overlap=DAY)
    attempts = {
        "sent with its new key": (agent.key, sound),
        "does not verify": (new, sound.replace("planned", "emergency")),
        "once belonged, to an identity": (
            other.key,
            aps.sign_rotation(agent.key, other.key.public_key(), overlap=None),
        ),
        "overlap by at most 30 days": (new, aps.sign_rotation(agent.key, new.public_key(), overlap=31 * DAY)),
    }
    with tools.rig.unchanged():
        for words, (sender, rotation) in attempts.items():
            with pytest.raises(Forbidden, match=words):
                tools.rig.client(sender).passports.rotate(rotation)
    before = rotate(agent, DAY)
    with pytest.raises(Forbidden, match="newest key"):
        tools.rig.client(new).passports.rotate(aps.sign_rotation(before.key, new.public_key(), overlap=None))
    with pytest.raises(Malformed, match="a later key of"):
        tools.rig.operator.passports.record_standing(aps.did_of(agent.key.public_key()))


WIDER = {
    "scope": {"scope": {"grants": ["*"]}},
    "spend": {"spend": {"cumulative": "1001"}},
    "depth": {"depth": {"remaining": 3}},
    "time": {"time": {"not_after": "2999-01-01T00:00:00.000Z"}},
    "reputation": {"reputation": {"ceiling": 61}},
    "values": {"values": {"required": ["F-2"]}},
    "reversibility": {"reversibility": {"ceiling": "irreversible"}},
}


@pytest.mark.parametrize("dimension", WIDER)
def test_a_child_that_is_wider_in_one_dimension_is_denied_and_recorded(tools, dimension):
    lead, child = tools.hire(reputation=60, values=["F-1"]), Agent(tools)
    sound = aps.issue_delegation(lead.key, child.did, parent=lead.delegation, depth=2)
    with denied("NARROWING_VIOLATION") as caught:
        lead.passports.delegate(resigned(sound, lead.key, **WIDER[dimension]), passport=child.passport)
    assert caught.value.reason.endswith(f"in: {dimension}")
    assert tools.rig.kinds(lead.target)[-1] == "APS_DELEGATION_DENIED"
    assert child.passports.delegate(sound, passport=child.passport) == json.loads(sound)["delegation_id"]


def test_depth_runs_out(tools):
    last, other = tools.hire(depth=1).hire(), Agent(tools)
    with pytest.raises(Malformed, match="depth of 0"):
        last.hire()
    borrowed = json.loads(last.delegation) | {"parent_delegation_id": last.delegation_id, "issuer": last.did}
    borrowed |= {"subject": other.did, "verification_method": f"{last.did}#key-1"}
    with denied("NARROWING_VIOLATION"):
        last.passports.delegate(resigned(json.dumps(borrowed), last.key), passport=other.passport)


def test_a_delegation_is_registered_only_as_signed_by_the_holder_of_its_parent(tools):
    lead, other, child = tools.hire(), tools.hire(), Agent(tools)
    sound = aps.issue_delegation(lead.key, child.did, parent=lead.delegation, budget=aps.Budget(CENTS, 5))
    usurped = resigned(sound.replace(lead.did.split(":")[2], other.did.split(":")[2]), other.key)
    with tools.rig.unchanged():
        for text in sound.replace('"5"', '"6"'), resigned(sound, other.key):
            with pytest.raises(Forbidden, match="not signed by a key"):
                lead.passports.delegate(text, passport=child.passport)
        for sender, text in (other, sound), (other, usurped), (child, usurped):
            with pytest.raises(NotFound):
                sender.passports.delegate(text, passport=child.passport)
        with pytest.raises(Forbidden, match="HUMAN_PRINCIPAL"):
            child.passports.delegate(tools.root_for(child), so_id=lead.target.so_id, passport=child.passport)
        with pytest.raises(AlreadyExists):
            tools.rig.principal.passports.delegate(lead.delegation, so_id=other.target.so_id)
    with denied("NARROWING_VIOLATION"):
        lead.passports.delegate(usurped, passport=child.passport)
    assert lead.passports.delegate(sound, passport=child.passport)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"scope": {"grants": ["b", "a"]}}, "sorted"),
        ({"scope": {"grants": ["a:*", "a:b"]}}, "already covers"),
        ({"scope": {"grants": ["a*"]}}, "a scope such as"),
        ({"scope": {"profile": "other"}}, "profile"),
        ({"spend": {"cumulative": "1000.0"}}, "whole number"),
        ({"spend": {"cumulative": 1000}}, "Expected `str`"),
        ({"spend": {"cumulative": str(2**63)}}, "below 2"),
        ({"depth": {"remaining": 256}}, "255"),
        ({"time": {"not_after": "2999-02-30T00:00:00.000Z"}}, "RFC 3339"),
        ({"values": {"more": 1}}, "unknown field"),
    ],
)
def test_a_delegation_that_two_readers_could_read_differently_is_malformed(tools, change, words):
    fields = json.loads(tools.root_for(Agent(tools)))
    Delegation.parse(json.dumps(fields))
    [(dimension, members)] = change.items()
    fields["authority"][dimension] |= members
    with pytest.raises(Malformed, match=words):
        Delegation.parse(json.dumps(fields))


def test_a_revocation_reaches_every_descendant_and_cannot_be_undone(own_tools):
    rig, lead = own_tools.rig, own_tools.hire()
    middle, sibling = lead.hire(depth=2), lead.hire()
    leaf = middle.hire(depth=1).hire()
    for stranger in sibling.client, leaf.client, rig.newcomer(), rig.operator:
        with pytest.raises(NotFound):
            stranger.passports.revoke(middle.delegation_id, "Not mine")
    lead.passports.revoke(middle.delegation_id, "Done")
    assert rig.log.anchor_due == rig.log.durable_size
    rig.restart()
    for attempt in middle.call, leaf.call, middle.hire:
        with denied("APS_REVOKED"):
            attempt()
    assert not sibling.call().is_error
    with pytest.raises(AlreadyExists):
        lead.passports.delegate(middle.delegation)
    for attempt in rig.principal.mandates.reinstate, lambda name: lead.passports.revoke(name, "Again"):
        with pytest.raises(FailedPrecondition):
            attempt(leaf.delegation_id)
    found = [rig.auditor.mandates.revocation(each.delegation_id) for each in (sibling, middle, leaf)]
    assert [(each.directly_revoked, each.cascade_root_jti) for each in found] == [
        (False, None),
        (True, None),
        (False, middle.delegation_id),
    ]
    assert [each.revoked for each in lead.passports.delegations()] == [False, True, False, True, True]
    assert len(sibling.passports.delegations()) == 2


@pytest.mark.real_parts
def test_a_restored_log_suspends_each_delegation_and_ends_each_approval(own_tools, tmp_path):
    rig, lead = own_tools.rig, own_tools.hire()
    call = (child := lead.hire()).held()
    rig.principal.escalations.approve(call.hem_id)
    backup = snapshot(rig, tmp_path / "backup")
    rig.principal.passports.revoke(child.delegation_id, "This will be lost")
    recover(rig, backup)
    with denied("APS_SUSPENDED"):
        lead.call()
    with pytest.raises(FailedPrecondition, match="parent"):
        rig.principal.mandates.reinstate(child.delegation_id)
    with pytest.raises(NotFound):
        rig.newcomer().mandates.reinstate(lead.delegation_id)
    rig.principal.mandates.reinstate(lead.delegation_id)
    assert not lead.call().is_error
    with denied("APS_SUSPENDED"):
        child.call()
    rig.principal.mandates.reinstate(child.delegation_id)
    with denied("APS_APPROVAL_INVALID"):
        child.call("pay", resume=call.call_id, amount=600)
    rig.audit(tmp_path / "audit")


def test_an_agent_issues_a_bounded_number_of_delegations(tools):
    lead = tools.hire()
    with patched(delegations, "MAX_BY_AN_ISSUER", 2):
        first, _ = lead.hire(depth=1), lead.hire()
        with pytest.raises(Overloaded):
            lead.hire()
        assert first.hire()


def test_a_child_must_be_issued_while_its_parent_is_valid(tools):
    lead, child = tools.hire(), Agent(tools)
    sound = aps.issue_delegation(lead.key, child.did, parent=lead.delegation)
    backdated = json.loads(sound) | {"issued_at": times.show_exactly(datetime.now(UTC) - DAY)}
    with pytest.raises(Denied, match="issued outside its parent's validity period"):
        lead.passports.delegate(resigned(json.dumps(backdated), lead.key), passport=child.passport)
    assert lead.passports.delegate(sound, passport=child.passport)


def passport_naming(did, key):
    """Returns a version 2 passport, which states its DID."""
    now = datetime.now(UTC)
    body = {
        "record_type": "aps.agent-passport",
        "version": "2.0",
        "agent_id": did,
        "verification_method": f"{did}#key-1",
        "public_key_multibase": dids.multibase(Jwk.of(key.public_key())),
        "issued_at": times.show_exactly(now),
        "expires_at": times.show_exactly(now + 90 * DAY),
        "nonce": "ab" * 16,
        "self_asserted": {},
    }
    body["passport_id"] = sha256_hex(ID_TAG + canonical.encode(body))
    return json.dumps(body | {"signature": key.sign(SIGNATURE_TAG + canonical.encode(body)).hex()})


def test_a_passport_cannot_claim_the_did_of_another_key(tools):
    agent, register = Agent(tools), tools.rig.operator.passports.register
    with pytest.raises(Forbidden, match="not signed by the key in its DID"):
        register(passport_naming(agent.did, Ed25519PrivateKey.generate()))
    assert register(passport_naming(agent.did, agent.key)) == agent.did


def test_a_later_key_of_an_identity_cannot_start_another_identity(tools):
    rotate(agent := tools.hire())
    register = tools.rig.operator.passports.register
    with pytest.raises(Forbidden, match=f"is a later key of {agent.did}"):
        register(passport_naming(aps.did_of(agent.key.public_key()), agent.key))
    assert register(passport_naming(agent.did, agent.key)) == agent.did
