"""Tests that an object's mandates and delegations are listed with the states that the kernel enforces."""

from datetime import timedelta

import pytest

from appliance.client import mandate_id
from appliance.kernel.lookup import object_authority
from appliance.wire import lookup_pb2
from attestation.errors import Malformed, NotFound
from tests.support.faults import patched
from tests.support.outcomes import denied, held
from tests.support.rig import CANCEL, CHECK, grant
from tests.support.rollback import confirm_parties, declare_restore
from tests.support.tools import DAY, Agent

pytestmark = pytest.mark.in_memory
HOUR = timedelta(hours=1)


def listed(rig, target, **options):
    return {each.id: each for each in rig.principal.mandates.of_object(target.so_id, **options)}


def states(rig, target, *names):
    found = listed(rig, target)
    return [found[name].state for name in names]


def test_a_mandate_has_the_state_that_its_use_meets(own_rig, skip_ahead):
    rig, target = own_rig, own_rig.booking()
    terms = grant(agent_id="agent", lifetime=2 * DAY, not_before=rig.now() + HOUR)
    root = rig.principal.mandates.issue(target, terms)
    assert states(rig, target, mandate_id(root)) == ["NOT_STARTED"]
    with denied("MJWT_NOT_YET_VALID"):
        rig.agent.open_session(root)
    skip_ahead(hours=2)
    child = rig.agent.mandates.delegate(root, grant())
    both = mandate_id(root), mandate_id(child)
    assert states(rig, target, *both) == ["LIVE", "LIVE"]
    rig.principal.pauses.pause("agent", "Stop")
    assert states(rig, target, *both) == ["PAUSED", "PAUSED"]
    rig.principal.pauses.resume("agent", "Go on")
    declare_restore(rig)
    confirm_parties(rig)
    assert states(rig, target, *both) == ["SUSPENDED", "SUSPENDED"]
    assert len(listed(rig, target, without_ended=True)) == 2
    rig.principal.mandates.reinstate(both[0])
    assert states(rig, target, *both) == ["LIVE", "SUSPENDED"]
    skip_ahead(days=2)
    assert states(rig, target, *both) == ["EXPIRED", "EXPIRED"]
    rig.principal.revoke_mandate(both[0], "Done")
    assert states(rig, target, *both) == ["REVOKED", "ANCESTOR_REVOKED"]
    assert listed(rig, target, without_ended=True) == {}


def test_a_mandate_for_an_unknown_agent_is_blocked_and_any_end_can_be_shown(own_rig):
    target = own_rig.booking()
    own_rig.principal.bind_mandate(own_rig.mandate(target, sub="nobody", exp=2**52))
    [found] = listed(own_rig, target).values()
    assert (found.state, found.ends_at.year) == ("BLOCKED", 9999)
    assert "no agent nobody" in found.reason


def test_conditions_and_inherited_constraints_are_shown(own_rig):
    rig, rule = own_rig, f'forbid (principal, action == Action::"{CANCEL}", resource);'
    target, mandate, session = rig.engage(zone_b_read=True)
    rig.principal.escalations.approve(held(session, CHECK, hem_urgency="REQUIRED"), constraints=rule)
    child = rig.agent.mandates.delegate(mandate, grant(permitted_states=["INQUIRY"], max_delegation_depth=0))
    found = listed(rig, target)[mandate_id(child)]
    assert (found.holder, found.granted_by, found.parent_id) == ("sub-agent", "agent", mandate_id(mandate))
    assert found.conditions == ("Only in the state INQUIRY", "May not delegate")
    assert (found.constraints, found.budget) == ((rule,), None)


def test_a_delegation_has_the_state_that_its_calls_meet(own_tools, skip_ahead):
    rig, lead = own_tools.rig, own_tools.hire()
    helper, standing = lead.hire(Agent(own_tools, lifetime=DAY)), rig.operator.passports.record_standing

    def both():
        return states(rig, lead.target, lead.delegation_id, helper.delegation_id)

    assert both() == ["LIVE", "LIVE"]
    standing(helper.did, barred=True)
    assert both() == ["LIVE", "BARRED"]
    standing(helper.did)
    standing(own_tools.root, root_for="principal", barred=True)
    assert both() == ["BARRED", "BARRED"]
    standing(own_tools.root, root_for="principal")
    rig.principal.pauses.pause(lead.did, "Stop")
    assert both() == ["PAUSED", "PAUSED"]
    rig.principal.pauses.resume(lead.did, "Go on")
    declare_restore(rig)
    confirm_parties(rig)
    rig.principal.mandates.reinstate(lead.delegation_id)
    assert both() == ["LIVE", "SUSPENDED"]
    rig.principal.mandates.reinstate(helper.delegation_id)
    skip_ahead(days=2)
    assert both() == ["LIVE", "BLOCKED"]
    skip_ahead(days=6)
    assert both() == ["EXPIRED", "EXPIRED"]
    rig.principal.passports.revoke(lead.delegation_id, "Done")
    assert both() == ["REVOKED", "ANCESTOR_REVOKED"]


def test_a_budget_shows_what_is_spent_and_an_unlimited_one_says_so(own_tools):
    rig, lead = own_tools.rig, own_tools.hire()
    helper, free = lead.hire(), own_tools.hire(Agent(own_tools, rig.key("agent")), lead.target, budget=None)
    lead.call("pay", amount=300)
    found = listed(rig, lead.target)
    assert (found[free.delegation_id].holder, found[free.delegation_id].budget) == ("agent", "unlimited")
    assert found[lead.delegation_id].holder == f"tester (passport …{lead.did[-8:]})"
    assert found[lead.delegation_id].budget.startswith("USD 3.00 spent and USD 0.00 reserved of USD 10.00")
    assert "USD 0.00 spent and USD 0.00 reserved of USD 10.00, USD 7.00 available" in (
        found[helper.delegation_id].budget
    )


@pytest.mark.parametrize("without_ended", [False, True])
def test_pages_have_their_ancestors_and_lose_nothing_when_a_mandate_ends(own_tools, without_ended):
    rig, (target, mandate, _) = own_tools.rig, own_tools.rig.engage()
    children = [mandate_id(rig.agent.mandates.delegate(mandate, grant())) for _ in range(4)][::-1]
    delegations = [own_tools.hire(target=target).delegation_id for _ in range(3)][::-1]
    request = lookup_pb2.ListAuthorityRequest(so_id=target.so_id, without_ended=without_ended)
    with patched(object_authority, "PAGE", 2):
        assert [each.id for each in rig.call(request, "principal").ancestors] == [mandate_id(mandate)]
        pages = rig.principal.mandates.of_object(target.so_id, without_ended=without_ended)
        first = next(pages)
        rig.principal.revoke_mandate(children[2], "Done")
        found = [each.id for each in (first, *pages)]
    if without_ended:
        del children[2]
    assert found == [*children, mandate_id(mandate), *delegations]


def test_only_people_who_may_read_the_mandates_list_them(own_rig):
    rig, (target, _, _), other = own_rig, own_rig.engage(), own_rig.engage()[1]
    with pytest.raises(Malformed):
        rig.principal._call(lookup_pb2.ListAuthorityRequest(so_id=target.so_id, page=mandate_id(other)))
    rig.load(
        'permit (principal, action, resource); permit (principal, action == Action::"soos:mandate:read", '
        'resource); forbid (principal == Human::"auditor", action == Action::"soos:mandate:read", resource);'
    )
    assert listed(rig, target)
    for client in rig.agent, rig.auditor, rig.newcomer():
        with pytest.raises(NotFound):
            list(client.mandates.of_object(target.so_id))
