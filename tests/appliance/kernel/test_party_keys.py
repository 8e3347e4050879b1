"""Tests adding, rotating, removing and replacing a party's keys, in the kernel and in the audit."""

from contextlib import contextmanager
from dataclasses import replace as changed
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from appliance import examples
from appliance.api.grpc import registry as handlers
from appliance.client import Role, aps, mandate_id
from appliance.kernel.core import roles
from appliance.kernel.core.decision import Draft
from appliance.kernel.registry import keys as decisions
from appliance.wire import registry_pb2 as wire
from attestation.encoding import keys
from attestation.errors import AlreadyExists, FailedPrecondition, Forbidden, Malformed, VerificationError
from attestation.records.governance import key_change
from attestation.records.governance.bundle import Bundle
from attestation.records.governance.key_change import KeyApproval, KeyRequest
from attestation.rules import party_keys
from attestation.rules.keyring import Keyring
from attestation.rules.mandates import mandate_steps
from tests.support.faults import patched
from tests.support.outcomes import denied, held
from tests.support.prohibitions import prohibition
from tests.support.rig import ACTIONS, CHECK, grant, reasoning
from tests.support.rollback import confirm_parties, declare_restore

pytestmark = pytest.mark.in_memory

HOUR = timedelta(hours=1)
new_key = Ed25519PrivateKey.generate


def print_of(key):
    return keys.fingerprint(key.public_key())


def listed(rig, name):
    return next(each for each in rig.operator.list_parties() if each.party_id == name)


def second_device(rig, client):
    client.keys.add(key := new_key())
    return rig.client(key)


def rotated(rig, client):
    client.keys.rotate(key := new_key())
    return rig.client(key)


def replaced(rig, name, human, operator=None):
    about = rig.client(key := new_key()).keys.request(name, lost="Lost on a train"), name, print_of(key)
    (operator or rig.operator).keys.replace(*about, human.keys.approve_replacement(*about))
    return rig.client(key)


def register(rig, name, *its_roles):
    rig.operator.register_party(name, (key := new_key()).public_key(), its_roles)
    return rig.client(key)


def send_addition(client, request, approval=None):
    approval = approval or KeyApproval.sign(request, client._key)
    client._call(wire.AddPartyKeyRequest(signed_request=request, signed_approval=approval))


def request_for(rig, name, key=None, **changes):
    request = KeyRequest(1, rig.kernel_id, name, "", int((rig.now() + HOUR).timestamp()))
    return replace(request, **changes).sign(key or new_key())


@contextmanager
def rejected(rig, words="was removed from its party", error=Forbidden):
    with rig.unchanged(), pytest.raises(error, match=words):
        yield


def test_an_operator_and_an_auditor_list_every_party_and_any_other_only_itself(own_rig):
    rig = own_rig
    rig.principal.keys.add(phone := new_key(), label="Phone")
    rig.principal.keys.rotate(laptop := new_key(), label="Laptop")
    rig.operator.revoke_party("sub-agent", "Gone")
    with patched(handlers, "PAGE", 3):
        found = rig.operator.list_parties()
    assert found == rig.auditor.list_parties()
    assert [(each.party_id, each.status) for each in found] == [
        *((name, "ACTIVE") for name in ("agent", "auditor", "principal")),
        ("sub-agent", "REVOKED"),
    ]
    [own] = rig.client(phone).list_parties()
    assert own == found[2]
    assert [(key.fingerprint, key.label, key.origin) for key in (*own.removed_keys, *own.keys)] == [
        (print_of(rig.key("principal")), "", "registered"),
        (print_of(phone), "Phone", "added"),
        (print_of(laptop), "Laptop", "added"),
    ]
    assert own.registered_at < own.removed_keys[0].removed_at


