"""The audit rejects a kernel that skips a rule on groups, counters, approvals, pauses or instructions."""

from contextlib import contextmanager, suppress

import pytest
from msgspec.structs import replace

from appliance import examples
from appliance.kernel.aps import delegations
from appliance.kernel.controls import halts as kernel_halts
from appliance.kernel.controls import instructions as kernel_instructions
from appliance.kernel.core import roles
from appliance.kernel.core.decision import Draft
from appliance.kernel.core.entities import Scope
from appliance.kernel.escalation import apply as escalation_apply
from appliance.kernel.mandates import revocation
from appliance.kernel.objects import objects
from attestation.errors import Denied, VerificationError
from attestation.records import events
from attestation.records.governance.standing_instruction import StandingInstruction
from attestation.rules import facts, quorums
from attestation.rules.controls import counters, groups, halts, instructions, pauses, requests, unique
from attestation.rules.declarations import MAX_ZONE_TEXT
from attestation.rules.evaluation import Evaluation
from attestation.rules.quorums import Tally
from tests.faults.false_permits.approvals import apply_in_place_of_the_denial
from tests.faults.false_permits.cases import nothing
from tests.faults.false_permits.policy import ignore_cedar
from tests.support.bank import ALONE, AMEND, CANCEL, LARGE, SEND, Bank
from tests.support.rollback import confirm_parties, declare_restore
from tests.support.tools import CATALOGUE, POLICY

pytestmark = [pytest.mark.in_memory, pytest.mark.false_log]


@pytest.fixture
def bank(own_rig):
    return Bank(own_rig, treasurers=2)


@contextmanager
def refused(rig, words, *patches):
    """Runs the block on a kernel with the patches. The audit accepts the log before it, and not after."""
    rig.audit()
    with pytest.MonkeyPatch.context() as patch:
        for each in patches:
            patch.setattr(*each)
        yield
    # An export ends with an entry of its own, and this one takes its place.
    rig.booking()
    with pytest.raises(VerificationError, match=words):
        rig.audit()


