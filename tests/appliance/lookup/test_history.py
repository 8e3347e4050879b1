"""Tests that an object's history and an agent's decisions name the approvers, from a part of the log."""

import pytest

from appliance.wire import agent_pb2, governance_pb2
from tests.support.bank import Bank
from tests.support.sign_in import approve, without_accounts

pytestmark = pytest.mark.in_memory


@pytest.mark.parametrize("signs_in_first", [False, True])
def test_people_who_have_signed_in_are_named_as_approvers(own_rig, provider, signs_in_first):
    without_accounts(own_rig)
    bank, subjects = Bank(own_rig, treasurers=0), ("first", "second")
    early = [provider.sign_in(own_rig, each) for each in subjects if signs_in_first]
    session, hem_id = bank.hold()
    people = []
    for person in early or (provider.sign_in(own_rig, each) for each in subjects):
        approve(person, hem_id)
        people.append(person.party_id)
    decisions = own_rig.call(agent_pb2.ListAgentDecisionsRequest(agent="agent"), "principal").decisions
    assert decisions[0].approvers == people
    request = governance_pb2.ReadStreamRequest(so_id=session.so_id, last=40, in_words=True)
    told = [each.telling.approvers for each in own_rig.principal._connection.stream(request)]
    assert [each for each in told if each] == [people]