def test_each_key_of_a_principal_grants_endorses_and_decides(own_rig):
    rig, (target, mandate, session) = own_rig, own_rig.engage()
    phone = second_device(rig, rig.principal)
    assert phone.party_id == "principal"
    assert phone.mandates.issue(target, grant(lifetime=HOUR))
    phone.mandates.endorse(mandate_id(mandate), target_state="CONFIRMED", confidence=0.9, rationale="Go")
    phone.bind_mandate(rig.mandate(target))
    assert phone.escalations.approve(held(session, CHECK, reasoning(), hem_urgency="REQUIRED"))


def test_a_rotation_keeps_bound_mandates_and_the_old_key_signs_nothing_new(own_rig):
    rig, (target, mandate, _) = own_rig, own_rig.engage()
    unbound, key = rig.mandate(target), rotated(rig, rig.principal)._key
    rig.restart()
    principal = rig.client(key)
    assert rig.agent.open_session(mandate).transition(CHECK)
    with rejected(rig):
        rig.booking()
    with denied("MJWT_SIGNATURE_INVALID"):
        principal.bind_mandate(unbound)
    with patched(principal.mandates, "_key", rig.key("principal")), rejected(rig, "current key", Malformed):
        principal.mandates.issue(target, grant(lifetime=HOUR))
    with rejected(rig, "already belongs"):
        principal.keys.add(rig.key("principal"))
    with rejected(rig, "already belongs", AlreadyExists):
        rig.operator.register_party("revived", rig.key("principal").public_key(), [Role.AGENT])


def test_an_agent_keeps_its_xpid_and_its_removed_keys_mandates_end_without_their_children(own_rig):
    rig, (target, mandate, session) = own_rig, own_rig.engage()
    child, agent = rig.agent.mandates.delegate(mandate, grant()), second_device(rig, rig.agent)
    with denied("MJWT_POP_INVALID"):
        agent.open_session(mandate)
    later = agent.open_session(rig.principal.mandates.issue(target, grant(ACTIONS, "agent", lifetime=HOUR)))
    assert later.xpid == session.xpid
    assert rig.auditor.inspections.disclosure(session.session_id)
    hem_id = held(session, CHECK, reasoning(), hem_urgency="REQUIRED")
    agent.keys.remove(print_of(rig.key("agent")), "Stolen")
    with denied("AGENT_NOT_REGISTERED"):
        rig.principal.escalations.approve(hem_id)
    with denied("AGENT_NOT_REGISTERED"):
        rig.principal.bind_mandate(rig.mandate(target))
    assert rig.sub_agent.open_session(child).transition(CHECK)
    with pytest.raises(FailedPrecondition, match="check 4"):
        rig.auditor.inspections.disclosure(session.session_id)


def test_a_rotation_whose_removal_fails_adds_no_key(own_rig):
    own = own_rig.principal.keys
    with rejected(own_rig, "is not a current key"):
        own._add(request_for(own_rig, "principal"), own._removal("principal", "0" * 64, "Rotated"))
    assert len(listed(own_rig, "principal").keys) == 1


def test_revoking_a_party_rejects_all_of_its_keys_and_ends_an_identity_with_a_later_one(own_tools):
    rig, identity = own_tools.rig, own_tools.hire()
    (agent := rig.newcomer(Role.AGENT)).keys.add(identity.key)
    assert identity.call()
    assert rig.operator.revoke_party(agent.party_id, "Gone") == 1
    for client in agent, rig.client(identity.key):
        with rejected(rig, "has revoked the key"):
            client.list_types()


def test_a_humans_later_key_gets_no_passport(own_rig):
    key = second_device(own_rig, own_rig.principal)._key
    with rejected(own_rig, "could approve its own calls"):
        own_rig.operator.passports.register(aps.issue_passport(key, name="n", owner="o", lifetime=HOUR))


