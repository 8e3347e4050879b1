"""Tests the inputs that Cedar sees in another form than the agent wrote."""

import shutil

import pytest
from typer.testing import CliRunner

from appliance import examples
from appliance.cli import make_app
from attestation.encoding import canonical
from attestation.errors import Denied
from attestation.records.aps.catalogue import Tool
from attestation.rules.aps.inputs import MAX_TEXT, policy_inputs
from tests.support.outcomes import denied
from tests.support.tools import CATALOGUE, POLICY, listed

pytestmark = pytest.mark.in_memory


def hire(tools, inputs, unless, **more):
    rule = f'forbid (principal, action == Action::"soos:tool:save", resource) unless {{ {unless} }};'
    tools.load(POLICY + rule, CATALOGUE | {"save": listed("look", "shop:read", inputs=inputs)}, **more)
    return tools.hire()


def test_no_spelling_of_a_path_leaves_the_permitted_folder(own_tools):
    agent = hire(own_tools, {"path": "path"}, 'context.call.arguments.path like "/data/out/*"')
    with own_tools.shop.reached(1):
        agent.call("save", path="/data//out/./a.txt")
        for outside in "/data/out//", "/data/out/.", "/data//ledger.txt":
            with denied("POLICY_DENY"):
                agent.call("save", path=outside)
        for ambiguous in "/data/out/../ledger.txt", "/data/out/%2e%2e/ledger.txt", "ledger.txt":
            with denied("APS_ARGUMENTS_INVALID") as refusal:
                agent.call("save", path=ambiguous)
            assert "ledger" not in refusal.value.reason


def test_each_member_of_a_list_is_normalised(own_tools):
    agent = hire(own_tools, {"to": "emails"}, '["desk@bank.example"].containsAll(context.call.arguments.to)')
    agent.call("save", to=["Desk@Bank.Example"])
    with denied("APS_ARGUMENTS_INVALID"):
        agent.call("save", to=["desk@bank.example", "a@evil.example,desk@bank.example"])


def test_a_value_must_also_fit_the_limit_in_its_normal_form():
    tool = canonical.convert(listed("look", "shop:read", inputs={"to": "url"}), Tool, "the tool")
    longest = "https://bank.example/?".ljust(MAX_TEXT, "a")
    assert policy_inputs(tool, {"to": longest}) == {"to": longest}
    # The normal form puts the slash back.
    with pytest.raises(Denied, match="it is too long"):
        policy_inputs(tool, {"to": longest.replace("/?", "?a")})


NESTED = {"payment.amount": "integer", "payment.payee.iban": "string?"}


def test_a_nested_input_reaches_the_policy_and_a_counter(own_tools):
    unless = '!(context.call.arguments has "payment.payee.iban") && context.counters.paid <= 100'
    paid = {"actions": ["soos:tool:save"], "sum": "payment.amount", "window": "PT1H"}
    agent = hire(own_tools, NESTED, unless, counters={"paid": paid})
    agent.call("save", payment={"amount": 60, "note": "Rent", "payee": None})
    for payment in {"amount": 41}, {"amount": 1, "payee": {"iban": "XX00"}}:
        with denied("POLICY_DENY"):
            agent.call("save", payment=payment)


@pytest.mark.parametrize("padding", ["", "x" * 300_000], ids=["small", "large"])
def test_a_nested_input_cannot_be_hidden_from_the_policy(own_tools, padding):
    agent = hire(own_tools, NESTED, 'context.call.arguments["payment.amount"] < 10')
    agent.call("save", payment={"amount": 1}, padding=padding)
    for arguments in (
        {},
        {"payment": {"amount": 1, "Amount": 99}},
        {"payment": {"amount": 1}, "Payment": {"amount": 99}},
        {"payment": {"amount": 1}, "payment.amount": 99},
        {"payment": {"amount": 1}, "payment[amount]": 99},
        {"payment": {"amount": 1, "payee": '{"iban": "XX00"}'}},
        {"payment": {"amount": 1, "payee": []}},
    ):
        with denied("APS_ARGUMENTS_INVALID"):
            agent.call("save", padding=padding, **arguments)


@pytest.mark.parametrize(
    ("kind", "pattern", "words"),
    [
        ("string", "/data/out/*", "plain string"),
        ("string", "*@bank.example", "plain string"),
        ("string", "*urgent*", None),
        ("path", "/data/out/*", None),
        ("url", "https://bank.example*", "other hosts"),
        ("url", "https://*.bank.example/*", "other hosts"),
        ("url", "https://bank.example/*", None),
    ],
)
def test_the_check_warns_about_a_pattern_that_matches_too_much(tmp_path, kind, pattern, words):
    folder = shutil.copytree(examples.FOLDER, tmp_path / "policy")
    with (folder / "bundle.toml").open("a") as index, (folder / "tools.cedar").open("a") as policies:
        index.write(
            f'[tools.save]\nupstream = "shop"\ndefinition_sha256 = "{"0" * 64}"\nscopes = ["shop:save"]\n'
            f'reversibility = "tentative"\ninputs = {{ to = "{kind}" }}\n'
        )
        policies.write(
            'permit (principal, action == Action::"soos:tool:save", resource) '
            f'when {{ context.call.arguments.to like "{pattern}" }};'
        )
    done = CliRunner().invoke(make_app(), ["policy", "check", str(folder)])
    assert (done.exit_code, "warning" in done.stderr) == (0, bool(words)), done.output
    assert (words or "") in done.stderr