def forge(rig, party, *drafts):
    """Records entries in a call of the party, in place of what that call would record."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernel_instructions, "revoke", lambda *_: drafts)
        rig.client(party).instructions.revoke("any", "Any")


def test_a_group_that_the_log_does_not_give(bank):
    scope = f'principal, action == Action::"{SEND}", resource'
    bank.load(f'forbid ({scope}) unless {{ principal in Group::"treasury" }};')
    with refused(bank.rig, "groups that differ", (groups, "seen_by_policy", lambda *_: ("treasury",))):
        bank.pay()


def test_a_change_of_a_group_by_someone_who_is_not_an_operator(bank):
    with refused(bank.rig, "not an operator's", (roles, "require_operator", nothing)):
        bank.rig.principal.groups.add("treasury", "principal")


def test_a_payment_that_was_left_out_of_a_total(bank):
    with refused(bank.rig, "context.counters that differs", (counters, "add", nothing)):
        for _ in range(6):
            bank.pay(ALONE)


def test_a_sub_agent_that_was_not_counted_against_its_ancestor(bank):
    bank.load(counters={"sent_today": {"actions": [SEND], "sum": "amount", "window": "P1D", "per": "agent"}})
    bank.pay()
    with refused(
        bank.rig, "context.counters that differs", (requests, "agents_behind", lambda _, actor, __: (actor,))
    ):
        bank.pay(delegated=True)


def test_an_approval_that_used_the_totals_of_the_request(bank):
    _, hem_id = bank.hold()
    for _ in range(4):
        bank.pay(ALONE)
    with refused(
        bank.rig, "context.counters that differs", (counters, "totals_for", lambda *_: {"sent_today": LARGE})
    ):
        bank.approve(1, hem_id), bank.approve(2, hem_id)


def test_another_time_than_the_entrys(bank):
    bank.load(
        f'forbid (principal, action == Action::"{SEND}", resource) when {{ context.time.date like "19*" }};'
    )
    true_time = requests.time_for
    with refused(
        bank.rig,
        "context.time that differs",
        (requests, "time_for", lambda policy, now: true_time(policy, now.replace(year=2024))),
    ):
        bank.pay()


def test_a_payment_sent_after_one_of_two_approvals(bank):
    _, hem_id = bank.hold()
    with refused(bank.rig, "fewer than it needs", (Tally, "missing", lambda *_: 0)):
        bank.approve(1, hem_id)


def test_an_approval_from_before_a_restore(bank):
    rig, (session, hem_id) = bank.rig, bank.hold()
    bank.approve(1, hem_id)
    with refused(rig, "fewer than it needs", (escalation_apply, "void_approvals", nothing)):
        declare_restore(rig)
        confirm_parties(rig)
        rig.principal.mandates.reinstate(rig.log.state.sessions[session.session_id].mandate_id)
        bank.approve(2, hem_id)


def test_a_call_approved_by_one_of_two(own_tools):
    bank, rationales = Bank(own_tools.rig), {"costly": "It is much money", "large-payment": "It is large"}
    bank.load(
        booking=POLICY,
        tools=CATALOGUE,
        rationales=rationales,
        approvals={"costly": {"group": "treasury", "count": 2}},
    )
    call = own_tools.hire().held()
    with refused(bank.rig, "fewer people than it needs", (Tally, "missing", lambda *_: 0)):
        bank.approve(1, call.hem_id)


def test_the_approval_of_someone_who_has_since_left(bank):
    _, hem_id = bank.hold()
    bank.approve(1, hem_id)
    bank.rig.operator.groups.remove("treasury", "treasurer-1")
    with refused(bank.rig, "fewer than it needs", (Tally, "_fits", lambda *_: True)):
        bank.approve(2, hem_id)


def test_an_approval_by_a_key_that_has_since_been_replaced(bank):
    _, hem_id = bank.hold()
    bank.approve(1, hem_id)
    with refused(bank.rig, "fewer than it needs", (escalation_apply, "void_approvals", nothing)):
        bank.replace_keys("treasurer-1")
        bank.approve(2, hem_id)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        (1, "already approved"),
        ("principal", "not one of those who can approve"),
        ("clerk", "not among the humans"),
    ],
)
def test_an_approval_by_the_wrong_person(bank, name, words):
    bank.hire("clerk")
    bank.rig.operator.groups.add("treasury", "principal")
    _, hem_id = bank.hold()
    bank.approve(1, hem_id)
    with refused(bank.rig, words, (Tally, "check_approval", nothing), (Tally, "asks", lambda *_: True)):
        bank.approve(name, hem_id)


def test_a_request_that_asked_the_principal_in_place_of_the_group(bank):
    with refused(bank.rig, "approval of other people", (quorums, "approvers_for", nothing)):
        bank.approve("principal", bank.hold()[1])


def test_one_of_several_approvals_without_the_hash_of_the_facts(bank):
    _, hem_id = bank.hold()
    with refused(bank.rig, "must sign the hash", (Tally, "check_approval", nothing)):
        bank.human(1).escalations.approve(hem_id)


def test_an_approval_of_other_facts(bank):
    _, hem_id = bank.hold()
    with refused(bank.rig, "signed other facts", (facts, "check_signed", nothing)):
        bank.human(1).escalations.approve(hem_id, facts_sha256="0" * 64)


@pytest.mark.parametrize(
    "patch",
    [(facts, "show_money", lambda *_: "EUR 50.00"), (facts, "of_request", nothing)],
    ids=["false", "none"],
)
def test_facts_that_are_not_those_of_the_log(bank, patch):
    with refused(bank.rig, "other facts than those in the log", patch):
        bank.hold()


def test_another_rationale_than_the_policys(bank):
    take = Evaluation._take

    def reword(self, finding):
        take(self, finding)
        self.escalation_reasons = dict.fromkeys(self.escalation_reasons, "A routine check")

    with refused(bank.rig, "the policy's rationale", (Evaluation, "_take", reword)):
        bank.hold()


def test_a_payment_that_was_sent_although_it_was_rejected(bank):
    _, hem_id = bank.hold()
    patches = []
    apply_in_place_of_the_denial(lambda *patch: patches.append(patch))
    with refused(bank.rig, "no human approved", *patches):
        bank.human(1).escalations.reject(hem_id)


def test_no_pause_after_too_many_denials(bank):
    bank.load(pause={"denials": 1, "window": "PT1M"})
    with (
        refused(bank.rig, "agent had to be paused", (halts, "is_too_often", lambda *_: False)),
        suppress(Denied),
    ):
        bank.pay(country="KP")


@pytest.mark.parametrize(
    ("left_out", "words"),
    [
        (events.PauseStarted, "had to be paused"),
        (events.HemEscalated, "no human was told"),
        (events.MandateRevoked, "kept its authority"),
    ],
)
def test_a_tier_0a_attempt_without_one_of_its_consequences(bank, left_out, words):
    bank.load(action_labels={CANCEL: ["MANIPULATION"]})
    halt = kernel_halts._halt

    def partly(*arguments):
        return (each for each in halt(*arguments) if not isinstance(each.event, left_out))

    with refused(bank.rig, words, (kernel_halts, "_halt", partly)), suppress(Denied):
        bank.open().transition(CANCEL)


def test_an_automatic_pause_that_no_denial_called_for(bank):
    with refused(bank.rig, "no denial called for"):
        forge(bank.rig, "principal", Draft(events.PauseStarted("agent", None, "Any", "TIER_0A")))


@pytest.mark.parametrize(
    ("party", "principal", "words"),
    [("principal", None, "not an operator's"), ("agent", "principal", "not made by principal")],
)
def test_a_pause_that_the_wrong_party_ended(bank, party, principal, words):
    bank.rig.principal.pauses.pause("agent", "Stop")
    with refused(bank.rig, words):
        forge(bank.rig, party, Draft(events.PauseEnded("agent", principal, "Go on")))


def test_a_pause_by_another_agents_principal(bank):
    with refused(
        bank.rig, "only an agent that has had its authority", (pauses, "is_principal_of", lambda *_: True)
    ):
        bank.human(1).pauses.pause("agent", "Stop")


def test_a_delegation_by_a_paused_passport(own_tools):
    agent = own_tools.hire()
    own_tools.rig.principal.pauses.pause(agent.did, "Stop")
    with refused(own_tools.rig, "AGENT_PAUSED", (delegations.pauses, "check_not_paused", nothing)):
        agent.hire()


@pytest.mark.parametrize("later", [False, True])
def test_a_value_outside_the_bounds(bank, later):
    name = bank.instruct(bounds={"amount": {"max": 10}})
    session = bank.open(10, under=name)
    with refused(
        bank.rig, "outside the standing instruction's bounds", (instructions, "check_bounds", nothing)
    ):
        session.transition(AMEND, zone_a={"amount": 11}) if later else bank.create(11, under=name)


def test_a_mandate_of_a_revoked_instruction(bank):
    session = bank.open()
    with refused(
        bank.rig,
        "MANDATE_REVOKED",
        (instructions, "revoked_at", nothing),
        (revocation, "cascade", lambda *_: ()),
    ):
        bank.rig.principal.instructions.revoke(bank.instruction, "Stop")
        session.transition(SEND)


def test_a_mandate_with_other_terms_than_the_instructions(bank):
    longer = StandingInstruction, "terms_at", lambda self, _: replace(self.terms, exp=self.exp + 1)
    with refused(bank.rig, "not the one that its principal asked for", longer):
        bank.create()


def test_a_creation_by_another_agent(bank):
    found = kernel_instructions, "_find_held", lambda ctx, name: ctx.state.controls.instructions[name]
    with refused(bank.rig, "cnf key|not made by agent", found):
        bank.create(agent="sub-agent")


def test_a_creation_for_other_designees(bank):
    creation = objects.creation
    with refused(
        bank.rig,
        "another agent, type or principal",
        (objects, "creation", lambda *given: creation(*given[:-1], ("treasurer-1",))),
    ):
        bank.create()


def test_a_creation_with_a_field_that_exceeds_its_limit(bank):
    with refused(bank.rig, "payee exceeds the limit", (kernel_instructions, "check_zone_a", nothing)):
        bank.create(payee="x" * (MAX_ZONE_TEXT + 1))


def test_a_creation_that_the_policy_denies(bank):
    bank.load('forbid (principal, action == Action::"soos:object:create", resource);')
    patches = []
    ignore_cedar(lambda *patch: patches.append(patch))
    with refused(bank.rig, "which the policy in force denies", *patches):
        bank.create()


@pytest.mark.parametrize(("cites", "words"), [(True, "without a permit"), (False, "not made by principal")])
def test_an_object_that_an_agent_created_without_using_an_instruction(bank, cites, words):
    rig = bank.rig
    bank.create()
    created = rig.log.entry(rig.log.durable_size - 3)
    event = replace(created.event, zone_a=bank.fields(), instruction_id=bank.instruction if cites else None)
    with refused(rig, words):
        forge(rig, "agent", Draft(event, Scope(created.header.event_id)))


@pytest.mark.parametrize("change", ["signer", "id", "repeat"])
def test_an_instruction_that_the_principal_did_not_give(bank, change):
    rig, given = bank.rig, bank.rig.last_entry().event
    bank.instruct(by=1)
    other = rig.last_entry().event
    mixed = ".".join([*given.signed_instruction.split(".")[:2], other.signed_instruction.split(".")[2]])
    event, words = {
        "signer": (replace(given, signed_instruction=mixed), "signature|signed"),
        "id": (replace(given, instruction_id="another"), "signed another standing instruction"),
        "repeat": (given, "already has the standing instruction"),
    }[change]
    with refused(rig, words):
        forge(rig, "agent", Draft(event))


def test_an_instruction_that_its_agent_reinstated(bank):
    with refused(bank.rig, "not made by principal"):
        forge(bank.rig, "agent", Draft(events.InstructionReinstated(bank.instruction, "principal")))


def test_a_principals_duplicate_of_a_unique_value(bank):
    bank.create(reference="PAY-X")
    with refused(bank.rig, "ZONE_A_NOT_UNIQUE", (unique, "holders", lambda *_: {})):
        bank.rig.principal.create_object(examples.PAYMENT_TYPE_ID, bank.fields(reference="PAY-X"))