def test_an_operators_later_key_records_a_standing_and_countersigns(own_rig):
    rig, deputy = own_rig, rotated(own_rig, own_rig.newcomer(Role.OPERATOR))
    deputy.passports.record_standing(aps.did_of(new_key().public_key()))
    auditor = rotated(rig, rig.auditor)
    with rejected(rig, "not an operator's or an auditor's"):
        rig.load(prohibitions=prohibition("1"))
    assert rig.load(prohibitions=prohibition("1"), countersigners=[deputy._key, auditor._key])


def test_a_replacement_removes_every_key_and_keeps_what_they_granted(own_rig):
    rig, human = own_rig, own_rig.newcomer()
    target = human.create_object(examples.BOOKING_TYPE_ID, examples.SAMPLE_BOOKING)
    mandate = human.mandates.issue(target, grant(lifetime=HOUR))
    thief = second_device(rig, human)
    found = replaced(rig, human.party_id, rig.principal)
    for client in human, thief:
        with rejected(rig):
            client.list_types()
    assert [key.origin for key in listed(rig, human.party_id).keys] == ["replaced"]
    assert rig.sub_agent.open_session(mandate).transition(CHECK)
    assert found.revoke_mandate(mandate_id(mandate), "Not mine")


def test_a_second_human_registered_after_the_party_counts_after_seven_days(own_rig):
    rig, late = own_rig, own_rig.newcomer()
    state, root = rig.log.state, print_of(rig.key("operator"))
    party, standing = state.parties["principal"], state.keyring.since_operator(late.party_id)[0]
    change = party_keys.Change(state, state.aps, root, root, standing.added_at + timedelta(days=7))
    party_keys.check_senior(change, party, standing)
    with pytest.raises(VerificationError, match="less than 7 days ago"):
        party_keys.check_senior(changed(change, now=change.now - timedelta(seconds=1)), party, standing)


def test_an_approver_signs_only_the_party_key_and_purpose_that_it_was_told(own_rig):
    rig, device = own_rig, own_rig.client(key := new_key())
    further, lost = device.keys.request("principal"), device.keys.request("agent", lost="Lost")
    for attempt in (
        lambda: rig.principal.keys.accept(further, "0" * 64),
        lambda: rig.principal.keys.approve_replacement(lost, "sub-agent", print_of(key)),
        lambda: rig.principal.keys.approve_replacement(further, "principal", print_of(key)),
    ):
        with rejected(rig, "the key request", VerificationError):
            attempt()
    rig.principal.keys.accept(further, print_of(key))
    assert device.party_id == "principal"


def test_after_a_restore_the_operator_withdraws_revived_keys_before_it_confirms_their_party(own_rig):
    rig, stolen = own_rig, second_device(own_rig, own_rig.principal)
    declare_restore(rig)
    waiting = {each.party_id: each.other_keys for each in rig.operator.list_unconfirmed_parties()}
    assert waiting["principal"] == (print_of(stolen._key),)
    with rejected(rig, "is suspended"):
        stolen.keys.remove(print_of(rig.key("principal")), "Mine now", party_id="principal")
    with rejected(rig, "is suspended"):
        replaced(rig, "agent", rig.principal)
    rig.operator.keys.remove(print_of(stolen._key), "Stolen after the backup", party_id="principal")
    confirm_parties(rig, but=["agent"])
    with rejected(rig):
        stolen.list_types()
    agent = replaced(rig, "agent", rig.principal)
    assert listed(rig, "agent").status == "UNCONFIRMED"
    with rejected(rig, "is suspended"):
        agent.list_types()
    rig.operator.confirm_party("agent")
    assert agent.party_id == "agent"


# Each of these prepares a kernel, and returns a call that breaks one rule.


def add_to_another_party(rig):
    return lambda: send_addition(rig.agent, request_for(rig, "principal"))


def add_with_anothers_approval(rig):
    request = request_for(rig, "principal")
    return lambda: send_addition(rig.agent, request, KeyApproval.sign(request, rig.key("principal")))


def add_with_the_approval_of_another_request(rig):
    approval = KeyApproval.sign(request_for(rig, "principal"), rig.key("principal"))
    return lambda: send_addition(rig.principal, request_for(rig, "principal"), approval)


