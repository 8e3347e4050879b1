"""Tests the rules for transferring delegations and identities directly, on one kernel's state."""

from dataclasses import replace as changed
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from appliance.client import aps
from attestation.errors import VerificationError
from attestation.rules.aps import identities, transfer
from attestation.rules.aps.register import Register
from tests.support.faults import patched
from tests.support.moving_tools import rotated

pytestmark = pytest.mark.in_memory


@pytest.fixture(scope="module")
def source(tools):
    """Returns a kernel's view of an object with two delegations, whose first holder has rotated its key."""
    child = (lead := tools.hire()).hire()
    rotated(lead)
    state, so_id, now = tools.rig.log.state, lead.target.so_id, tools.rig.now()
    return SimpleNamespace(
        state=state,
        so_id=so_id,
        now=now,
        child=child,
        lead=state.aps.holders[lead.did].carried,
        identities=transfer.exported_identities(state.aps, so_id, now),
        delegations=transfer.exported(state.aps, so_id, now).delegations,
    )


def test_an_object_stays_while_a_call_has_reserved_some_of_a_budget(source):
    register, name = Register(), source.child.delegation_id
    for table in "holders", "delegations", "of_object":
        getattr(register, table).update(getattr(source.state.aps, table))
    transfer.check_can_leave(source.state, register, source.so_id, source.now)
    register.delegations[name] = changed(register.delegations[name], reserved=1)
    with pytest.raises(VerificationError, match="a tool call is running"):
        transfer.check_can_leave(source.state, register, source.so_id, source.now)


def test_an_object_stays_while_a_holder_of_a_delegation_awaits_confirmation(source):
    [key] = source.state.aps.holders[source.child.did].history.in_force(source.now)
    state = SimpleNamespace(keyring=source.state.keyring, unconfirmed_parties={})
    transfer.check_can_leave(state, source.state.aps, source.so_id, source.now)
    state.unconfirmed_parties[key.fingerprint] = "helper"
    with pytest.raises(VerificationError, match="helper is suspended"):
        transfer.check_can_leave(state, source.state.aps, source.so_id, source.now)


def check_identities(source, *arriving, register=None):
    transfer.check_identities(source.state, register or Register(), arriving)


def test_an_arriving_identity_has_a_normalised_did_and_a_limited_number_of_keys(source):
    with patched(identities, "MAX_KEYS", 2):
        check_identities(source, *source.identities)
    with patched(identities, "MAX_KEYS", 1), pytest.raises(VerificationError, match="is malformed"):
        check_identities(source, source.lead)
    with pytest.raises(VerificationError, match="is malformed"):
        check_identities(source, replace(source.lead, did=source.lead.did.replace("did:aps", "did:key")))


def test_no_key_of_an_arriving_identity_belongs_to_another(source):
    [(rotation, _)], register = source.lead.rotations, Register()
    later = rotation.keys[1]
    twin = replace(source.lead, did=aps.did_of(later.key), rotations=())
    check_identities(source, twin)
    with pytest.raises(VerificationError, match="belongs to another identity"):
        check_identities(source, twin, source.lead)
    register.dids[later.fingerprint] = twin.did
    with pytest.raises(VerificationError, match="belongs to another identity"):
        check_identities(source, source.lead, register=register)


def test_each_arriving_rotation_is_signed_by_the_identitys_previous_key(source):
    [(rotation, at)] = source.lead.rotations
    check_identities(source, source.lead)
    with pytest.raises(VerificationError, match="does not follow the one before it"):
        check_identities(source, replace(source.lead, did=source.child.did))
    stolen = replace(rotation, new_key=Ed25519PrivateKey.generate().public_key().public_bytes_raw().hex())
    with pytest.raises(VerificationError, match="the rotation does not verify"):
        check_identities(source, replace(source.lead, rotations=((stolen, at),)))


def check_arriving(source, delegations, named=None, state=None):
    needs = SimpleNamespace(identities=named or source.identities)
    arriving = SimpleNamespace(delegations=delegations, needs=needs)
    transfer.check_arriving(state or source.state, Register(), source.so_id, arriving, source.now)


def test_each_delegation_arrives_once_after_its_parent_and_with_its_identities(source):
    parent, child = source.delegations
    check_arriving(source, [parent, child])
    for faulty in ([parent, child, child],), ([child, parent],), ([parent, child], source.identities[1:]):
        with pytest.raises(VerificationError, match="is repeated, or lacks its parent or an identity"):
            check_arriving(source, *faulty)


def test_an_identity_cannot_have_rotated_to_another_key_at_the_destination(source):
    [(rotation, at)], register = source.lead.rotations, Register()
    register.holders[source.lead.did] = transfer.merged(register, source.lead)
    check_identities(source, source.lead, register=register)
    fork = replace(rotation, new_key=Ed25519PrivateKey.generate().public_key().public_bytes_raw().hex())
    with pytest.raises(VerificationError, match="rotated to another key at each"):
        check_identities(source, replace(source.lead, rotations=((fork, at),)), register=register)


def test_an_object_stays_while_a_holder_of_a_delegation_has_a_removed_key(source):
    [key], removed = source.state.aps.holders[source.child.did].history.in_force(source.now), set()
    state = SimpleNamespace(keyring=SimpleNamespace(is_removed=removed.__contains__), unconfirmed_parties={})
    transfer.check_can_leave(state, source.state.aps, source.so_id, source.now)
    removed.add(key.fingerprint)
    with pytest.raises(VerificationError, match=f"first revoke the delegation {source.child.delegation_id}"):
        transfer.check_can_leave(state, source.state.aps, source.so_id, source.now)


def test_a_delegation_of_a_party_that_the_destination_has_revoked_must_arrive_revoked(source):
    [key] = source.state.aps.holders[source.child.did].history.in_force(source.now)
    parties = {key.fingerprint: SimpleNamespace(party_id="banned")}
    state = SimpleNamespace(party_with_key=parties.get, live_party=lambda _: None)
    parent, child = source.delegations
    check_arriving(source, [parent, replace(child, revoked_at=source.now)], state=state)
    with pytest.raises(VerificationError, match="the destination has revoked a party to the delegation"):
        check_arriving(source, [parent, child], state=state)
