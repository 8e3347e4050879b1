"""Tests the suspension of parties after a restore, in the kernel and in the audit."""

from contextlib import contextmanager

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance import examples
from appliance.client import Authority, Role, UnconfirmedParty, aps, mandate_id
from appliance.kernel.core import roles
from appliance.kernel.core.decision import Draft
from appliance.kernel.core.entities import Scope
from attestation.encoding import keys
from attestation.errors import FailedPrecondition, Forbidden, NotFound, VerificationError
from attestation.records import events
from attestation.records.exchange.acd import MEDIA_TYPE, WELL_KNOWN_PATH
from attestation.rules import confirmation
from tests.support.faults import patched
from tests.support.outcomes import denied
from tests.support.prohibitions import prohibition
from tests.support.rig import CHECK, grant
from tests.support.rollback import confirm_parties, declare_restore
from tests.support.tools import DAY

pytestmark = pytest.mark.in_memory


def suspended(name):
    return pytest.raises(Forbidden, match=f"the party {name} is suspended until an operator confirms it")


@contextmanager
def failing_the_audit(rig, words="is suspended until an operator confirms it"):
    """Runs the block on a kernel that skips the rule. The audit passes before the block, and fails after."""
    assert rig.audit()
    with patched(confirmation, "check_confirmed", lambda *_: None):
        yield
    with pytest.raises(VerificationError, match=words):
        rig.audit()


def test_a_party_makes_no_call_after_a_restore_until_an_operator_confirms_it(own_rig):
    rig, deputy = own_rig, own_rig.newcomer(Role.OPERATOR)
    name, (target, mandate, _) = deputy.party_id, rig.engage()
    declare_restore(rig)
    rig.restart()
    deputy = rig.client(deputy._key)
    for party, attempt in (
        ("principal", lambda: rig.principal.mandates.issue(target, grant(lifetime=DAY))),
        ("principal", lambda: rig.principal.mandates.reinstate(mandate_id(mandate))),
        ("principal", lambda: rig.principal.revoke_mandate(mandate_id(mandate), "Permanent")),
        ("auditor", lambda: rig.current(target)),
        ("agent", lambda: rig.agent.open_session(mandate)),
        (name, lambda: deputy.confirm_party(name)),
        (name, lambda: deputy.revoke_party("principal", "Permanent")),
        (name, deputy.get_status),
    ):
        with rig.unchanged(), suspended(party):
            attempt()
    assert rig.newcomer().list_types()
    rig.operator.confirm_party(name)
    deputy.confirm_party("principal")
    rig.restart()
    assert rig.booking()
    with suspended("auditor"):
        rig.current(target)
    declare_restore(rig)
    with suspended("principal"):
        rig.booking()


def test_the_operator_sees_who_awaits_confirmation_and_cannot_confirm_a_revoked_party(own_rig):
    rig, operator = own_rig, own_rig.operator
    operator.set_authorities("principal", examples.BOOKING_TYPE_ID, [Authority.ERASURE])
    operator.revoke_party("sub-agent", "Before the backup")
    assert operator.list_unconfirmed_parties() == []
    declare_restore(rig)
    operator.revoke_party("agent", "Repeated after the restore")
    operator.confirm_party("auditor")
    key, held = keys.fingerprint(rig.key("principal").public_key()), (Authority.ERASURE,)
    assert operator.list_unconfirmed_parties() == [
        UnconfirmedParty("principal", key, (Role.HUMAN_PRINCIPAL,), {examples.BOOKING_TYPE_ID: held})
    ]
    for name, error, words in (
        ("agent", FailedPrecondition, "is revoked"),
        ("sub-agent", FailedPrecondition, "is revoked"),
        ("auditor", FailedPrecondition, "does not await"),
        ("nobody", NotFound, "no party"),
    ):
        with rig.unchanged(), pytest.raises(error, match=words):
            operator.confirm_party(name)


@pytest.mark.false_log
def test_a_restore_without_the_mark_suspends_no_party_and_only_an_earlier_release_may_record_one(own_rig):
    declare_restore(own_rig, suspends_parties=False)
    own_rig.restart()
    assert own_rig.operator.list_unconfirmed_parties() == []
    assert own_rig.engage()[2].transition(CHECK)
    with pytest.raises(VerificationError, match="does not suspend the parties"):
        own_rig.audit()


@pytest.mark.false_log
def test_a_reinstated_child_waits_for_the_agent_that_delegated_it(own_rig):
    rig, root = own_rig, own_rig.engage()[1]
    session = rig.sub_agent.open_session(child := rig.agent.mandates.delegate(root, grant()))
    declare_restore(rig)
    confirm_parties(rig, but=["agent"])
    for mandate in root, child:
        rig.principal.mandates.reinstate(mandate_id(mandate))
    with denied("MANDATE_SUSPENDED"):
        session.transition(CHECK)
    with failing_the_audit(rig, "MANDATE_SUSPENDED"), patched(rig.log.state, "unconfirmed_parties", {}):
        assert session.transition(CHECK)


