"""Tests the rules for changing a party's keys directly, so that no check of the kernel precedes them."""

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from attestation.encoding import base64url, canonical, jose
from attestation.encoding.keys import fingerprint
from attestation.errors import VerificationError
from attestation.records.governance.key_change import KeyApproval, KeyRemoval, KeyRequest
from attestation.rules import party_keys

pytestmark = pytest.mark.in_memory
ELSEWHERE = "0" * 64


@pytest.fixture(scope="module")
def rig(rig):
    """Gives the agent a second key, and revokes the sub-agent after it has got one too."""
    for client in rig.agent, rig.sub_agent:
        client.keys.add(Ed25519PrivateKey.generate())
    rig.operator.revoke_party("sub-agent", "Gone")
    return rig


def key_of(rig, name):
    return fingerprint(rig.key(name).public_key())


def change_by(rig, caller):
    state = rig.log.state
    return party_keys.Change(state, state.aps, key_of(rig, "operator"), key_of(rig, caller), rig.now())


def removal(rig, party="agent", caller="operator", aud=None):
    signed = KeyRemoval(1, aud or rig.kernel_id, party, key_of(rig, party), "Lost").sign(rig.key("operator"))
    return party_keys.removal(change_by(rig, caller), signed)


def signed_replacement(rig, key=None, operator="operator", **changes):
    """Returns a request to replace the agent's keys, and the approvals of an operator and the principal."""
    request = KeyRequest(1, rig.kernel_id, "agent", "", int(rig.now().timestamp()) + 3600, "Lost")
    token = replace(request, **changes).sign(rig.key(key) if key else Ed25519PrivateKey.generate())
    return token, *(KeyApproval.sign(token, rig.key(each)) for each in (operator, "principal"))


def replacement(rig, caller="operator", **changes):
    return party_keys.replacement(change_by(rig, caller), *signed_replacement(rig, **changes))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"caller": "auditor"}, "must also make the call"),
        ({"aud": ELSEWHERE}, "signed for another kernel"),
        ({"party": "sub-agent"}, "sub-agent is unknown or revoked"),
    ],
)
def test_a_faulty_removal_is_refused(rig, changes, words):
    assert removal(rig).key_fingerprint == key_of(rig, "agent")
    with pytest.raises(VerificationError, match=words):
        removal(rig, **changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"caller": "auditor"}, "must also make the call"),
        ({"caller": "auditor", "operator": "auditor"}, "auditor is not an operator"),
        ({"party_id": "sub-agent"}, "sub-agent is unknown or revoked"),
        ({"party_id": "nobody"}, "nobody is unknown or revoked"),
        ({"aud": ELSEWHERE}, "signed for another kernel"),
        ({"exp": 1}, "has expired"),
        ({"lost": None}, "asks for a further key"),
        ({"key": "auditor"}, "already belongs to a party"),
    ],
)
def test_a_faulty_replacement_is_refused(rig, changes, words):
    assert replacement(rig).second_human_id == "principal"
    with pytest.raises(VerificationError, match=words):
        replacement(rig, **changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"operator": "principal"}, "three different keys"), ({"aud": ELSEWHERE}, "signed for another kernel")],
)
def test_an_audit_without_the_party_registry_still_checks_a_replacements_signatures(rig, changes, words):
    party_keys.check_replacement_signed(rig.log.state, event := replacement(rig))
    request, operator, human = signed_replacement(rig, **changes)
    documents = {"signed_request": request, "operator_approval": operator, "human_approval": human}
    false = replace(event, public_key=KeyRequest.verified(request)[1], **documents)
    with pytest.raises(VerificationError, match=words):
        party_keys.check_replacement_signed(rig.log.state, false)


@pytest.mark.parametrize("field", ["party_id", "label", "reason"])
def test_an_audit_without_the_party_registry_still_compares_a_replacement_with_its_request(rig, field):
    party_keys.check_replacement_signed(rig.log.state, event := replacement(rig))
    with pytest.raises(VerificationError, match="differs from the signed key request"):
        party_keys.check_replacement_signed(rig.log.state, replace(event, **{field: "auditor"}))


def test_a_header_that_no_key_could_satisfy_is_reported_as_the_cause(rig):
    def signing_key(token):
        return party_keys.signing_key(rig.log.state, "principal", jose.parse(token, "the decision"))

    token = jose.sign({"a": 1}, rig.key("principal"), "JWT")
    assert signing_key(token) == rig.key("principal").public_key()
    header = base64url.encode(canonical.encode({"alg": "ES256"}))
    with pytest.raises(VerificationError, match="has the alg 'ES256'"):
        signing_key(f"{header}.{token.partition('.')[2]}")
