"""
Tests that the state which was derived from each released log, once migrated, is what this release derives.

An archived log cannot be replayed, so a change to `apply` without a migration would leave its state wrong.
Run this module to store the state of a new sample. It never replaces a stored one. An argument such as
`4-new-machines.27` also stores the state at that log size, for an entry whose effect a later entry undoes.
"""

import lzma
import sys
import tempfile
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from types import SimpleNamespace

import msgspec
import pytest

from appliance.ledger import log as log_module
from appliance.ledger.index import TopicIndex
from appliance.ledger.log import Log
from appliance.ledger.state_format import versions
from appliance.ledger.state_format.tables import named_parts, row_types
from appliance.ledger.store import SCHEMA, Store
from attestation.audit.archive.folder import segments_in
from attestation.audit.package import CHECKPOINTS, EVENTS, open_package
from attestation.records import events
from attestation.records.identity.certificate import read_certificate
from attestation.records.identity.manifest import SignedManifest
from attestation.records.log.checkpoint import Checkpoint
from attestation.records.log.entry import Entry
from attestation.records.log.statement import Signed
from tests.support.faults import patched

RELEASED = Path(__file__).parent
STATES = RELEASED / "5-states"
SAMPLES = sorted(each.name.removesuffix(".json.xz") for each in STATES.glob("*.json.xz"))


@contextmanager
def log_of(packages, folder, size=None):
    """Yields the log of these audit packages, which continue one another, up to `size` if that is given."""
    SCHEMA.create(path := folder / "whole.db")
    with closing(Store(path)) as store:
        store.database.query("PRAGMA synchronous = OFF")
        for each in packages:
            with open_package(each) as package:
                entries = (Signed.from_json(line) for _, line in package.lines(EVENTS))
                for signed in [Signed.from_json(line) for _, line in package.lines(CHECKPOINTS)]:
                    claims = Checkpoint.read(signed.body)
                    if size and claims.size > size:
                        break
                    commit = list(islice(entries, claims.size - claims.prior_size))
                    stored = [Signed(entry.body, b"") if entry.batch else entry for entry in commit]
                    store.append(claims.prior_size, stored, signed, b"")
                    if isinstance(event := Entry.read(commit[0]).event, events.ManifestIssued):
                        token = SignedManifest.read(event.manifest).claims.attestation_certificate
        kernel = read_certificate(token)
        log = Log(store, SimpleNamespace(public_key=lambda: kernel.kernel_key.key), kernel.succession)
        log.follow()
        yield log


def packages_of(sample):
    """Returns a sample's audit package, or else the segments of its archive."""
    folder = RELEASED / sample.partition(".")[0]
    if (package := folder / "audit.zip").exists():
        return [package]
    return [each.path for each in segments_in(folder / "archive")]


def replayed(sample, folder):
    return log_of(packages_of(sample), folder, int(sample.partition(".")[2] or 0))


def rows_of(part):
    return dict(part.freeze() if isinstance(part, TopicIndex) else part.items())


def differing_tables(sample, folder):
    version, stored = msgspec.json.decode(lzma.decompress((STATES / f"{sample}.json.xz").read_bytes()))

    def migrated(name, part):
        rows = versions.migrated(versions.migrations_from(version), lambda each: stored.get(each, ()), name)
        return dict(msgspec.json.decode(msgspec.json.encode(list(rows)), type=list[tuple[row_types(part)]]))

    with replayed(sample, folder) as log:
        return [name for name, part in named_parts(log).items() if migrated(name, part) != rows_of(part)]


@pytest.mark.parametrize("sample", SAMPLES)
def test_the_migrated_state_is_what_this_release_derives(sample, tmp_path):
    advice = "these tables need a Migration in appliance/ledger/state_format/versions.py"
    assert differing_tables(sample, tmp_path) == [], advice


def test_every_type_of_event_is_in_a_sample_with_a_stored_state():
    found = set()
    for path in (each for sample in SAMPLES for each in packages_of(sample)):
        with open_package(path) as package:
            found |= {Entry.read(Signed.from_json(line)).event_type for _, line in package.lines(EVENTS)}
    assert sorted(events.EVENT_TYPES.keys() - found) == [], "add a sample, as CONTRIBUTING.md describes"


def test_a_changed_apply_is_noticed(tmp_path):
    apply = log_module.apply

    def ignoring_withdrawals(state, entry):
        if not isinstance(entry.event, events.ConsentWithdrawn):
            apply(state, entry)

    with patched(log_module, "apply", ignoring_withdrawals):
        assert any("consents" in name for name in differing_tables("4-consent", tmp_path))


if __name__ == "__main__":
    STATES.mkdir(exist_ok=True)
    folders = {each.name for each in RELEASED.iterdir() if each.is_dir()}
    for sample in folders.union(sys.argv[1:]).difference(SAMPLES):
        if packages_of(sample):
            with tempfile.TemporaryDirectory() as scratch, replayed(sample, Path(scratch)) as log:
                tables = {name: list(rows_of(part).items()) for name, part in named_parts(log).items()}
            text = msgspec.json.encode((versions.current_version(), tables))
            (STATES / f"{sample}.json.xz").write_bytes(lzma.compress(text))
