"""Each way to a false "none", beside a rule or a log that gets a true one. The logs are in memory."""

import json
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import pytest
from msgspec import structs

from appliance import examples
from appliance.dev.layout import AGENT
from attestation.audit.absence.history import History
from attestation.audit.absence.proof import prove
from attestation.audit.absence.result import Period
from attestation.audit.absence.rule import RuleFile
from attestation.audit.result import AuditResult
from attestation.audit.view.decisions import DecisionView
from attestation.errors import Denied, Malformed, VerificationError
from attestation.rules.policies.cedar_syntax import MAX_LENGTH
from tests.support.bank import AMEND, CANCEL, CREATE, LARGE, POLICY, SEND, Bank
from tests.support.tools import CATALOGUE

pytestmark = pytest.mark.in_memory

PAY = "soos:tool:pay"
FEWER_THAN_TWO = "context.zone_a.amount > 1000000 && context.approvers.count < 2"


def forbid(condition="true", action=SEND, principal="principal"):
    scope = f'action == Action::"{action}"' if action else "action"
    return f"forbid ({principal}, {scope}, resource) when {{ {condition} }};"


def proof_of(rig, rule, since=None, until=None, edit=lambda row: row, **changes):
    """Checks a rule against the rig's log. `changes` replace fields of the audit's result."""
    view, log, rows = DecisionView(), rig.log, []
    with closing(History()) as history:
        for index in range(log.durable_size):
            rows += view.note(entry := log.entry(index))
            history.note(entry)
        rows = sorted(map(view.renamed, [*rows, *view.unfinished()]), key=lambda row: row.log_index)
        result = AuditResult(rig.kernel_id, 2, True, index + 1, 0, 0, 1, "", entry.header.occurred_at)
        parsed, period = RuleFile.parse("the rule", rule), Period(since, until)
        return prove(parsed, period, replace(result, **changes), map(edit, rows), view.directory, history)


def outcome(*arguments, **options):
    """Returns "none", the references of the matches, or the code of the only obstacle."""
    proof = proof_of(*arguments, **options)
    if proof.verdict == "inconclusive":
        [code] = {each.code for each in proof.obstacles}
        return code
    return [each.row.reference for each in proof.matches] or proof.verdict


def pay_with_approvals(bank):
    _, hem_id = bank.hold()
    for treasurer in 1, 2:
        bank.approve(treasurer, hem_id)


@pytest.fixture(scope="module")
def paid(make_memory_rig):
    """A log with a small payment, a large one that two treasurers approved, and a held and a denied one."""
    with make_memory_rig() as rig:
        bank = Bank(rig)
        bank.pay()
        pay_with_approvals(bank)
        bank.hold()
        with pytest.raises(Denied):
            bank.pay(country="KP")
        yield rig


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (forbid(FEWER_THAN_TWO), "none"),
        ('@id("a") @note("b") @hem_required @prd_id("c") ' + forbid(FEWER_THAN_TWO), "none"),
        (forbid(f"context.zone_a has amount && context has idp && {FEWER_THAN_TWO}", None), "none"),
        (forbid(action=CANCEL), "none"),
        (forbid("context.zone_a_update has amount", AMEND), "none"),
        (forbid('context.zone_a.country == "KP"'), "none"),
        (forbid('!(["FR", "fra"].contains(context.zone_a.country))'), "none"),
        (forbid(principal='principal in Group::"treasury"', action=None), "none"),
        (forbid('context.approvers.ids.contains("treasurer-3")'), "none"),
        (forbid('context.time.now < datetime("2001-01-01")'), "none"),
        (forbid('context.time.now > datetime("2001-01-01")'), ["PAY-0001", "PAY-0002"]),
        (forbid("context.approvers.count < 2"), ["PAY-0001"]),
        (forbid("context.approvers.ids.isEmpty()"), ["PAY-0001"]),
        (forbid('!context.approvers.groups.contains("treasury")'), ["PAY-0001"]),
        (forbid("context.approvers.in_group.treasury == 2"), ["PAY-0002"]),
        (forbid('context.approvers.groups.contains("treasury")'), ["PAY-0002"]),
        (forbid('context.approvers.ids.contains("treasurer-2")'), ["PAY-0002"]),
        (forbid("context.counters.sent_today > 1000000"), ["PAY-0002"]),
    ],
)
def test_an_honest_rule_gives_none_or_its_matches(paid, rule, expected):
    assert outcome(paid, rule) == expected


