"""Tests the inputs that Cedar sees in another form than the agent wrote."""

import pytest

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
