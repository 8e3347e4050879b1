"""Tests groups of parties, and the policies that refer to them."""

import pytest

from attestation.errors import AlreadyExists, Forbidden, Malformed, NotFound
from tests.support.escalations import ASK
from tests.support.outcomes import denied, held
from tests.support.rig import ALLOW, CANCEL, CHECK
from tests.support.tools import POLICY, Agent

pytestmark = pytest.mark.in_memory

ONLY_SENIORS = f'{ALLOW} forbid (principal, action == Action::"{CANCEL}", resource)'
ONLY_SENIORS += ' unless { principal in Group::"senior" };'


def test_a_change_of_staff_takes_effect_without_a_new_bundle(own_rig):
    rig = own_rig
    rig.load(ONLY_SENIORS, groups=["senior"])
    with denied("POLICY_DENY"):
        rig.engage()[2].transition(CANCEL)
    rig.operator.groups.add("senior", "agent")
    rig.restart()
    assert rig.engage()[2].transition(CANCEL).new_state == "CANCELLED"
    rig.operator.groups.remove("senior", "agent")
    with denied("POLICY_DENY"):
        rig.engage()[2].transition(CANCEL)


@pytest.mark.parametrize("scope", ['principal in Group::"junior"', 'principal is Agent in Group::"junior"'])
def test_a_group_in_a_policys_scope_matches_only_its_members(own_rig, scope):
    own_rig.load(f"{ALLOW} forbid ({scope}, action, resource);", groups=["junior"])
    own_rig.engage()[2].transition(CHECK)
    own_rig.operator.groups.add("junior", "agent")
    with denied("POLICY_DENY"):
        own_rig.engage()[2].transition(CHECK)


def test_a_passport_has_the_groups_of_the_party_with_its_key(own_tools):
    rig, permit = own_tools.rig, 'permit (principal, action in Action::"soos:tool"'
    own_tools.load(
        POLICY.replace(permit, permit.replace("principal", 'principal in Group::"buyers"')), groups=["buyers"]
    )
    agent = own_tools.hire(Agent(own_tools, rig.key("agent")))
    assert not agent.gateway.list_tools()
    with denied("POLICY_DENY"):
        agent.call()
    rig.operator.groups.add("buyers", "agent")
    assert agent.gateway.list_tools()
    agent.call()


def test_a_misspelt_group_is_refused_in_a_bundle_and_any_group_in_constraints(own_rig):
    with pytest.raises(Malformed, match="refers to the group 'senior'; list it under `groups`"):
        own_rig.load(ONLY_SENIORS, groups=["seniors"])
    hem_id = held(own_rig.engage()[2], CHECK, **ASK)
    with pytest.raises(Malformed, match="constraints cannot refer to groups"):
        own_rig.principal.escalations.approve(
            hem_id, constraints='forbid (principal in Group::"a", action, resource);'
        )


def test_only_an_operator_changes_a_group_and_the_list_shows_which_have_an_effect(own_rig):
    rig, groups = own_rig, own_rig.operator.groups
    rig.load(ONLY_SENIORS, groups=["senior"])
    for change in rig.principal.groups.add, rig.agent.groups.remove:
        with pytest.raises(Forbidden):
            change("senior", "agent")
    groups.add("seniro", "agent")
    groups.add("seniro", "sub-agent")
    for error, change, party in (
        (AlreadyExists, groups.add, "agent"),
        (NotFound, groups.add, "nobody"),
        (NotFound, groups.remove, "principal"),
    ):
        with pytest.raises(error):
            change("seniro", party)
    rig.operator.revoke_party("sub-agent", "Retired")
    listed = [(each.name, each.members, each.declared) for each in rig.auditor.groups.list()]
    assert listed == [("senior", (), True), ("seniro", ("agent",), False)]
    assert rig.agent.list_parties()[0].groups == ("seniro",)
