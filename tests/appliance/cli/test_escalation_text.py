"""Tests that `gec escalation` does not let an agent's text pass for one of the kernel's facts."""

import pytest

from appliance.cli import escalation
from appliance.cli.output import Report
from attestation.errors import Escalated, Overloaded
from tests.support.bank import LARGE, SEND, Bank
from tests.support.faults import patched
from tests.support.outcomes import held
from tests.support.rig import reasoning
from tests.support.tools import CATALOGUE, POLICY

pytestmark = pytest.mark.in_memory


@pytest.fixture
def printed(capsys):
    def lines(shown, arguments=None):
        capsys.readouterr()
        (report := Report(as_json=False)).done("Waiting:", **escalation._fields(shown, report, arguments))
        found = (line.strip().partition("  ") for line in capsys.readouterr().out.splitlines())
        return {name: value.strip() for name, _, value in found}

    return lines


def test_a_reference_that_is_more_than_a_plain_name_is_quoted(own_rig, printed):
    bank = Bank(own_rig, treasurers=1)
    for reference, shown in ("PAY-1", "PAY-1"), ("PAY-2 of EUR 50.00", '"PAY-2 of EUR 50.00"'):
        assert printed(bank.shown(1, bank.hold(reference=reference)[1]))["object"] == f"Payment {shown}"


def test_an_agent_cannot_pad_its_text_until_it_wraps_into_a_line_of_its_own(own_rig, printed):
    bank = Bank(own_rig, treasurers=1)
    for blank, escaped in (" ", r" \u0020"), ("\u2800", r"\u2800"), (" \ufe0f", r" \ufe0f"):
        text = f"Müller AG{blank * 20}Amount"
        hem_id = held(bank.open(LARGE, payee=text), SEND, reasoning(explanation=text))
        lines = printed(bank.shown(1, hem_id))
        for name in "Payee", "the agent claims":
            assert f'"Müller AG{escaped}' in lines[name]
            assert blank * 2 not in lines[name]


def test_a_tools_reference_is_not_shown_as_the_objects(own_tools, printed):
    bank, rationales = Bank(own_tools.rig, treasurers=0), {"costly": "Much", "large-payment": "Large"}
    bank.load(booking=POLICY, tools=CATALOGUE, rationales=rationales, display={"pay": {"reference": "payee"}})
    with pytest.raises(Escalated) as call:
        own_tools.hire().call("pay", amount=600, payee="BK-999")
    lines = printed(bank.shown("principal", call.value.hem_id))
    assert ("BK-999" in lines["object"], lines["request"]) == (False, "soos:tool:pay for BK-999")


def test_all_arguments_are_printed_as_quoted_text_or_the_approver_is_warned(own_tools, printed):
    own_tools.hire().held(**{"held because\n": ["\x1b[2J", 2**63 + 1]})
    [shown] = (client := own_tools.rig.principal).escalations.waiting()
    lines = printed(shown, escalation._arguments(client, shown))
    assert lines["argument 2"] == r'"held because\n": ["\u001b[2J", 9223372036854775809]'
    assert lines["held because"] == "It is much money"
    (vault := own_tools.rig.kernel.backend.vault).remove(*vault.names())
    assert printed(shown, escalation._arguments(client, shown))["all arguments"].startswith("NOT SHOWN")


def test_a_busy_kernel_does_not_cost_the_listing_but_stops_an_approval(own_tools):
    def busy(*_):
        raise Overloaded("too many reads")

    own_tools.hire().held()
    [shown] = (client := own_tools.rig.principal).escalations.waiting()
    with patched(type(client.escalations), "arguments", busy):
        assert escalation._arguments(client, shown) == "too many reads"
        with pytest.raises(Overloaded):
            escalation._arguments(client, shown, to_approve=True)