@pytest.mark.parametrize(
    "rule",
    [
        forbid(action="payment:sned"),
        forbid(action="soos:object:read"),
        forbid(action="soos:transition"),
        forbid(f'action == Action::"{CANCEL}"'),
        f'forbid (principal, action in [Action::"{CANCEL}", Action::"payment:sned"], resource);',
        f'forbid (principal, action == Action::"{SEND}", resource is Payment);',
        'forbid (principal, action, resource == SovereignObject::"PAY-0001");',
        forbid(principal='principal == Agent::"agnet"'),
        forbid(principal=f'principal == Human::"{AGENT}"'),
        forbid(principal="principal is User"),
        forbid(principal='principal in Group::"tresury"'),
        forbid("context.zone_a.amout > 1"),
        forbid("context.zone_a has amout && context.zone_a.amout > 1"),
        forbid("context.zone_a has journey_date"),
        forbid("context.zone_a_update has amount"),
        forbid("context has aprovers"),
        forbid("context.approvers has total"),
        forbid("context has call && context.call.spend > 1"),
        forbid("context.counters has sent_this_week"),
        forbid("resource has amount"),
        forbid('context.zone_a.amount == "100"'),
        forbid('if context.zone_a has amount then context.zone_a.amount == "100" else false'),
        forbid("context.approvers.ids.contains(1)"),
        forbid("context.zone_a == { amount: 100 }"),
        forbid("{ a: context.zone_a }.a has iban"),
        forbid("false"),
        forbid("context.approvers.count < 0"),
        forbid('context.approvers.count == 0 && context.approvers.ids.contains("treasurer-1")'),
        forbid("context.approvers.count > 0 && context.approvers.ids.isEmpty()"),
        forbid("context.zone_a.amount * 0 > 1"),
        forbid("context.zone_a.amount > 5 && context.zone_a.amount < 5"),
        forbid("context.zone_a.amount > 9223372036854775807"),
        forbid("context.time.hour > 22 && context.time.hour < 6"),
        forbid('context.time.now > datetime("2002-01-01") && context.time.now < datetime("2001-01-01")'),
        forbid('context.so.current_state == "DRFT"'),
        forbid('context.so.current_state == "SENT"'),
        forbid('context.so.so_type_id == "atp/booking-object/1.0"'),
        forbid('context.so.human_principal_id == "principle"'),
        forbid('context.approvers.ids.contains("tresurer-1")'),
        forbid('context.approvers.groups.containsAny(["tresury"])'),
        forbid("context.approvers.in_group.tresury > 0"),
    ],
)
def test_a_policy_that_cannot_match_is_not_proven_even_beside_an_honest_one(paid, rule):
    assert outcome(paid, forbid(FEWER_THAN_TWO) + rule) == "RULE_CANNOT_MATCH"


@pytest.mark.parametrize(
    "test", ['country == "fr"', 'payee == "suplier-17"', 'reference == "PAY-1"', 'reference like "pay-*"']
)
def test_a_misspelt_value_is_not_proven_unless_its_author_confirms_it(paid, test):
    assert outcome(paid, rule := forbid(f"context.zone_a.{test}")) == "VALUE_MISSPELT"
    assert outcome(paid, f"@exact_values {rule}") == "none"


LOGGED = 'Pr\xfcfung "Q4" A-1'


@pytest.fixture(scope="module")
def spelt(make_memory_rig):
    """A log with a payment to `LOGGED`, and two to one payee in two spellings, of which one was denied."""
    with make_memory_rig() as rig:
        bank = Bank(rig)
        bank.pay(payee=LOGGED)
        bank.pay(payee="smug\u200bgler")
        with pytest.raises(Denied):
            bank.pay(payee="smuggler", country="KP")
        yield rig


