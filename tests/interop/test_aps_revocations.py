"""Tests the submission of revocation records that the APS reference SDK has made."""

import json
import secrets

import agent_passport as sdk
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance.client import Role, aps
from attestation.encoding import canonical
from attestation.errors import FailedPrecondition, Forbidden, Malformed
from attestation.records.aps.revocation import MAX_BYTES, SIGNATURE_TAG
from attestation.rules.aps import revocations
from tests.support.faults import patched
from tests.support.outcomes import denied
from tests.support.revocations import REASON, current, detailed, legacy
from tests.support.rollback import declare_restore
from tests.support.tools import DAY, Agent

pytestmark = pytest.mark.in_memory
each_format = pytest.mark.parametrize("make", [current, detailed, legacy])


def submit(tools, record):
    return tools.rig.client(Ed25519PrivateKey.generate()).passports.submit_revocation(record)


@pytest.mark.parametrize(
    ("make", "reason"),
    [(current, "key_compromise"), (detailed, f"key_compromise: {REASON}"), (legacy, REASON)],
)
def test_anyone_submits_the_issuers_record_and_it_cascades(tools, make, reason):
    leaf = (middle := (lead := tools.hire()).hire(depth=1)).hire()
    held, record = leaf.held(), make(middle.delegation, lead.key)
    size = tools.rig.log.durable_size
    assert submit(tools, record) is True
    event = tools.rig.log.entry(size).event
    assert (event.revoked_by, event.revocation_reason, event.record) == (lead.did, reason, json.loads(record))
    assert (event.must_be_anchored, event.only_withdraws) == (True, True)
    assert leaf.passports.call(held.call_id).state == "REFUSED"
    for agent in middle, leaf:
        with denied("APS_REVOKED"):
            agent.call()
    assert not lead.call().is_error
    with tools.rig.unchanged(), pytest.raises(FailedPrecondition, match="already revoked"):
        submit(tools, record)


@each_format
def test_only_the_issuers_current_key_signs_a_record(tools, make):
    child, other = (lead := tools.hire()).hire(), tools.hire()
    old, lead.key = lead.key, Ed25519PrivateKey.generate()
    lead.passports.rotate(aps.sign_rotation(old, lead.key.public_key(), overlap=None))
    for key in old, child.key, other.key, tools.root_key, Ed25519PrivateKey.generate():
        with tools.rig.unchanged(), pytest.raises(Forbidden, match="record is refused"):
            submit(tools, make(child.delegation, key))
    assert submit(tools, make(child.delegation, lead.key))


@each_format
def test_a_change_to_any_member_of_a_record_is_refused(tools, make):
    agent = tools.hire()
    record = json.loads(make(agent.delegation, tools.root_key))
    changes = [{name: value[:-1] + "01"[value[-1] == "0"]} for name, value in record.items()]
    for change in *changes, {"more": "x"}, {"detail": None}, {"reason": "x" * 4000}:
        with tools.rig.unchanged(), pytest.raises((Forbidden, Malformed)):
            submit(tools, json.dumps(record | change))
    assert submit(tools, json.dumps(record))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"cascade_transaction_id": "sha256:" + "0" * 64}, "has been altered"),
        ({"revocation_id": "sha256:" + "0" * 64}, "has been altered"),
        ({"detail": "x" * MAX_BYTES}, "at most 3072 bytes"),
    ],
    ids=["cascade", "id", "size"],
)
def test_the_issuers_signature_does_not_excuse_a_wrong_id_or_an_oversized_record(tools, change, words):
    record = json.loads(current(tools.hire().delegation, tools.root_key))

    def signed(document):
        signature = tools.root_key.sign(SIGNATURE_TAG + canonical.encode_without(document, "signature"))
        return json.dumps(document | {"signature": signature.hex()})

    with tools.rig.unchanged(), pytest.raises((Forbidden, Malformed), match=words):
        submit(tools, signed(record | change))
    assert submit(tools, signed(record))


def test_the_record_of_a_legacy_delegation_gets_a_clear_error(tools):
    seed, key = tools.root_key.private_bytes_raw().hex(), tools.root_key.public_key().public_bytes_raw().hex()
    record = sdk.revoke_delegation(sdk.create_delegation(key, key, ["shop"], seed), seed)
    with pytest.raises(Malformed, match="registers no legacy delegation"):
        submit(tools, json.dumps(record))


@each_format
def test_a_record_that_comes_before_its_delegation_is_kept_for_its_signer_alone(tools, make):
    lead, rival, agent = tools.hire(), tools.hire(), Agent(tools)
    revoked, spared = (aps.issue_delegation(lead.key, agent.did, parent=lead.delegation) for _ in "ab")
    record = make(revoked, lead.key)
    assert submit(tools, record) is False
    assert tools.rig.last_entry().event.must_be_anchored
    assert submit(tools, legacy(spared, rival.key)) is False
    with tools.rig.unchanged(), pytest.raises(FailedPrecondition, match="already revoked"):
        submit(tools, record)
    with denied("APS_REVOKED"):
        lead.passports.delegate(revoked, passport=agent.passport)
    lead.passports.delegate(spared, passport=agent.passport)
    agent.delegation = spared
    assert not agent.call().is_error


def test_an_identity_cannot_fill_the_log_with_records_and_can_still_revoke(tools):
    child = (lead := tools.hire()).hire()
    first, second = (aps.issue_delegation(lead.key, child.did, parent=lead.delegation) for _ in "ab")
    with patched(revocations, "MAX_KEPT", 1):
        submit(tools, current(first, lead.key))
        with tools.rig.unchanged(), pytest.raises(FailedPrecondition, match="already keeps 1 "):
            submit(tools, current(second, lead.key))
        assert submit(tools, current(child.delegation, lead.key))


def test_a_revoked_partys_key_signs_no_record(tools):
    lead = tools.hire()
    later = aps.issue_delegation(lead.key, lead.did, parent=lead.delegation, lifetime=DAY)
    tools.rig.operator.register_party(name := secrets.token_hex(4), lead.key.public_key(), [Role.AGENT])
    tools.rig.operator.revoke_party(name, "Stolen")
    with pytest.raises(Forbidden, match="has revoked the key"):
        submit(tools, current(later, lead.key))


def test_a_removed_key_signs_no_record(tools):
    lead = tools.hire()
    before, after = (aps.issue_delegation(lead.key, lead.did, parent=lead.delegation) for _ in "ab")
    tools.rig.operator.register_party(secrets.token_hex(4), lead.key.public_key(), [Role.AGENT])
    submit(tools, current(before, lead.key))
    tools.rig.client(lead.key).keys.rotate(Ed25519PrivateKey.generate())
    with tools.rig.unchanged(), pytest.raises(Forbidden, match="removed"):
        submit(tools, current(after, lead.key))


@pytest.mark.in_memory
def test_a_key_signs_no_record_after_a_restore_until_its_party_is_confirmed(own_tools):
    lead, operator = own_tools.hire(), own_tools.rig.operator
    operator.register_party("lead", lead.key.public_key(), [Role.AGENT])
    declare_restore(own_tools.rig)
    record = current(aps.issue_delegation(lead.key, lead.did, parent=lead.delegation), lead.key)
    with own_tools.rig.unchanged(), pytest.raises(Forbidden, match="confirm"):
        operator.passports.submit_revocation(record)
    operator.confirm_party("lead")
    operator.passports.submit_revocation(record)
