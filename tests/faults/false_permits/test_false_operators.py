"""The audit rejects a kernel that lets someone else do what only an operator may."""

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance import examples
from appliance.client import Role
from appliance.kernel.core import roles
from attestation.errors import Forbidden, VerificationError
from tests.faults.false_permits.cases import nothing
from tests.support.sign_in import audit_tokens

pytestmark = [pytest.mark.in_memory, pytest.mark.false_log]


def promote(rig, client):
    """Registers an operator, and returns its client."""
    client.register_party("second", (key := Ed25519PrivateKey.generate()).public_key(), [Role.OPERATOR])
    return rig.client(key)


CALLS = {
    "party": promote,
    "revocation": lambda _, client: client.revoke_party("auditor", "Has left"),
    "authorities": lambda _, client: client.set_authorities("principal", examples.BOOKING_TYPE_ID, []),
    "type": lambda _, client: client.register_type(examples.BOOKING_TYPE.replace("/1.0", "/2.0", 1)),
    "group": lambda _, client: client.groups.add("treasury", "principal"),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_an_operators_call_by_a_principal(own_rig, monkeypatch, call):
    with pytest.raises(Forbidden):
        call(own_rig, own_rig.principal)
    audit_tokens(own_rig)
    monkeypatch.setattr(roles, "require_operator", nothing)
    call(own_rig, own_rig.principal)
    with pytest.raises(VerificationError, match="not an operator's"):
        audit_tokens(own_rig)


def test_an_operator_may_revoke_itself_and_then_registers_nobody(own_rig, monkeypatch):
    second = promote(own_rig, own_rig.operator)
    second.revoke_party("second", "Has left")
    audit_tokens(own_rig)
    for check in "require_operator", "check_not_revoked":
        monkeypatch.setattr(roles, check, nothing)
    second.register_party("third", Ed25519PrivateKey.generate().public_key(), [Role.OPERATOR])
    with pytest.raises(VerificationError, match="not an operator's"):
        audit_tokens(own_rig)
