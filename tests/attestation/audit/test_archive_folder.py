"""The files of an archive must be the segments that their names claim, of the log that is expected."""

import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

from appliance.client.archive import cutting
from appliance.client.archive.signing import verified_for
from attestation.audit.archive.folder import LATEST, check_holds, name_of, segments_in, size_at_end
from attestation.audit.archive.holding import verify_segments
from attestation.audit.entry_checks import AuditOptions
from attestation.errors import Malformed, VerificationError
from attestation.records.log.segment import Segment
from attestation.verify import load_trust, verify_audit
from tests.support.faults import patched
from tests.support.released import LATER

RELEASED = Path(__file__).parents[2] / "released"
SAMPLE, TRUST = RELEASED / "4-segments/archive", load_trust(RELEASED / "4-segments/trust.toml")
FIRST, SECOND, OPTIONS = name_of(0, 15), name_of(15, 25), AuditOptions(TRUST, LATER, True)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "archive", ignore=shutil.ignore_patterns(LATEST))


def audit(folder):
    return verify_audit(folder, TRUST, at=LATER, allow_simulated=True)


def test_a_name_must_not_end_before_it_starts(folder):
    (path := folder / name_of(25, 26)).touch()
    assert segments_in(folder)[-1].path == path
    path.rename(folder / name_of(25, 25))
    with pytest.raises(VerificationError, match="ends before it starts"):
        segments_in(folder)


def test_an_export_of_a_part_is_not_a_segment(folder):
    shutil.copy(RELEASED / "3/object.zip", folder / FIRST)
    with pytest.raises(VerificationError, match=f"{FIRST}: it is an export of a part of the log"):
        audit(folder)


@pytest.mark.parametrize("read", [audit, lambda it: segments_in(it)[-1].claimed()], ids=["audit", "claim"])
@pytest.mark.parametrize("size", [24, 26])
def test_a_segment_must_end_where_its_name_says(folder, read, size):
    assert read(folder)
    (folder / SECOND).rename(folder / name_of(15, size))
    with pytest.raises(VerificationError, match="it ends at entry 24, and not where its name says"):
        read(folder)


@pytest.mark.parametrize("segments", [1, 2])
def test_a_latest_export_that_the_segments_contain_is_harmless(folder, segments):
    if segments == 1:
        (folder / SECOND).unlink()
    shutil.copy(folder / FIRST, folder / LATEST)
    assert audit(folder).archive_warnings == ()


def test_a_latest_export_that_is_another_logs_or_unreadable_gives_a_warning(folder):
    shutil.copy(RELEASED / "5-archived/archive" / name_of(0, 78), folder / LATEST)

    def warning():
        [found] = verify_audit(
            SAMPLE, TRUST, at=LATER, allow_simulated=True, earlier=[folder]
        ).archive_warnings
        return found

    assert "none of this log's keys" in warning()
    (folder / LATEST).write_text("cut short")
    assert "was not compared with the log" in warning()


def test_a_folder_holds_a_segment_only_with_the_root_hash_that_was_signed_for(folder):
    check_holds(folder, [segments_in(folder)[0].claimed()])
    with pytest.raises(VerificationError, match=f"{FIRST} has another root hash"):
        check_holds(folder, [Segment(0, 15, "0" * 64)])


def test_a_mistyped_folder_is_reported_even_if_nothing_was_signed_for(folder):
    check_holds(folder, [])
    with pytest.raises(Malformed, match="is not a folder"):
        check_holds(folder / "mistyped", [])


def test_a_holder_cannot_verify_a_folder_without_segments(tmp_path):
    with pytest.raises(Malformed, match="is not a folder with segments"):
        verify_segments(tmp_path, 0, OPTIONS)


def test_a_holder_needs_each_segment_that_it_signs_for_although_its_state_has_verified_it(folder, tmp_path):
    options = replace(OPTIONS, state=tmp_path / "state")
    assert len(verify_segments(folder, 0, options).segments) == 2
    (folder / FIRST).unlink()
    assert len(verify_segments(folder, 15, options).segments) == 1
    with pytest.raises(VerificationError, match=f"{FIRST} is missing"):
        verify_segments(folder, 0, options)


def test_a_holder_is_told_that_another_trust_file_needs_the_earlier_segments_again(folder, tmp_path):
    options = replace(OPTIONS, state=tmp_path / "state")
    verify_segments(folder, 0, options)
    (folder / FIRST).unlink()
    with pytest.raises(VerificationError, match=f"{FIRST} is missing.*every segment must be verified again"):
        verify_segments(folder, 15, replace(options, trust=replace(TRUST, key_custody=("hsm", "tpm"))))


def test_a_holder_signs_for_a_segment_without_its_nonces_only_by_choice(tmp_path):
    package = (sample := RELEASED / "4-peer-succession") / "audit.zip"
    shutil.copy(package, tmp_path / name_of(0, size_at_end(package)))
    options = replace(OPTIONS, trust=load_trust(sample / "trust.toml"))
    assert "lack the nonces" in verify_segments(tmp_path, 0, options, with_nonces=False).warnings[-1]
    with pytest.raises(VerificationError, match="lacks the nonces of the transaction at entry"):
        verify_segments(tmp_path, 0, options)


def test_a_holder_signs_only_for_the_log_of_the_kernel_that_it_calls():
    [own], [other] = TRUST.kernels, load_trust(RELEASED / "5-archived/trust.toml").kernels
    assert len(verified_for(own, SAMPLE, 0, OPTIONS, None, with_nonces=True).segments) == 2
    with pytest.raises(VerificationError, match="is the archive of another kernel's log"):
        verified_for(other, SAMPLE, 0, OPTIONS, None, with_nonces=True)


def test_a_cut_keeps_only_an_export_that_starts_where_the_archive_ends(folder):
    (folder / SECOND).unlink()
    head = SimpleNamespace(size=25, idle_from=25, known_root_hash=segments_in(folder)[0].claimed().root_hash)
    kernel = SimpleNamespace(call=lambda _: head)

    def cut(exported):
        with patched(cutting, "export_after", lambda _, path, *__, **___: shutil.copy(exported, path)):
            return cutting.cut(kernel, folder, 0, min_entries=1, with_nonces=True, with_sign_ins=False)

    with pytest.raises(VerificationError, match="export starts at 25, not at 15"):
        cut(SAMPLE / LATEST)
    assert len(segments_in(folder)) == 1
    assert cut(SAMPLE / SECOND) == folder / SECOND
