"""Replays bundles on the packages of earlier releases, and pins version 1 of the method."""

from pathlib import Path

import pytest

from attestation.audit.package import EVENTS, open_package
from attestation.audit.policy_replay.comparison import Change, Comparison
from attestation.audit.policy_replay.requests import RequestReader
from attestation.records.events import BundleUpdated
from attestation.records.log.entry import Entry
from attestation.records.log.statement import Signed
from tests.support.policy_replay import candidate

HERE = Path(__file__).parent


def stands_alone(path):
    with open_package(path) as package:
        return not package.start


PACKAGES = sorted(str(each.relative_to(HERE)) for each in HERE.rglob("*.zip") if stands_alone(each))


def read(name):
    """Returns a package's bundles and requests. The other tests in this folder verify it."""
    with open_package(HERE / name) as package:
        entries = [Entry.read(Signed.from_json(line)) for _, line in package.lines(EVENTS)]
    reader = RequestReader()
    requests = [*(request for entry in entries for request in reader.note(entry)), *reader.finish()]
    return [each.event.bundle.profile for each in entries if isinstance(each.event, BundleUpdated)], requests


@pytest.mark.parametrize("name", PACKAGES)
def test_a_bundle_changes_none_of_the_decisions_that_were_made_under_it(name):
    profiles, requests = read(name)
    assert profiles
    for profile in profiles:
        comparison = Comparison(profile)
        own = (each for each in requests if getattr(each, "profile", profile) == profile)
        assert [each for each in map(comparison.add, own) if isinstance(each, Change)] == []
        assert (profile.content_hash == profile.hash) == (profile.replay is None)


@pytest.mark.parametrize(
    ("name", "edits", "expected"),
    [
        (
            "3-payments/audit.zip",
            [("amount > 1000000", "amount > 100"), ('"DE", ', "")],
            (20, 0, 0, 2, 0, 0, "ba911e5abc04583e"),
        ),
        (
            "3-payments/audit.zip",
            [("amount > 1000000", "amount > 9000000")],
            (20, 4, 0, 0, 0, 0, "76e350110efd559f"),
        ),
        (
            "3-tool-transitions/audit.zip",
            [("amount > 1000000", "amount > 100")],
            (10, 0, 0, 3, 0, 0, "0ac668fa225665e4"),
        ),
        ("1/governance/audit.zip", [("permit", "forbid")], (13, 0, 9, 0, 2, 1, "f5ed5c56d4b92822")),
    ],
)
def test_version_1_of_the_method_keeps_its_results(name, edits, expected):
    """If this fails, true replays in stored logs would be reported as false. Add a version instead."""
    profiles, requests = read(name)
    comparison = Comparison(candidate(profiles[-1], *edits))
    for request in requests:
        comparison.add(request)
    digest = comparison.summary("0" * 64, 1, "0" * 64).changes_sha256
    assert (comparison.decisions, *comparison.totals.values(), digest[:16]) == expected