def test_a_child_of_an_unconfirmed_agent_reads_nothing_and_gets_no_disclosure(own_rig):
    rig, (target, root, _) = own_rig, own_rig.engage()
    session = rig.sub_agent.open_session(child := rig.agent.mandates.delegate(root, grant()))
    declare_restore(rig)
    confirm_parties(rig, but=["agent"])
    for mandate in root, child:
        rig.principal.mandates.reinstate(mandate_id(mandate))

    def disclosure_status():
        url = session.acd_base_uri + WELL_KNOWN_PATH
        return rig.http.get(url, headers={"Accept": MEDIA_TYPE}).status_code

    assert disclosure_status() == 403
    with pytest.raises(NotFound):
        rig.sub_agent.get_object(target.so_id)
    rig.operator.confirm_party("agent")
    assert disclosure_status() == 200
    assert rig.sub_agent.get_object(target.so_id)


@pytest.mark.false_log
def test_the_audit_rejects_a_call_by_an_unconfirmed_party(own_rig):
    declare_restore(own_rig)
    with failing_the_audit(own_rig):
        own_rig.booking()


@pytest.mark.false_log
def test_the_audit_rejects_a_confirmation_by_anyone_but_an_operator(own_rig):
    declare_restore(own_rig)
    with (
        failing_the_audit(own_rig, "is not an operator's"),
        patched(roles, "require_operator", lambda *_: None),
    ):
        own_rig.newcomer().confirm_party("principal")


@pytest.mark.false_log
@pytest.mark.parametrize("signed", ["mandate", "outcome"])
def test_the_audit_rejects_an_unconfirmed_signature_that_is_recorded_without_its_caller(own_rig, signed):
    rig, (target, mandate, _) = own_rig, own_rig.engage()
    rig.principal.mandates.endorse(
        mandate_id(mandate), target_state="CONFIRMED", confidence=0.9, rationale="Go"
    )
    event = rig.log.entry(rig.log.durable_size - 1).event
    if signed == "mandate":
        event = events.MandateBound(mandate := rig.mandate(target))
    declare_restore(rig)
    with failing_the_audit(rig):
        rig.wait(
            rig.kernel.backend.act(
                lambda _: [Draft(event, Scope(target.so_id, "agent", mandate_id(mandate)))]
            )
        )


@pytest.mark.false_log
def test_an_unconfirmed_auditor_cannot_countersign_a_bundle(own_rig):
    rig, signers = own_rig, [own_rig.key("operator"), own_rig.key("auditor")]
    declare_restore(rig)
    with pytest.raises(Forbidden, match="auditor"):
        rig.load(prohibitions=prohibition("1"), countersigners=signers)
    with failing_the_audit(rig, "auditor"), patched(roles, "is_rejected", lambda *_: False):
        rig.load(prohibitions=prohibition("1"), countersigners=signers)


@pytest.mark.false_log
@pytest.mark.parametrize("use", ["rotation", "delegation", "reinstatement"])
def test_an_unconfirmed_key_lends_no_authority_to_another_callers_request(own_tools, use):
    rig, agent, thief = own_tools.rig, own_tools.hire(), Ed25519PrivateKey.generate()
    key = own_tools.root_key if use == "delegation" else agent.key
    rig.operator.register_party("doubtful", key.public_key(), [Role.AGENT])
    declare_restore(rig)
    confirm_parties(rig, but=["doubtful"])
    rotation = aps.sign_rotation(key, thief.public_key(), overlap=None)
    attempt = {
        "rotation": lambda: rig.client(thief).passports.rotate(rotation),
        "delegation": own_tools.hire,
        "reinstatement": lambda: rig.principal.mandates.reinstate(agent.delegation_id),
    }[use]
    with suspended("doubtful"):
        attempt()
    with failing_the_audit(rig):
        attempt()


@pytest.mark.false_log
def test_an_unconfirmed_key_cannot_countersign_a_receipt(own_tools):
    rig, lead = own_tools.rig, own_tools.hire()
    other = lead.hire()
    receipt = other.passports.countersign(lead.passports.propose(lead.delegation, other.did, resource="r"))
    rig.operator.register_party("doubtful", other.key.public_key(), [Role.AGENT])
    declare_restore(rig)
    confirm_parties(rig, but=["doubtful"])
    rig.principal.mandates.reinstate(lead.delegation_id)
    with suspended("doubtful"):
        lead.passports.lodge(receipt)
    with failing_the_audit(rig):
        lead.passports.lodge(receipt)
