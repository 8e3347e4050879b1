"""A replay that publishers sign with a bundle: true, false, or one that the kernel must refuse."""

import pytest
from msgspec.structs import replace

from attestation.audit.policy_replay.signed import SignedReplays
from attestation.audit.store import Store
from attestation.errors import FailedPrecondition, VerificationError
from attestation.records.log.statement import Signed
from attestation.rules import replay_summaries
from tests.faults.false_permits.cases import nothing
from tests.support.bank import Bank
from tests.support.faults import patched
from tests.support.policy_replay import entries_of, load_signed, replayed

pytestmark = pytest.mark.in_memory

STRICTER, OTHER = ('"FR", ', ""), "0" * 64


@pytest.fixture
def bank(own_rig):
    (bank := Bank(own_rig)).pay()
    return bank


def audited(rig, second_reading=lambda signed: signed):
    replays, entries = SignedReplays(Store(), lambda _: rig.log.id), entries_of(rig)
    for entry in entries:
        replays.observe(entry)
    records = (second_reading(each.signed) for each in entries)
    replays.check(records, rig.log.chain.checkpoint.root_hash)
    return replays.results


def test_each_true_replay_is_confirmed_with_the_decisions_that_it_does_not_cover(bank):
    first = replayed(bank.rig, STRICTER)
    bank.pay()
    load_signed(bank.rig, first.profile, first.summary)
    second = replayed(bank.rig, ('"DE", ', '"DE", "FR", '))
    load_signed(bank.rig, second.profile, second.summary)
    assert [(each.status, each.signed.newly_denied, each.decisions_since) for each in audited(bank.rig)] == [
        ("confirmed", 1, 2),
        ("confirmed", 0, 0),
    ]


@pytest.mark.parametrize("claim", [{"newly_denied": 0}, {"changes_sha256": OTHER}, {"decisions": 3}])
def test_a_false_result_is_found_and_the_true_one_is_given(bank, claim):
    found = replayed(bank.rig, STRICTER)
    load_signed(bank.rig, found.profile, replace(found.summary, **claim))
    [signed] = audited(bank.rig)
    assert (signed.status, signed.computed) == ("false", found.summary)


@pytest.mark.parametrize(
    ("claim", "words"),
    [
        ({"log_id": OTHER}, "of another log"),
        ({"content_hash": f"sha256:{OTHER}"}, "of another bundle"),
        ({"root_hash": OTHER}, "not this log's history"),
        ({"size": 1}, "not this log's history"),
        ({"size": 10_000}, "not this log's history"),
    ],
)
def test_the_kernel_refuses_a_replay_of_something_else_and_the_audit_refuses_one_that_does_not(
    bank, claim, words
):
    found = replayed(bank.rig, STRICTER)
    with pytest.raises(FailedPrecondition, match=words):
        load_signed(bank.rig, found.profile, replace(found.summary, **claim))
    with patched(replay_summaries, "check_summary", nothing):
        load_signed(bank.rig, found.profile, replace(found.summary, **claim))
    with pytest.raises(VerificationError, match=words):
        audited(bank.rig)


@pytest.mark.parametrize("edit", [(b'"FR"', b'"DE"'), (b'"context"', b'"other"')])
def test_a_package_that_changes_between_the_two_passes_is_refused(bank, edit):
    found = replayed(bank.rig, STRICTER)
    load_signed(bank.rig, found.profile, found.summary)
    with pytest.raises(VerificationError, match="changed while it was being verified"):
        audited(bank.rig, lambda signed: Signed(signed.body.replace(*edit), signed.statement))
