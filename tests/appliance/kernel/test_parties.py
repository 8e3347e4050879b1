"""Tests party revocation, and listing a human's objects."""

import secrets
from datetime import timedelta
from functools import partial

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance import examples
from appliance.api.grpc import governance
from appliance.cli.party import ROLES
from appliance.client import Role, aps, mandate_id
from appliance.client.connection import method_of
from appliance.kernel.core import roles
from appliance.wire.audit_pb2 import ExportAuditRequest
from appliance.wire.routes import method_path
from attestation.errors import AlreadyExists, FailedPrecondition, Forbidden, NotFound, VerificationError
from attestation.records.governance.proof import METADATA_KEY
from tests.support.faults import patched
from tests.support.outcomes import denied, held, status
from tests.support.rig import ACTIONS, CHECK, grant, reasoning

pytestmark = pytest.mark.in_memory

HOUR = timedelta(hours=1)


def test_a_revoked_agent_makes_no_call_and_what_it_has_delegated_falls_with_it(rig):
    agent, target = rig.newcomer(Role.AGENT), rig.booking()
    name, own = agent.party_id, rig.engage()[2]
    root = rig.principal.mandates.issue(target, grant(ACTIONS, name, lifetime=HOUR))
    child, session = agent.mandates.delegate(root, grant()), agent.open_session(root)
    hem_id = held(session, CHECK, reasoning(), hem_urgency="REQUIRED")
    with pytest.raises(Forbidden):
        rig.principal.revoke_party(name, "Not mine to do")
    assert rig.operator.revoke_party(name, "Its key has leaked") == 2
    with rig.unchanged():
        for call in (
            agent.list_types,
            lambda: agent.open_session(root),
            lambda: session.wait(hem_id, timeout=0),
        ):
            with pytest.raises(Forbidden, match="has revoked the key"):
                call()
        with pytest.raises(FailedPrecondition):
            rig.operator.revoke_party(name, "Again")
        with pytest.raises(AlreadyExists):
            rig.operator.register_party("revived", agent._key.public_key(), [Role.AGENT])
        with pytest.raises(NotFound):
            rig.principal.mandates.issue(target, grant(ACTIONS, name, lifetime=HOUR))
    with denied("MANDATE_REVOKED"):
        rig.sub_agent.open_session(child)
    with denied("MANDATE_REVOKED"):
        rig.principal.escalations.approve(hem_id)
    own.transition(CHECK)


@pytest.mark.real_parts
def test_a_revoked_principals_mandates_fall_and_an_audit_refuses_its_later_calls(own_rig, tmp_path):
    rig, human = own_rig, own_rig.newcomer()
    target = human.create_object(examples.BOOKING_TYPE_ID, examples.SAMPLE_BOOKING)
    mandate = human.mandates.issue(target, grant(lifetime=HOUR))
    session = rig.sub_agent.open_session(mandate)
    held(session, CHECK, reasoning(), hem_urgency="REQUIRED")
    assert rig.operator.revoke_party(human.party_id, "Has left") == 1
    assert rig.sub_agent.get_session(session.session_id).closure_reason == "MANDATE_REVOKED"
    assert not rig.current(target).hem_pending
    assert rig.auditor.mandates.revocation(mandate_id(mandate)).directly_revoked
    rig.restart()
    rig.audit(tmp_path / "sound")
    with patched(roles, "check_not_revoked", lambda *_: None):
        rig.client(human._key).create_object(examples.BOOKING_TYPE_ID, examples.SAMPLE_BOOKING)
    with pytest.raises(VerificationError, match="the key that made the call was revoked"):
        rig.audit(tmp_path / "false")


def test_a_human_lists_what_is_in_its_care_the_newest_first(rig):
    human = rig.newcomer()
    assert list(human.list_objects()) == []
    own = [human.create_object(examples.BOOKING_TYPE_ID, examples.SAMPLE_BOOKING) for _ in range(4)]
    rig.booking()
    shared = rig.booking(designees=[human.party_id])
    with patched(governance, "PAGE", 2):
        assert list(human.list_objects()) == [shared, *own[::-1]]


def test_an_auditor_lists_every_object_once_and_a_human_cannot_list_as_one(rig):
    both = Ed25519PrivateKey.generate()
    rig.operator.register_party("both", both.public_key(), [Role.HUMAN_PRINCIPAL, Role.AUDITOR])
    own = rig.client(both).create_object(examples.BOOKING_TYPE_ID, examples.SAMPLE_BOOKING)
    others = [rig.booking(designees=["both"]), rig.booking()]
    with patched(governance, "PAGE", 2):
        listed = list(rig.auditor.list_objects())
    assert listed[:3] == [*others[::-1], own]
    assert len(listed) == len(rig.log.state.objects)
    assert list(rig.client(both).list_objects()) == [others[0], own]
    assert list(rig.client(both).list_objects(as_auditor=True)) == listed
    with pytest.raises(Forbidden, match="AUDITOR"):
        list(rig.principal.list_objects(as_auditor=True))


def test_the_commands_help_names_each_role():
    assert sorted(ROLES.split(", ")) == sorted(Role)


def test_a_revoked_key_signs_no_rotation_and_no_delegation_for_another_to_send(tools):
    rig, agent, root = tools.rig, tools.hire(), Ed25519PrivateKey.generate()
    rig.operator.passports.record_standing(aps.did_of(root.public_key()), root_for="principal")
    assert tools.hire(key=root).call()
    for key in agent.key, root:
        rig.operator.register_party(name := secrets.token_hex(4), key.public_key(), [Role.AGENT])
        assert rig.operator.revoke_party(name, "Its key has leaked") == 1
    thief = Ed25519PrivateKey.generate()
    with pytest.raises(Forbidden, match="has revoked the key"):
        rig.client(thief).passports.rotate(aps.sign_rotation(agent.key, thief.public_key(), overlap=None))
    with pytest.raises(Forbidden, match="has revoked the key"):
        tools.hire(key=root)


def test_a_revoked_auditor_cannot_send_its_export_again(real_rig):
    rig = real_rig
    auditor, request = rig.newcomer(Role.AUDITOR), ExportAuditRequest()
    export = partial(
        rig.channel.unary_stream(method_path(method_of(request))),
        b"",
        30,
        [(METADATA_KEY, rig.proof(request, auditor._key))],
    )
    assert list(export())
    rig.operator.revoke_party(auditor.party_id, "Has left")
    with status("PERMISSION_DENIED", "revoked"):
        list(export())