@pytest.mark.parametrize(
    ("test", "difference"),
    [
        (r'PAYEE like "*Pru\u{308}fung*"', "Unicode normalisation"),
        (r'PAYEE == "Pru\u{308}fung \"Q4\" A-1"', "Unicode normalisation"),
        (r'PAYEE like "*Q\u{ff14}*"', "Unicode normalisation"),
        (r'PAYEE like "*fu\u{ad}ng\u{fe0f}*"', "invisible characters"),
        (r'PAYEE like "*\u{201e}Q4\u{201c}*"', "the kind of quotes"),
        (r'PAYEE like "*A\u{2013}1"', "the kind of dashes"),
        (r'PAYEE like "*fung\u{a0} \"Q*"', "spaces"),
        (r'PAYEE like "*A-1 "', "spaces"),
        (r'["x", "smuggler"].contains(PAYEE)', "invisible characters"),
        (r'(if context.zone_a.amount > 1 then PAYEE else "x") == "smuggler"', "invisible characters"),
    ],
)
def test_a_string_that_only_looks_like_a_logged_one_is_never_proven(spelt, test, difference):
    proof = proof_of(spelt, "@exact_values " + forbid(test.replace("PAYEE", "context.zone_a.payee")))
    [obstacle] = proof.obstacles
    assert (proof.verdict, obstacle.text.isascii()) == ("inconclusive", True)
    assert f"which differs only in {difference};" in obstacle.text


@pytest.mark.parametrize(
    ("test", "expected"),
    [
        (r'PAYEE like "*Pr\u{fc}fung*"', ["PAY-0001"]),
        (r'["smuggler", "smug\u{200b}gler"].contains(PAYEE) && context.zone_a.amount > 100', "none"),
        (r'PAYEE like "*\u{202e}*"', "none"),
        (r'PAYEE like "*Z\u{fc}rich*"', "none"),
        (r'PAYEE like "*PRU\u{308}FUNG*"', "VALUE_MISSPELT"),
    ],
)
def test_a_rule_with_the_logs_spellings_gets_its_verdict(spelt, test, expected):
    assert outcome(spelt, forbid(test.replace("PAYEE", "context.zone_a.payee"))) == expected


def test_a_letter_of_another_alphabet_is_shown_with_its_escape(paid):
    [obstacle] = proof_of(paid, forbid(r'context.zone_a.payee == "suppli\u{435}r-17"')).obstacles
    assert r'"suppli\u{435}r-17" and "supplier-17"' in obstacle.text


def test_a_value_that_is_unlike_any_in_the_log_gives_none_and_is_listed(paid):
    proof = proof_of(paid, forbid('["supplier-18", "smuggler"].contains(context.zone_a.payee)'))
    assert (proof.verdict, proof.policies[0].in_scope) == ("none", 2)
    assert [each.split('"')[1] for each in proof.policies[0].unseen_values] == ["smuggler", "supplier-18"]


def test_a_rule_that_uses_a_whole_record_is_told_to_test_its_attributes(paid):
    [obstacle] = proof_of(paid, forbid("context.zone_a == { amount: 100 }")).obstacles
    assert "uses context.zone_a as a whole" in obstacle.text


def test_an_overflow_leaves_an_action_undecided(paid):
    assert outcome(paid, forbid("context.zone_a.amount * 1000 < 0")) == "none"
    proof = proof_of(paid, forbid("context.zone_a.amount * 1000000000000000 < 0"))
    assert (proof.verdict, proof.policies[0].undecided) == ("inconclusive", 1)
    assert "overflow" in proof.obstacles[0].text


def test_the_period_must_lie_within_the_log(paid):
    rule, instant = forbid(FEWER_THAN_TWO), timedelta(milliseconds=1)
    package = proof_of(paid, rule).package
    start, end = package.starts_at, package.exported_at
    assert outcome(paid, rule, start, end) == "none"
    for period in (start - instant, None), (None, end + instant), (end + instant, None), (None, start):
        assert outcome(paid, rule, *period) == "PERIOD_NOT_COVERED"


def test_a_period_includes_its_start_and_excludes_its_end(paid):
    [match] = proof_of(paid, rule := forbid("context.approvers.count == 2")).matches
    assert outcome(paid, rule, since=match.row.time) == ["PAY-0002"]
    assert outcome(paid, rule, until=match.row.time) == "none"


