"""A package that repeats, continues or has only a part of a log is still checked. The logs are samples."""

import json
import re
import shutil
import sqlite3
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import pytest

from attestation.audit import verifier
from attestation.audit.archive.folder import segments_in
from attestation.audit.entry_checks import AuditOptions
from attestation.audit.package import CHECKPOINTS, EVENTS, INDEX, RECEIPTS, open_package
from attestation.errors import Malformed, VerificationError
from attestation.records.log.statement import Signed
from attestation.verify import load_trust, verify_audit
from tests.support.faults import patched
from tests.support.released import LATER

RELEASED = Path(__file__).parents[2] / "released"


def extracted(sample, folder, name="audit.zip"):
    shutil.unpack_archive(RELEASED / sample / name, folder)
    return next(folder.rglob(EVENTS)).parent


def audit(sample, package, **options):
    trust = load_trust(RELEASED / sample / "trust.toml")
    return verify_audit(package, trust, at=LATER, allow_simulated=True, **options)


def lines(path):
    return path.read_bytes().splitlines(keepends=True)


def drop_the_first_checkpoints_receipt(package):
    name = Signed.from_json(lines(package / CHECKPOINTS)[0]).statement_hash.hex()
    kept = [each for each in lines(package / RECEIPTS) if json.loads(each)["statement_sha256"] != name]
    (package / RECEIPTS).write_bytes(b"".join(kept))


@pytest.fixture
def known(tmp_path):
    """Returns a package with a receipt for each record, and a function that audits it a second time."""
    package, state = extracted("2", tmp_path / "package"), tmp_path / "state"
    audit("2", package, state=state)
    return package, lambda: audit("2", package, state=state)


def test_a_package_must_have_the_known_entries_that_its_checkpoints_cover(known):
    package, again = known
    size = again().entries
    (package / EVENTS).write_bytes(b"".join(lines(package / EVENTS)[:-1]))
    with pytest.raises(VerificationError, match=f"the log is truncated: entry {size - 1} is missing"):
        again()


@pytest.mark.parametrize(
    ("name", "words"), [(EVENTS, "the entry is not the one"), (CHECKPOINTS, "the checkpoint is not one")]
)
def test_a_known_record_cannot_be_replaced(known, name, words):
    package, again = known
    *kept, last = lines(package / name)
    (package / name).write_bytes(b"".join([*kept, re.sub(rb'"[0-9a-f]{64}"', b'"%064d"' % 0, last, count=1)]))
    with pytest.raises(VerificationError, match=f"{words} that an earlier audit verified"):
        again()


def test_a_known_checkpoint_still_needs_its_receipt(known):
    package, again = known
    drop_the_first_checkpoints_receipt(package)
    with pytest.raises(VerificationError, match=f"{CHECKPOINTS} line 1: no receipt"):
        again()


def test_damage_to_a_saved_checkpoint_is_blamed_on_the_state_and_not_on_the_log(tmp_path):
    archive, state = RELEASED / "4-segments/archive", tmp_path / "state"
    first, second = (each.path for each in segments_in(archive))
    for package in first, second:
        audit("4-segments", package, state=state)
    damaged = shutil.copy(state, tmp_path / "damaged")
    with closing(sqlite3.connect(damaged)) as connection, connection:
        connection.execute("""UPDATE "verified checkpoints" SET value = '?' WHERE key = ?""", [b"15"])
    assert audit("4-segments", archive / "latest.zip", state=state, earlier=[first]).consistent_with == 1
    with pytest.raises(Malformed, match="a stored value is damaged"):
        audit("4-segments", archive / "latest.zip", state=damaged, earlier=[first])


def test_each_checkpoint_in_a_part_needs_its_receipt(tmp_path):
    package = extracted("3", tmp_path, "object.zip")
    assert audit("3", package).covers == "object"
    drop_the_first_checkpoints_receipt(package)
    with pytest.raises(VerificationError, match=f"{CHECKPOINTS} line 1: no receipt"):
        audit("3", package)


def test_a_part_cannot_have_an_entry_from_after_the_time_of_verification():
    package, trust = RELEASED / "3/object.zip", load_trust(RELEASED / "3/trust.toml")
    earlier = audit("3", package).exported_at - timedelta(hours=1)
    with pytest.raises(VerificationError, match=r"line \d+ .*: the entry is dated .*, after the time of"):
        verify_audit(package, trust, at=earlier, allow_simulated=True)


def test_a_part_of_the_log_cannot_be_continued():
    folder = RELEASED / "3"
    options = AuditOptions(load_trust(folder / "trust.toml"), LATER, True, after=(folder / "object.zip",))
    with pytest.raises(VerificationError, match=r"object\.zip: a part of the log cannot be continued"):
        verifier.audit(folder / "audit.zip", options, ())


@pytest.mark.parametrize(
    ("suffix", "valid", "invalid"), [("", 0, 5), ("-part", 0, 5), ("-continuation", 5, 0)]
)
def test_only_a_continuation_starts_after_the_first_entry(tmp_path, suffix, valid, invalid):
    package = extracted("2", tmp_path)

    def start_of(start):
        index = {"format": f"soos-gec-audit{suffix}", "version": 1, "start": start}
        (package / INDEX).write_text(json.dumps(index))
        with open_package(package) as opened:
            return opened.start

    assert start_of(valid) == valid
    with pytest.raises(Malformed, match="a continuation must have a `start` above 0, and no other"):
        start_of(invalid)


def test_a_package_must_not_change_before_its_signed_replays_are_computed_again(tmp_path):
    package, first_pass = extracted("3-signed-replay", tmp_path), verifier._audit_entries

    def then_shortened(*given):
        result = first_pass(*given)
        (package / EVENTS).write_bytes(b"".join(lines(package / EVENTS)[:-1]))
        return result

    with (
        patched(verifier, "_audit_entries", then_shortened),
        pytest.raises(VerificationError, match="changed while it was being verified"),
    ):
        audit("3-signed-replay", package)
