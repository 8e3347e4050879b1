"""Each case changes one entry of an in-memory kernel's valid log, and the audit must reject that entry."""

from contextlib import closing
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from appliance.client import Role, aps
from appliance.dev.layout import AGENT
from attestation.audit.replay.approvals import Approvals
from attestation.encoding import canonical, jose
from attestation.encoding.keys import Jwk, fingerprint
from attestation.records import events
from attestation.records.aps import standing
from attestation.records.aps.envelope import Envelope
from attestation.records.governance.grant import INSTRUCTION_TYP
from attestation.records.identity.succession import Handover
from attestation.rules import party_keys, peers
from attestation.rules.aps import revocations
from attestation.rules.succession import withholding
from tests.faults.false_permits.cases import nothing
from tests.support.consent import DAY
from tests.support.faults import patched
from tests.support.history import MemoryHistory, called_by, changed
from tests.support.revocations import current
from tests.support.rig import CHECK, amend, grant
from tests.support.rollback import confirm_parties, declare_restore
from tests.support.sign_in import stand_in_provider
from tests.support.tools import ToolRig, with_gateway
from tests.support.wired_bank import WiredBank, sending

STRANGER, ZEROS, UUID = Ed25519PrivateKey.generate(), "0" * 64, "01900000-0000-7000-8000-000000000000"


@pytest.fixture(scope="module")
def payments(make_memory_rig, shop):
    """Has a payment that a tool call sends at once, and one that it sends after two approvals."""
    with make_memory_rig(with_gateway(shop)) as rig, closing(ToolRig(rig, shop)) as tools:
        bank = WiredBank(tools)
        bank.load(tool=sending(inputs=sending()["inputs"] | {"receipt": "path?"}))
        bank.send(bank.draft())
        bank.send(bank.approved()[0])
        log = MemoryHistory(rig)
        sent, held, resumed = log.all(events.CallTransitionDecided)
        yield SimpleNamespace(**locals(), asked=log.first(events.HemEscalated))


def test_the_intent_of_a_transition_has_a_false_signature(payments):
    log, sent = payments.log, payments.sent
    log.refuses("signature", sent, intent=replace(sent.event.intent, sig="0" * 128))


def test_a_transition_is_for_a_call_by_another_key_than_the_mandates(payments):
    log, sent = payments.log, payments.sent
    log.refuses("MJWT_POP_INVALID", sent, called_by(sent, STRANGER))


@pytest.mark.parametrize(("tool", "kernel_id"), [("send", ZEROS), ("look", None)], ids=["kernel", "tool"])
def test_the_intent_of_a_transition_is_for_something_else(payments, tool, kernel_id):
    intent = payments.bank.payer.intent(tool, scopes=["shop:pay"], kernel_id=kernel_id)
    other = canonical.convert(intent, Envelope, "it")
    payments.log.refuses("for another kernel or another tool", payments.sent, intent=other)


def test_a_transitions_policy_saw_a_path_as_it_was_written(payments):
    decision = payments.sent.event.decision
    call = decision.context["call"]
    call = call | {"arguments": call["arguments"] | {"receipt": "/out/../ledger.txt"}}
    told = replace(decision, context=decision.context | {"call": call})
    payments.log.refuses("APS_ARGUMENTS_INVALID", payments.sent, decision=told)


def test_a_transition_has_other_facts_or_another_rule_for_errors(payments):
    log, sent, words = payments.log, payments.sent, "facts or its rule for errors differ"
    log.refuses(words, sent, errors_need_a_human=True)
    log.refuses(words, sent, facts=payments.held.event.facts)


def test_a_transitions_policy_did_not_see_its_call(payments):
    decision = payments.sent.event.decision
    told = {name: value for name, value in decision.context.items() if name != "call"}
    payments.log.refuses("does not match its kind", payments.sent, decision=replace(decision, context=told))


def test_a_calls_transition_ends_elsewhere_than_its_edge(payments):
    payments.log.refuses("does not lead to CANCELLED", payments.sent, to_state="CANCELLED")


def test_a_transition_is_decided_and_its_call_is_not(payments):
    log = payments.log
    log.refuses_after("decided for a tool call that was not", payments.sent, log.all(events.SoCreated)[-1])


def test_a_call_and_its_transition_wait_for_different_escalations(payments):
    log = payments.log
    log.refuses_log("on the call and on its transition differ", log.changing(payments.held, hem_id=UUID))


def test_an_outcome_is_recorded_while_the_call_is_running(payments):
    log = payments.log
    running, outcome = log.first(events.CallBounded), log.first(events.CallTransitionOutcome)
    log.refuses_after("neither the tool call nor a human reported", running, outcome)