def add_without_possession(rig):
    forged = request_for(rig, "principal").rpartition(".")[0] + "." + "A" * 86
    return lambda: send_addition(rig.principal, forged)


def add_with(**changes):
    return lambda rig: lambda: send_addition(rig.principal, request_for(rig, "principal", **changes))


def add_the_key_of(name):
    return lambda rig: lambda: rig.principal.keys.add(rig.key(name))


def add_a_passports_key(rig):
    rig.operator.passports.register(aps.issue_passport(key := new_key(), name="n", owner="o", lifetime=HOUR))
    return lambda: rig.principal.keys.add(key)


def add_an_earlier_key_of_another_agents_passport(rig):
    """The passport would then have this party's totals, groups and pauses in place of the other's."""
    rig.operator.passports.register(aps.issue_passport(key := new_key(), name="n", owner="o", lifetime=HOUR))
    rig.agent.passports.rotate(aps.sign_rotation(key, rig.key("agent").public_key(), overlap=HOUR))
    return lambda: rig.sub_agent.keys.add(key)


def add_a_ninth_key(rig):
    for _ in range(7):
        rig.principal.keys.add(new_key())
    return lambda: rig.principal.keys.add(new_key())


def remove_anothers_key(rig):
    key = print_of(second_device(rig, rig.principal)._key)
    return lambda: rig.agent.keys.remove(key, "Mischief", party_id="principal")


def remove_the_last_key(rig):
    return lambda: rig.operator.keys.remove(print_of(rig.key("agent")), "Lost", party_id="agent")


def replace_with_a_second_human_who_is(*its_roles):
    def prepare(rig):
        human, party = register(rig, "second", *its_roles), rig.newcomer().party_id
        return lambda: replaced(rig, party, human)

    return prepare


def replace_with_the_party_as_second_human(rig):
    return lambda: replaced(rig, "principal", rig.principal)


def replace_as_the_party(rig):
    deputy = register(rig, "deputy", Role.OPERATOR)
    return lambda: replaced(rig, "deputy", rig.principal, deputy)


def replace_with_a_new_human(rig):
    puppet = rig.newcomer()
    return lambda: replaced(rig, "principal", puppet)


def replace_with_a_human_who_was_just_replaced(rig):
    first, second = (register(rig, name, Role.HUMAN_PRINCIPAL) for name in ("first", "second"))
    captured = replaced(rig, first.party_id, rig.principal)
    return lambda: replaced(rig, second.party_id, captured)


def replace_with_a_removed_key(rig):
    rotated(rig, rig.principal)
    return lambda: replaced(rig, "agent", rig.principal)


def replace_with_a_revoked_human(rig):
    rig.operator.revoke_party("principal", "Gone")
    return lambda: replaced(rig, "agent", rig.principal)


def call_with_a_removed_key(rig):
    rotated(rig, rig.principal)
    return rig.booking


def countersign_twice(rig):
    both = register(rig, "both", Role.OPERATOR, Role.AUDITOR)
    signers = [both._key, second_device(rig, both)._key]
    return lambda: rig.load(prohibitions=prohibition("1"), countersigners=signers)


def skip(name, owner=party_keys):
    return owner, name, lambda *_, **__: None


def unverified(token, _, shape, what):
    jws = key_change.jose.parse(token, what)
    return jws.read(shape), keys.Jwk(**jws.header["jwk"])