def test_a_continuation_is_not_a_complete_log(paid):
    assert outcome(paid, forbid(FEWER_THAN_TWO), continued_from=5) == "LOG_INCOMPLETE"


def test_an_action_whose_approvers_are_not_all_shown_is_undecided(paid):
    def incomplete(row):
        return structs.replace(row, missing=("approvers",)) if row.approvals else row

    [obstacle] = proof_of(paid, forbid(FEWER_THAN_TWO), edit=incomplete).obstacles
    assert obstacle.text.endswith("PAY-0002): the package does not show who approved it")


@pytest.mark.parametrize("field", ["decision", "action"])
def test_a_permit_without_its_request_is_not_skipped(paid, field):
    with pytest.raises(VerificationError, match="permits an action without recording its request"):
        proof_of(paid, forbid(FEWER_THAN_TWO), edit=lambda row: structs.replace(row, **{field: None}))


def test_a_rule_has_the_size_limit_of_a_policy():
    def parse(length):
        return RuleFile.parse("the rule", forbid(" || ".join([f"context.{'a' * 1000}"] * (length // 1000))))

    assert parse(2000).forbids
    with pytest.raises(Malformed, match="the rule is too long"):
        parse(MAX_LENGTH + 1000)


def test_a_void_approval_is_not_counted(own_rig):
    bank = Bank(own_rig)
    _, hem_id = bank.hold()
    bank.approve(1, hem_id)
    own_rig.operator.groups.remove("treasury", "treasurer-1")
    for treasurer in 2, 3:
        bank.approve(treasurer, hem_id)
    assert outcome(own_rig, forbid("context.approvers.count < 3")) == ["PAY-0001"]
    assert outcome(own_rig, forbid("context.approvers.count < 2")) == "none"


def test_someone_who_approves_twice_is_counted_once(own_rig):
    bank = Bank(own_rig)
    _, hem_id = bank.hold()
    bank.approve(1, hem_id)
    bank.replace_keys("treasurer-1")
    for treasurer in 1, 2:
        bank.approve(treasurer, hem_id)
    assert outcome(own_rig, forbid("context.approvers.count == 2")) == ["PAY-0001"]


def test_an_object_that_a_human_created_is_checked_too(own_rig):
    bank = Bank(own_rig)
    bank.create()
    rule = forbid("context.zone_a has amount && context.zone_a.amount > 1000", CREATE)
    assert outcome(own_rig, rule) == "none"
    own_rig.principal.create_object(examples.PAYMENT_TYPE_ID, bank.fields(LARGE))
    assert outcome(own_rig, rule) == ["PAY-0002"]
    assert outcome(own_rig, by_treasury := forbid("true", CREATE, 'principal in Group::"treasury"')) == "none"
    bank.human(1).create_object(examples.PAYMENT_TYPE_ID, bank.fields())
    assert outcome(own_rig, by_treasury) == ["PAY-0003"]


@pytest.mark.parametrize(
    ("name", "kind", "value", "rule"),
    [
        ("cents", "integer", 7, forbid("context.zone_a has amount && context.zone_a.amount == 7")),
        ("cents", "integer", 7, forbid("context.zone_a has amount && context.zone_a.amount == 7", None)),
        ("amount", "string", "7", forbid("context.zone_a.amount == 7")),
    ],
)
def test_a_field_that_a_later_version_renames_or_retypes_is_undecided(own_rig, name, kind, value, rule):
    bank, later = Bank(own_rig), json.loads(examples.PAYMENT_TYPE)
    bank.pay()
    fields = {name: {"type": kind, "required": True, "personal_data": False}}
    edges = [each | {"writes": []} for each in later["state_machine"]["transitions"]]
    later |= {"so_type_id": "example/payment/2.0", "so_type_version": "2.0", "zone_a_schema": fields}
    later["state_machine"]["transitions"] = edges
    plain = POLICY.split(";")[0] + ";"
    bank.load(policy=plain, counters={}, approvals={})
    own_rig.operator.register_type(json.dumps(later))
    assert outcome(own_rig, rule) == "none"
    agent, instruction = own_rig.client(AGENT), bank.instruct(later["so_type_id"])
    created = agent.instructions.create_object(instruction, {name: value})
    agent.open_session(created.mandate).transition(SEND)
    assert outcome(own_rig, rule) == "ACTION_UNDECIDED"


def test_a_counter_or_a_group_that_the_bundle_did_not_declare_is_undecided(own_rig):
    bank = Bank(own_rig)
    bank.pay()
    own_rig.operator.groups.add("treasury", "sub-agent")
    rules = (
        forbid("context has counters && context.counters.sent_today > 5000"),
        forbid(principal='principal in Group::"treasury"'),
    )
    assert [outcome(own_rig, rule) for rule in rules] == ["none"] * 2
    bank.load(policy=POLICY.split(";")[0] + ";", counters={}, approvals={}, groups=[])
    bank.pay(9000, delegated=True)
    assert [outcome(own_rig, rule) for rule in rules] == ["ACTION_UNDECIDED"] * 2


def test_an_argument_that_the_catalogue_did_not_pass_to_cedar_is_undecided(own_tools):
    rig, agent = own_tools.rig, own_tools.hire()
    agent.call("pay", amount=1)
    agent.call("pay", amount=1, payee="friend")
    rule = forbid('context.call.arguments has payee && context.call.arguments.payee == "rival"', PAY)
    assert outcome(rig, rule) == "none"
    assert outcome(rig, rule.replace("payee", "iban")) == "RULE_CANNOT_MATCH"
    permissive = f'{examples.BOOKING_POLICY} permit (principal, action in Action::"soos:tool", resource);'
    own_tools.load(permissive, {"pay": CATALOGUE["pay"] | {"inputs": {"amount": "integer"}}})
    agent.call("pay", amount=1, payee="rival")
    proof = proof_of(rig, rule)
    assert (proof.verdict, proof.policies[0].in_scope, proof.policies[0].undecided) == ("inconclusive", 3, 1)
    assert "`payee` was not recorded" in proof.obstacles[0].text


def test_a_call_of_the_same_tool_under_another_name_is_undecided(own_tools):
    rig, agent, rule = own_tools.rig, own_tools.hire(), forbid("context.call.spend > 100", PAY)
    agent.call("look")
    assert outcome(rig, rule) == "none"
    agent.call("hasty", amount=200)
    assert outcome(rig, rule) == "ACTION_UNDECIDED"
    both = rule.replace(f'== Action::"{PAY}"', f'in [Action::"{PAY}", Action::"soos:tool:hasty"]')
    assert proof_of(rig, both).verdict == "matches"


def test_an_agent_that_is_a_party_and_a_passport_matches_under_either_name(wired_bank):
    wired_bank.send(wired_bank.draft())
    for name, expected in (AGENT, 1), (wired_bank.payer.did, 1), ("sub-agent", 0):
        rule = forbid("context has call", None, f'principal == Agent::"{name}"')
        proof = proof_of(wired_bank.rig, rule)
        assert (len(proof.matches), proof.obstacles) == (expected, ())
    root = proof_of(wired_bank.rig, forbid()).matches[0].row.decision.context["call"]["root"]
    assert outcome(wired_bank.rig, forbid(f'context.call.root != "{root}"')) == "none"
    assert outcome(wired_bank.rig, forbid(f'context.call.root == "{root}x"')) == "RULE_CANNOT_MATCH"


def test_a_call_that_performs_a_transition_is_listed_once_with_every_policy_that_it_matches(wired_bank):
    payments = wired_bank.draft(), wired_bank.draft()
    for each in payments:
        wired_bank.send(each)
    of_tool = '@id("tool") ' + forbid(action="soos:tool:send")
    matches = proof_of(wired_bank.rig, f'@id("edge") {forbid()} {of_tool}').matches
    assert [(each.row.so_id, each.row.action, each.policies) for each in matches] == [
        (each.so_id, SEND, ("edge", "tool")) for each in payments
    ]
    assert [each.row.kind for each in proof_of(wired_bank.rig, of_tool).matches] == ["tool_call"] * 2