def test_a_held_transition_is_escalated_twice(payments):
    payments.log.refuses_after("no decision on a tool call's transition led", payments.asked, payments.asked)


def test_a_held_transition_is_also_escalated_as_a_plain_call(payments):
    log, asked = payments.log, payments.asked
    plain = changed(asked, widest_mandate_id=None)
    # The facts of the transition are not those of the call, which an earlier check would find.
    with patched(Approvals, "check_shown", nothing):
        log.refuses_after("not of the kind that the tool's catalogue entry requires", asked, plain)


def test_an_escalation_is_recorded_in_another_call_than_its_decision(payments):
    log, asked = payments.log, payments.asked
    log.refuses("no decision of the same call", asked, called_by(asked, STRANGER))


def test_an_approval_is_used_after_it_has_expired(payments):
    log, answer = payments.log, payments.log.first(events.HemResolved)
    earlier = {"occurred_at": answer.header.occurred_at - 30 * DAY}
    log.refuses_log("the call's approval had expired", log.changing(answer, earlier))


def test_an_instruction_is_used_in_another_agents_call(payments):
    log, used = payments.log, payments.log.first(events.InstructionUsed)
    log.refuses("not made by agent", used, called_by(used, payments.rig.key("sub-agent")))


def test_an_instructions_mandate_is_bound_later_than_its_object_was_created(payments):
    log, bound = payments.log, payments.log.all(events.MandateBound)[-1]
    log.refuses("does not follow the creation", bound, {"log_index": bound.header.log_index + 1})


@pytest.fixture(scope="module")
def identities(make_memory_rig, shop):
    """Has the signed revocations of a delegation that is not registered and of one that is.

    Their issuer then has a call held, and its key is removed from a party.
    """
    with make_memory_rig(with_gateway(shop)) as rig, closing(ToolRig(rig, shop)) as tools:
        child = (lead := tools.hire()).hire()
        unregistered = aps.issue_delegation(lead.key, lead.did, parent=lead.delegation)
        for delegation in unregistered, child.delegation:
            rig.auditor.passports.submit_revocation(current(delegation, lead.key))
        lead.held()
        unsent = canonical.convert(lead.intent(), Envelope, "it")
        rig.agent.keys.add(lead.key)
        rig.agent.keys.remove(fingerprint(lead.key.public_key()), "Stolen")
        (log := MemoryHistory(rig)).unsent = unsent
        yield log


def test_more_revocations_are_kept_than_the_limit_allows(identities):
    with patched(revocations, "MAX_KEPT", 0):
        identities.refuses("already keeps 0", identities.first(events.RevocationKept))


def test_the_revocation_of_a_registered_delegation_is_only_kept(identities):
    kept, revoked = identities.first(events.RevocationKept), identities.first(events.DelegationRevoked).event
    identities.refuses(
        "belongs in its stream", kept, delegation_id=revoked.delegation_id, record=revoked.record
    )


def test_a_revocation_has_another_reason_than_its_record(identities):
    revoked = identities.first(events.DelegationRevoked)
    identities.refuses("differs from the signed revocation record", revoked, revocation_reason="Another")


def test_a_status_record_is_a_strangers_or_for_another_kernel(identities):
    recorded, words = identities.first(events.StandingRecorded), "key is not an operator's, or the record is"
    for key, claims in (STRANGER, {}), (identities.rig.key("operator"), {"aud": ZEROS}):
        signed = amend(recorded.event.signed_standing, key, standing.TYP, **claims)
        identities.refuses(words, recorded, signed_standing=signed, operator_key=Jwk.of(key.public_key()))


def test_an_intent_of_a_removed_key_is_recorded_in_another_keys_call(identities):
    intended, removed = identities.first(events.CallIntended), identities.first(events.PartyKeyRemoved)
    entry = changed(intended, called_by(intended, STRANGER), receipt=identities.unsent)
    identities.judge([*identities.entries[: removed.header.log_index], entry])
    identities.refuses_after("was removed from its party", removed, entry)


def test_a_held_call_without_an_action_still_has_its_facts_checked(identities):
    asked = identities.first(events.HemEscalated)
    harmless = replace(asked.event.facts, arguments_sha256=ZEROS)
    identities.refuses("other facts than those in the log", asked, cedar_action=None, facts=harmless)


@pytest.fixture(scope="module")
def bookings(make_memory_rig):
    """Has two bookings with mandates of the same terms, a transition and then a restore."""
    with make_memory_rig() as rig:
        terms = grant(agent_id=AGENT, lifetime=DAY)
        mandates = [rig.principal.mandates.issue(rig.booking(), terms) for _ in range(2)]
        rig.agent.open_session(mandates[0]).transition(CHECK)
        declare_restore(rig)
        confirm_parties(rig)
        yield MemoryHistory(rig)


