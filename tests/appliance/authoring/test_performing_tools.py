"""Tests the policy tools on a bundle in which a tool performs a transition."""

import shutil
from datetime import UTC, datetime

import pytest

from appliance import examples
from appliance.authoring import policy_tests
from appliance.authoring.folder import INDEX, read_folder
from appliance.authoring.tools.catalogue import Catalogue
from appliance.authoring.tools.entries import Offered
from appliance.authoring.warnings import warnings_for
from attestation.errors import Malformed
from attestation.records.aps.pins import pins_of

SEND = 'action = "payment:send"\n'
CALL = 'call.arguments = { amount = 5, payee = "acme" }\n'
SAME_PAYEE = "context.call.arguments.payee == context.zone_a.payee"
SAME_AMOUNT = "context.call.arguments.amount == context.zone_a.amount"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(examples.PAYMENTS_FOLDER, tmp_path / "payments") / "with_bank"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def outcome(folder, case):
    (cases := folder / "more.toml").write_text(
        f'version = 1\nso_type_id = "{examples.PAYMENT_TYPE_ID}"\n'
        'zone_a = { reference = "PAY-1", amount = 5, payee = "acme", country = "FR" }\n'
        f'[[case]]\nname = "it"\nexpect = "PERMIT"\n{case}'
    )
    [result] = policy_tests.run_file(cases, *read_folder(folder).build(), datetime.now(UTC))
    return result.outcome


def warnings(folder):
    return warnings_for(read_folder(folder).build()[0])


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        (CALL, "PERMIT"),
        ("", "TOOL_CALL_REQUIRED"),
        ('human = "principal"', "TOOL_CALL_REQUIRED"),
        (CALL.replace("5", "6"), "POLICY_DENY"),
        (CALL.replace("{", '{ reference = "PAY-2",'), "APS_MANDATE_REQUIRED"),
    ],
)
def test_a_case_for_a_performed_transition_needs_a_call_for_its_object(folder, case, expected):
    assert outcome(folder, SEND + case) == expected


@pytest.mark.parametrize("argument", ["id", "payment.id"])
def test_a_case_need_not_know_the_id_of_its_object(folder, argument):
    edit(folder / INDEX, 'argument = "reference", field = "reference"', f'argument = "{argument}"')
    edit(folder / INDEX, "inputs = {", f'inputs = {{ "{argument}" = "string",')
    call = CALL.replace("{", '{ reference = "any",')
    assert outcome(folder, SEND + call) == "PERMIT"
    assert outcome(folder, SEND + call.replace("{", f'{{ {argument} = "other",')) == "APS_MANDATE_REQUIRED"


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (f'action = "payment:cancel"\n{CALL}', "no tool performs payment:cancel"),
        (f'{SEND}{CALL}call.tool = "send"', "`call.tool` must be send_payment"),
        (f"{SEND}{CALL}idp.confidence_level = 1", "declares no reasons"),
        (f"{SEND}{CALL}zone_a_update.amount = 1", "writes no fields"),
        (f"{SEND}call.arguments.amount = 5", "payee"),
    ],
)
def test_a_case_with_an_impossible_call_is_an_error(folder, case, words):
    with pytest.raises(Malformed, match=words):
        outcome(folder, case)


def test_a_case_chooses_between_two_tools_that_perform_one_action(folder):
    text = (folder / INDEX).read_text()
    entry = text[text.index("[tools.") : text.index("[counters.")]
    (folder / INDEX).write_text(text + entry.replace("send_payment", "wire"))
    edit(folder / "sending.cedar", SAME_PAYEE, 'context.call.tool == "wire"')
    found = [outcome(folder, f'{SEND}{CALL}call.tool = "{name}"') for name in ("wire", "send_payment")]
    assert found == ["PERMIT", "POLICY_DENY"]
    with pytest.raises(Malformed, match="must be send_payment or wire"):
        outcome(folder, SEND + CALL)


def test_an_input_that_only_the_tools_own_policy_reads_gets_a_warning(folder):
    assert warnings(folder) == []
    edit(folder / "sending.cedar", SAME_AMOUNT, "context.call.arguments has amount")
    edit(folder / "desk.cedar", "resource);", "resource) when { context.call.arguments.amount < 9 };")
    [warning] = warnings(folder)
    assert (
        "send_payment performs payment:send, but no policy for that action reads its input amount" in warning
    )


def test_reading_the_spend_counts_as_reading_its_argument(folder):
    edit(folder / INDEX, "inputs =", 'spend = { unit = "cents", argument = "amount" }\ninputs =')
    edit(folder / "sending.cedar", SAME_AMOUNT, "context.call.spend == context.zone_a.amount")
    assert warnings(folder) == []


def test_a_loose_pattern_in_the_transitions_policy_gets_a_warning(folder):
    edit(folder / "sending.cedar", SAME_PAYEE, 'context.call.arguments.payee like "*@example.com"')
    [warning] = warnings(folder)
    assert "as-recorded tests the input payee with `like`" in warning


def test_pinning_a_changed_tool_keeps_what_it_performs(folder):
    before, text = read_folder(folder).index.tools["send_payment"], (folder / INDEX).read_text()
    definition = {"name": "send_payment", "description": "New", "inputSchema": {"type": "object"}}
    catalogue, pin = Catalogue(folder), pins_of(definition)[0]
    catalogue.pin(before.upstream, [Offered("send_payment", pin, definition)])
    catalogue.check()
    assert catalogue.save()
    assert (folder / INDEX).read_text() == text.replace(before.definition_sha256, pin)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("performs =", "perform =", "unknown field `perform`"),
        ("argument =", "arguments =", "unknown field `arguments`"),
        ("field =", "feild =", "unknown field `feild`"),
        ('action = "payment:send"', 'action = "payment:sent"', "payment:sent, which is not a transition"),
        ('argument = "reference"', 'argument = "ref"', 'needs ref = "string" under inputs'),
        ('field = "reference"', 'field = "ref"', "ref is not one of its unique fields"),
        ('"ask"', '"Ask"', "on_error"),
    ],
)
def test_a_misspelling_in_performs_is_named(folder, old, new, words):
    edit(folder / INDEX, old, new)
    with pytest.raises(Malformed, match=words):
        read_folder(folder).build()
