"""The payments example states its rule briefly and for any staff, and its own cases pass."""

import asyncio
import re
from datetime import UTC, datetime

import pytest
from mcp.types import CallToolRequestParams

from appliance import examples
from appliance.authoring import policy_tests
from appliance.authoring.folder import INDEX, read_folder
from appliance.dev import mcp_init, provisioning
from appliance.dev.layout import DevFolder
from appliance.examples.bank import Bank

SOURCE = read_folder(examples.PAYMENTS_FOLDER)
WITH_BANK = read_folder(examples.PAYMENTS_FOLDER / "with_bank")
CEDAR = "".join(path.read_text() for path in examples.PAYMENTS_FOLDER.glob("*.cedar"))
BUNDLE = (examples.PAYMENTS_FOLDER / INDEX).read_text()


def test_the_payments_rule_takes_under_40_lines_with_its_comments_and_blank_lines():
    assert "forbid" in CEDAR
    assert len((CEDAR + BUNDLE).splitlines()) < 40


def test_the_payments_rule_names_no_party():
    # A policy can name a party as an entity, or compare the principal's id with a string.
    assert set(re.findall(r'(\w+)::"', CEDAR)) <= {"Action", "Group"}
    assert "human_principal_id" not in CEDAR
    assert not re.search(r'treasurer-|"(sub-)?agent"|"principal"|"operator"', CEDAR + BUNDLE)
    assert [each.group for each in SOURCE.index.approvals.values()] == ["treasury"]


def test_the_payments_cases_pass_and_exercise_each_policy():
    policy, declarations = SOURCE.build()
    [cases] = SOURCE.index.tests
    results = policy_tests.run_file(cases, policy, declarations, datetime.now(UTC))
    assert [each.name for each in results if not each.passed] == []
    assert {name for each in results for name in each.policies} == set(re.findall(r'@id\("(.*?)"\)', CEDAR))


def test_the_bundle_with_the_bank_passes_its_cases_and_has_the_same_controls():
    [cases] = WITH_BANK.index.tests
    results = policy_tests.run_file(cases, *WITH_BANK.build(), datetime.now(UTC))
    assert {each.passed for each in results} == {True}
    for key in "groups", "rationales", "approvals", "pause", "counters":
        assert getattr(WITH_BANK.index, key) == getattr(SOURCE.index, key)


def is_refused(bank, **changes):
    arguments = {"reference": "PAY-1", "amount": 5, "payee": "acme"} | changes
    call = CallToolRequestParams(name="send_payment", arguments=arguments)
    return asyncio.run(bank.call_tool(None, call)).is_error


def test_the_bank_pays_each_reference_once():
    bank = Bank()
    assert [is_refused(bank, reference=each) for each in ("PAY-1", "PAY-1", "PAY-2")] == [False, True, False]


@pytest.mark.parametrize("fault", [{"amount": 0}, {"amount": True}, {"payee": ""}, {"reference": ["PAY-1"]}])
def test_the_bank_refuses_an_invalid_payment_without_using_up_its_reference(fault):
    bank = Bank()
    assert (is_refused(bank, **fault), is_refused(bank)) == (True, False)


@pytest.mark.parametrize(
    ("count", "added"), [(1, {"transfers", "example-bank"}), (mcp_init.MAX_SERVERS, {"transfers"})]
)
def test_the_example_servers_never_displace_a_users_own(tmp_path, count, added):
    folder, own = DevFolder(tmp_path), {f"u{number}": {"command": ["/bin/true"]} for number in range(count)}
    provisioning.write_toml(folder.gateway, {"upstreams": own})
    assert provisioning._gateway(folder).upstreams.keys() == {*own, *added}