def test_a_mandate_follows_the_instruction_for_another_one(bookings):
    first, second = bookings.all(events.MandateInstructed)
    own = jose.parse(first.event.signed_instruction, "it").claims
    for name in "jti", "so_id":
        other = {name: jose.parse(second.event.signed_instruction, "it").claims[name]}
        signed = jose.sign(own | other, bookings.rig.key("principal"), INSTRUCTION_TYP)
        bookings.refuses_log(
            "that its principal asked for", bookings.changing(first, signed_instruction=signed)
        )


def test_a_policy_is_told_of_a_consent_that_the_bundle_does_not_ask_for(bookings):
    decision = (moved := bookings.first(events.StateTransitioned)).event.decision
    told = replace(decision, context=decision.context | {"data_subject_consent_present": True})
    bookings.refuses("although the bundle asks for none", moved, decision=told)


def test_an_agent_withdraws_a_consent_in_its_principals_name(bookings):
    moved, withdrawn = bookings.first(events.StateTransitioned), events.ConsentWithdrawn("urn:c", "principal")
    bookings.refuses("not made by principal", moved, event=withdrawn)


@pytest.mark.parametrize(
    "review",
    [events.ZoneBConfirmed("principal"), events.ZoneBDiscarded("principal", None)],
    ids=["confirmed", "discarded"],
)
def test_only_withheld_content_is_reviewed_and_only_by_its_principal(bookings, review):
    last, created = bookings.entries[-1], bookings.first(events.SoCreated)
    own = changed(created, event=review)
    bookings.refuses_after("content is not withheld", last, own)
    # An in-memory kernel has no machine to lose, so the audit is told that its restore is a recovery.
    with patched(withholding, "begins", lambda *_: True):
        bookings.judge([*bookings.entries, own])
        agents = changed(own, called_by(own, bookings.rig.key(AGENT)))
        bookings.refuses_after("not reviewed by the object's principal", last, agents)


def test_a_peers_key_has_two_successors(bookings):
    rig, last = bookings.rig, bookings.entries[-1]

    def succession():
        key, own = Ed25519PrivateKey.generate(), bookings.certificate
        handover = Handover(1, own.kernel_key, Jwk.of(key.public_key()), 1, ZEROS, rig.now())
        later = replace(
            own, kernel_key=Jwk.of(key.public_key()), succession=(handover.signed(rig.key("kernel"), key),)
        )
        event = events.PeerKeySucceeded(peers.identities_in(later), later.sign(rig.key("operator")))
        return changed(last, event=event)

    bookings.refuses_after("was succeeded by", last, succession(), succession())


@pytest.fixture(scope="module")
def sign_ins(make_memory_rig):
    """Has a person's first and second sign-in."""
    with (
        stand_in_provider() as provider,
        make_memory_rig(lambda _, config: replace(config, sign_in=provider.settings)) as rig,
    ):
        provider.enable(rig)
        for _ in range(2):
            provider.sign_in(rig, "first")
        return MemoryHistory(rig)


@pytest.mark.parametrize("name", ["principal", f"gec-person-{'0' * 32}"])
def test_a_sign_in_gives_a_key_to_a_registered_or_an_unknown_party(sign_ins, name):
    sign_ins.refuses("is not the pseudonym of a person", sign_ins.all(events.SignedIn)[1], party_id=name)


def test_a_sign_in_is_for_another_key_than_the_callers(sign_ins):
    second = sign_ins.all(events.SignedIn)[1]
    sign_ins.refuses("must also make the call", second, called_by(second, STRANGER))


def test_a_person_signs_in_with_more_keys_than_the_limit_allows(sign_ins):
    with patched(party_keys, "MAX_CURRENT_KEYS", 1):
        sign_ins.refuses("at most 1 keys", sign_ins.all(events.SignedIn)[1])


def test_a_person_is_registered_as_an_operator(sign_ins):
    registered = sign_ins.all(events.PartyRegistered)[-1]
    party = replace(registered.event.party, roles=(Role.HUMAN_PRINCIPAL, Role.OPERATOR))
    sign_ins.refuses_log("with another key or role", sign_ins.changing(registered, party=party))


def test_a_person_stays_signed_in_after_being_linked_to_a_party(sign_ins):
    linked = events.PersonLinked(sign_ins.first(events.SignedIn).event.party_id, "principal")
    entry = changed(sign_ins.first(events.SignInProviderSet), event=linked)
    sign_ins.refuses_after("is still signed in", sign_ins.entries[-1], entry)