ANY_HOLDER = party_keys, "holder_of", lambda state, key: state.party_with_key(key)
ANY_REQUEST = KeyApproval, "signer_of", lambda token, _: unverified(token, "", KeyApproval, "it")[1]
RULES = {
    "another party": (add_to_another_party, skip("check_own_key"), "only a current key of principal"),
    "another caller": (add_with_anothers_approval, skip("check_is_caller"), "must also make the call"),
    "another request": (add_with_the_approval_of_another_request, ANY_REQUEST, "for another key request"),
    "possession": (add_without_possession, (key_change, "_read", unverified), "does not verify"),
    "another kernel": (add_with(aud="0" * 64), skip("check_audience"), "for another kernel"),
    "expired": (add_with(exp=1), skip("check_request"), "has expired"),
    "long-lived": (add_with(exp=2**40), skip("check_request"), "more than 7 days"),
    "purpose": (add_with(lost="Lost"), skip("check_request"), "asks for the replacement"),
    "a party's key": (add_the_key_of("agent"), skip("check_new_key"), "already belongs"),
    "the root key": (add_the_key_of("operator"), skip("check_new_key"), "already belongs"),
    "the kernel's key": (add_the_key_of("kernel"), skip("check_new_key"), "already belongs"),
    "a passport's key": (add_a_passports_key, skip("check_new_key"), "with a passport"),
    "a shared identity": (
        add_an_earlier_key_of_another_agents_passport,
        skip("check_identity_unshared"),
        "identity of another party",
    ),
    "too many": (add_a_ninth_key, skip("check_room"), "at most 8 keys"),
    "remover": (remove_anothers_key, skip("check_may_remove"), "only the party itself or an operator"),
    "last key": (remove_the_last_key, skip("check_not_last"), "the last key"),
    "no human": (
        replace_with_a_second_human_who_is(Role.AGENT),
        skip("check_independent"),
        "must be a human",
    ),
    "an operator": (
        replace_with_a_second_human_who_is(Role.HUMAN_PRINCIPAL, Role.OPERATOR),
        skip("check_independent"),
        "not an operator",
    ),
    "own human": (replace_with_the_party_as_second_human, skip("check_independent"), "its own keys"),
    "own operator": (replace_as_the_party, skip("check_independent"), "its own keys"),
    "new human": (replace_with_a_new_human, skip("check_senior"), "less than 7 days"),
    "replaced human": (replace_with_a_human_who_was_just_replaced, skip("check_senior"), "less than 7 days"),
    "removed approver": (replace_with_a_removed_key, ANY_HOLDER, "was removed"),
    "revoked approver": (replace_with_a_revoked_human, ANY_HOLDER, "a revoked one"),
    "removed caller": (call_with_a_removed_key, skip("check_not_revoked", roles), "was removed"),
    "countersigner": (countersign_twice, skip("verify_countersignatures", Bundle), "different parties"),
}


@contextmanager
def failing_the_audit(rig, words, *fault):
    assert rig.audit()
    with patched(*fault):
        yield
    with pytest.raises(VerificationError, match=words):
        rig.audit()


@pytest.mark.false_log
@pytest.mark.parametrize("rule", RULES)
def test_the_kernel_enforces_a_rule_and_one_that_skips_it_fails_the_audit(own_rig, rule):
    prepare, fault, words = RULES[rule]
    attempt = prepare(own_rig)
    with rejected(own_rig, words):
        attempt()
    with failing_the_audit(own_rig, words, *fault):
        attempt()


@pytest.mark.false_log
def test_the_audit_rejects_a_replacement_without_an_operator(own_rig):
    rig = own_rig
    with rejected(rig, "needs the role OPERATOR"):
        replaced(rig, "agent", rig.principal, rig.auditor)
    with (
        failing_the_audit(rig, "is not an operator", *skip("operator_of")),
        patched(*skip("require_operator", roles)),
    ):
        replaced(rig, "agent", rig.principal, rig.auditor)


@pytest.mark.false_log
def test_the_audit_rejects_the_registration_of_a_partys_later_key(own_rig):
    key = second_device(own_rig, own_rig.principal)._key
    with failing_the_audit(own_rig, "already belongs", *skip("check_new_key")):
        own_rig.operator.register_party("twin", key.public_key(), [Role.HUMAN_PRINCIPAL])


