"""Tests standing instructions, and unique fields."""

import json
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance import examples
from appliance.client import mandate_id
from appliance.kernel.mandates import revocation
from appliance.service.cascades import Cascades
from attestation.encoding.keys import Jwk
from attestation.errors import AlreadyExists, FailedPrecondition, Forbidden, Malformed, NotFound
from attestation.records.governance.mandate import PresentedMandate
from tests.support.bank import AMEND, CREATE, POLICY, SEND, Bank
from tests.support.faults import patched
from tests.support.outcomes import denied
from tests.support.waiting import wait_for

pytestmark = pytest.mark.in_memory


@pytest.fixture
def bank(own_rig):
    return Bank(own_rig, treasurers=1)


def status(bank, name):
    return next(
        (each.status, each.objects_created)
        for each in bank.rig.agent.instructions.list()
        if each.instruction_id == name
    )


def test_one_signature_covers_each_payment_up_to_the_number_that_it_gives(bank):
    rig, name = bank.rig, bank.instruct(max_objects=3)
    start = rig.log.durable_size
    for _ in range(3):
        created = bank.create(under=name)
        assert (created.object.human_principal_id, created.repeated) == ("principal", False)
        assert rig.agent.open_session(created.mandate).transition(SEND).new_state == "SENT"
    callers = {rig.log.entry(index).header.request.caller for index in range(start, rig.log.durable_size)}
    assert [rig.log.state.party_with_key(each).party_id for each in callers] == ["agent"]
    rig.restart()
    with denied("INSTRUCTION_EXCEEDED"):
        bank.create(under=name)
    assert status(bank, name) == ("USED_UP", 3)


def test_the_bounds_hold_at_creation_and_in_later_transitions_of_any_delegate(bank):
    bounds = {
        "amount": {"min": 10, "max": 20},
        "country": {"one_of": ["FR"]},
        "reference": {"prefix": "PAY-"},
    }
    name = bank.instruct(bounds=bounds)
    for amount, changes in (9, {}), (21, {}), (10, {"country": "DE"}), (10, {"reference": "X-PAY-1"}):
        with denied("INSTRUCTION_EXCEEDED"):
            bank.create(amount, under=name, **changes)
    for delegated in False, True:
        session = bank.open(10, under=name, delegated=delegated)
        session.transition(AMEND, zone_a={"amount": 20})
        with denied("INSTRUCTION_EXCEEDED"):
            session.transition(AMEND, zone_a={"amount": 21})


def test_the_policy_decides_each_creation_and_must_name_it(bank):
    bank.load(
        f'forbid (principal, action == Action::"{CREATE}", resource) when {{ context.zone_a.amount > 5 }};'
    )
    bank.create(5)
    with denied("POLICY_DENY"):
        bank.create(6)
    bank.load(policy=POLICY.replace(f'Action::"{CREATE}", ', "") + "permit (principal, action, resource);")
    with denied("POLICY_DENY"):
        bank.create(5)
    assert status(bank, bank.instruction) == ("ACTIVE", 1)


def test_only_its_agent_uses_an_instruction_and_only_its_principal_revokes_it(bank):
    with pytest.raises(NotFound):
        bank.create(agent="sub-agent")
    with pytest.raises(Forbidden):
        bank.create(agent="principal")
    with pytest.raises(NotFound):
        bank.human(1).instructions.revoke(bank.instruction, "Stop")
    readers = bank.human(1), bank.rig.sub_agent, bank.rig.principal, bank.rig.auditor
    assert [len(each.instructions.list()) for each in readers] == [0, 0, 1, 1]


def test_no_mandate_outlasts_its_own_lifetime_or_the_instruction(bank, skip_ahead):
    name = bank.instruct(days=1, mandate_lifetime=timedelta(hours=16))
    early = bank.open(under=name)
    skip_ahead(hours=17)
    with denied("MJWT_EXPIRED"):
        early.transition(SEND)
    late = bank.open(under=name)
    skip_ahead(hours=8)
    with denied("MJWT_EXPIRED"):
        late.transition(SEND)
    with denied("INSTRUCTION_INACTIVE"):
        bank.create(under=name)


def test_revoking_an_instruction_ends_all_its_mandates_before_their_entries_are_recorded(bank):
    rig, kept = bank.rig, bank.open(under=bank.instruct())
    created = [bank.create() for _ in range(revocation.STEP)]
    session = bank.open(delegated=True)
    last = mandate_id(created[-1].mandate)
    with patched(Cascades, "resume", lambda _: None):
        rig.principal.instructions.revoke(bank.instruction, "The agent is replaced")
        assert not rig.log.state.mandates[last].revoked
        assert rig.auditor.mandates.revocation(last).directly_revoked
        with denied("MANDATE_REVOKED"):
            session.transition(SEND)
        with denied("MANDATE_REVOKED"):
            rig.agent.open_session(created[-1].mandate)
        with pytest.raises(NotFound):
            rig.agent.get_object(created[-1].object.so_id)
        with denied("INSTRUCTION_INACTIVE"):
            bank.create()
        kept.transition(SEND)
    rig.restart()
    bank.instruct()
    wait_for(lambda: not rig.log.state.controls.revoking)
    assert all(rig.log.state.mandates[mandate_id(each.mandate)].revoked for each in created)
    assert [each.so_id for each in rig.principal.escalations.waiting()] == [session.so_id]


