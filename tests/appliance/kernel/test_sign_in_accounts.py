"""A registered human who can also sign in gives one approval, whatever the operator has forgotten."""

import pytest

from attestation.errors import Denied, FailedPrecondition, NotFound
from attestation.records.governance.quorum import Approvers, Quorum
from attestation.records.identity.sign_in import pseudonym
from attestation.rules import approvals
from attestation.rules.quorums import Tally
from attestation.rules.sign_in.accounts import NO_ACCOUNT, Accounts
from tests.support.bank import Bank
from tests.support.sign_in import GROUPS, approve, without_accounts

pytestmark = pytest.mark.in_memory


@pytest.fixture
def bank(own_rig, provider):
    return Bank(own_rig, treasurers=1)


def check_refused(rig, client, hem_id, unknown):
    words = f"{unknown} may also be a person who signs in.*gec sign-in link.*gec sign-in no-account"
    with rig.unchanged(), pytest.raises(FailedPrecondition, match=words):
        approve(client, hem_id)


def test_the_principal_cannot_sign_in_to_approve_its_own_request(own_rig, provider, bank):
    _, hem_id = bank.hold()
    check_refused(own_rig, provider.sign_in(own_rig, "the principal"), hem_id, "principal")
    own_rig.operator.sign_in.link("the principal", "principal")
    for subject in "first", "second":
        approve(provider.sign_in(own_rig, subject), hem_id)
    assert hem_id not in own_rig.log.state.pending


@pytest.mark.parametrize("order", [1, -1])
def test_a_registered_human_and_a_sign_in_count_together_only_if_they_differ(own_rig, provider, bank, order):
    own_rig.operator.sign_in.no_account("principal")
    _, hem_id = bank.hold()
    first, second = (bank.human(1), provider.sign_in(own_rig, "first"))[::order]
    approve(first, hem_id)
    check_refused(own_rig, second, hem_id, "treasurer-1")
    own_rig.operator.sign_in.no_account("treasurer-1")
    approve(second, hem_id)
    assert hem_id not in own_rig.log.state.pending


def test_a_link_between_two_approvals_leaves_the_person_counted_once(own_rig, provider, bank):
    without_accounts(own_rig)
    _, hem_id = bank.hold()
    approve(provider.sign_in(own_rig, "first"), hem_id)
    own_rig.operator.sign_in.link("first", "treasurer-1")
    approve(bank.human(1), hem_id)
    assert bank.shown(1, hem_id).approved_by == ("treasurer-1",)
    own_rig.operator.sign_in.link("first", None)
    check_refused(own_rig, provider.sign_in(own_rig, "first"), hem_id, "treasurer-1")


def test_an_approval_stops_counting_when_the_principals_link_is_removed(own_rig, provider, bank):
    own_rig.operator.sign_in.link("mistaken", "principal")
    own_rig.operator.sign_in.no_account("treasurer-1")
    _, hem_id = bank.hold()
    approve(provider.sign_in(own_rig, "first"), hem_id)
    own_rig.operator.sign_in.link("mistaken", None)
    approve(bank.human(1), hem_id)
    assert bank.shown(1, hem_id).approved_by == ("treasurer-1",)


def test_a_link_or_an_operators_end_voids_the_unused_approval_of_a_call(own_rig, provider):
    operator, state = own_rig.operator.sign_in, own_rig.log.state
    for void in operator.end, lambda _: operator.link("first", "principal"):
        name, approved_at = provider.sign_in(own_rig, "first").party_id, own_rig.log.durable_size - 1
        approvals.check_signers(state, [name], approved_at)
        void(name)
        with pytest.raises(Denied, match="an approver has since"):
            approvals.check_signers(state, [name], approved_at)


def test_the_statements_last_until_the_client_or_the_issuer_changes(own_rig, provider, bank):
    operator = own_rig.operator.sign_in
    operator.link("first", "principal")
    with pytest.raises(FailedPrecondition, match="is linked to an account"):
        operator.no_account("principal")
    with pytest.raises(NotFound):
        operator.no_account("nobody")
    without_accounts(own_rig)
    operator.disable()
    own_rig.restart()
    assert provider.enable(own_rig).unlinked_humans == ()
    unlinked = own_rig.operator.sign_in.enable(provider.issuer, "another", GROUPS).unlinked_humans
    assert {"principal", "treasurer-1"} <= {*unlinked}


@pytest.mark.parametrize(("stated", "missing"), [({}, 1), ({"principal": NO_ACCOUNT}, 0)])
def test_the_designation_chain_and_a_group_count_as_two_people_only_if_they_differ(stated, missing):
    person, asked = pseudonym("00", "issuer", "first"), Approvers((Quorum("treasury", 1),), True)
    tally = Tally(asked, ("principal",), ("principal", person), {person: ["treasury"]}, Accounts(stated, {}))
    assert (tally.missing(), len(tally.counted)) == (missing, 2 - missing)