@pytest.mark.false_log
def test_a_party_adds_a_limited_number_of_keys_until_they_are_replaced(own_rig):
    with patched(party_keys, "MAX_ADDED_KEYS", 1):
        agent = rotated(own_rig, own_rig.agent)
        with rejected(own_rig, "at most 1 keys"):
            rotated(own_rig, agent)
        agent = rotated(own_rig, replaced(own_rig, "agent", own_rig.principal))
        with failing_the_audit(own_rig, "at most 1 keys", *skip("check_room")):
            rotated(own_rig, agent)


@pytest.mark.false_log
@pytest.mark.parametrize("field", ["second_human_id", "second_human_since", "operator_id", "public_key"])
def test_the_audit_rejects_a_replacement_entry_that_misstates_a_fact(own_rig, field):
    rig, honest = own_rig, decisions.replace_key
    false = {"second_human_since": rig.now() - HOUR, "public_key": keys.Jwk.of(new_key().public_key())}

    def lying(*given):
        return [Draft(replace(each.event, **{field: false.get(field, "auditor")})) for each in honest(*given)]

    # The check of the key needs no Party Registry, so the audit of part of a log runs it too.
    words = "signed key request" if field == "public_key" else "signed change of keys"
    with failing_the_audit(rig, f"the entry differs from the {words}", decisions, "replace_key", lying):
        replaced(rig, "agent", rig.principal)


@pytest.mark.false_log
@pytest.mark.parametrize("signed", ["mandate", "instruction", "outcome", "decision"])
def test_the_audit_rejects_what_a_removed_key_signed_for_a_current_one_to_send(own_rig, signed):
    rig, (target, mandate, session) = own_rig, own_rig.engage()
    hem_id, principal = held(session, CHECK, reasoning(), hem_urgency="REQUIRED"), rotated(rig, rig.principal)
    principal.mandates._key = principal.escalations._key = rig.key("principal")
    outcome = {"target_state": "CONFIRMED", "confidence": 0.9, "rationale": "Go"}
    attempt = {
        "mandate": lambda: principal.bind_mandate(rig.mandate(target)),
        "instruction": lambda: principal.mandates.issue(target, grant(lifetime=HOUR)),
        "outcome": lambda: principal.mandates.endorse(mandate_id(mandate), **outcome),
        "decision": lambda: principal.escalations.approve(hem_id),
    }[signed]
    with denied("MJWT_SIGNATURE_INVALID") if signed == "mandate" else rejected(rig, "current key", Malformed):
        attempt()
    with failing_the_audit(rig, "current key|MJWT_SIGNATURE_INVALID", Keyring, "current", Keyring.history):
        attempt()


@pytest.mark.false_log
def test_the_audit_rejects_an_approved_transition_of_an_agents_removed_key(own_rig):
    hem_id = held(own_rig.engage()[2], CHECK, reasoning(), hem_urgency="REQUIRED")
    rotated(own_rig, own_rig.agent)
    with failing_the_audit(own_rig, "cnf key was removed", *skip("check_holder_key", mandate_steps)):
        own_rig.principal.escalations.approve(hem_id)


@pytest.mark.false_log
@pytest.mark.parametrize("use", ["call", "rotation", "delegation"])
def test_an_identity_cannot_use_a_key_that_was_removed_from_a_party(own_tools, use):
    rig, agent, thief = own_tools.rig, own_tools.hire(), new_key()
    rig.agent.keys.add(key := own_tools.root_key if use == "delegation" else agent.key)
    rig.agent.keys.remove(print_of(key), "Stolen")
    rotation = aps.sign_rotation(key, thief.public_key(), overlap=None)
    attempt = {
        "call": agent.call,
        "rotation": lambda: rig.client(thief).passports.rotate(rotation),
        "delegation": own_tools.hire,
    }[use]
    with pytest.raises(Forbidden, match="was removed"):
        attempt()
    with failing_the_audit(rig, "was removed", *skip("check_not_removed")):
        attempt()