def test_revoking_the_principal_ends_its_instruction(bank):
    name = bank.instruct(by=1)
    bank.rig.operator.revoke_party("treasurer-1", "Left")
    with denied("INSTRUCTION_INACTIVE"):
        bank.create(under=name)


def test_a_replacement_of_the_principals_keys_suspends_its_instruction_until_it_is_reinstated(bank):
    rig, name, key = bank.rig, bank.instruct(by=1), Ed25519PrivateKey.generate()
    request = rig.client(key).keys.request("treasurer-1", lost="It was stolen")
    about = request, "treasurer-1", Jwk.of(key.public_key()).fingerprint
    rig.operator.keys.replace(*about, rig.principal.keys.approve_replacement(*about))
    bank.keys["treasurer-1"] = key
    with denied("INSTRUCTION_INACTIVE"):
        bank.create(under=name)
    bank.create()
    bank.human(1).instructions.reinstate(name)
    bank.create(under=name)
    with pytest.raises(FailedPrecondition, match="not suspended"):
        bank.human(1).instructions.reinstate(name)


def test_the_mandate_is_for_the_key_that_asked(bank):
    bank.rig.agent.keys.add(Ed25519PrivateKey.generate(), label="Another host")
    assert (
        PresentedMandate.parse(bank.create().mandate).claims.cnf.jwk.key == bank.rig.key("agent").public_key()
    )


def test_a_retried_payment_is_not_made_twice(bank):
    rig, name = bank.rig, bank.instruct(max_objects=1)
    first = bank.create(under=name, reference="PAY-X")
    rig.agent.open_session(first.mandate).transition(SEND)
    rig.restart()
    with rig.unchanged():
        again = bank.create(under=name, reference="PAY-X")
    assert (again.repeated, again.mandate, again.object.current_state) == (True, first.mandate, "SENT")
    with denied("SO_PHASE_FORBIDS"):
        rig.agent.open_session(again.mandate).transition(SEND)


def test_a_unique_value_is_taken_for_other_fields_agents_principals_and_versions(bank):
    rig, upgraded = bank.rig, examples.PAYMENT_TYPE.replace("payment/1.0", "payment/1.1")
    bank.create(reference="PAY-X")
    for options in (
        {"payee": "another"},
        {"agent": "sub-agent", "under": bank.instruct(agent="sub-agent")},
        {"under": bank.instruct(by=1)},
        {"under": bank.instruct(rig.operator.register_type(upgraded)), "payee": "another"},
    ):
        with denied("ZONE_A_NOT_UNIQUE"):
            bank.create(reference="PAY-X", **options)
    with pytest.raises(AlreadyExists, match="already has this reference"):
        rig.principal.create_object(examples.PAYMENT_TYPE_ID, bank.fields(reference="PAY-X"))


def test_a_unique_field_must_be_required_and_cannot_be_written(bank):
    for changes, words in ({"required": False}, "must be a required"), ({}, "a unique field cannot change"):
        declaration = json.loads(examples.PAYMENT_TYPE) | {"so_type_id": "example/other/1.0"}
        declaration["zone_a_schema"]["amount"] |= {"unique": True, **changes}
        with pytest.raises(Malformed, match=words):
            bank.rig.operator.register_type(json.dumps(declaration))


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"bounds": {"amont": {"max": 1}}}, "no Zone A field 'amont'"),
        ({"bounds": {"amount": {"one_of": ["1"]}}}, "does not fit its type"),
        ({"bounds": {"amount": {"one_of": [True]}}}, "does not fit its type"),
        ({"bounds": {"payee": {"max": 1}}}, "does not fit its type"),
        ({"bounds": {"amount": {"maximum": 1}}}, "maximum"),
        ({"bounds": {"amount": {"min": 2, "max": 1}}}, "min is above max"),
        ({"max_objects": 0}, "max_objects"),
        ({"days": -1}, "never be valid"),
        ({"so_type_id": examples.BOOKING_TYPE_ID}, "has no action payment:"),
    ],
)
def test_an_instruction_that_would_not_work_as_written_is_refused(bank, terms, words):
    with pytest.raises(Malformed, match=words):
        bank.instruct(**terms)
