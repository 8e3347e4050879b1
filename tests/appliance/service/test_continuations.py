"""Tests the export that continues an earlier one, and the call that says whether one is worthwhile."""

import json

import pytest

from appliance.wire.audit_pb2 import ExportAuditRequest, GetLogHeadRequest
from attestation.errors import FailedPrecondition, Malformed
from attestation.verify import verify_audit
from tests.support.faults import patched
from tests.support.rollback import recover, snapshot


def lines(path, name):
    # As text, an entry would also be split at a Unicode line separator.
    return (path / f"{name}.jsonl").read_bytes().splitlines()


def start_of(path):
    return json.loads((path / "package.json").read_text()).get("start")


@pytest.fixture(scope="module")
def first(rig, tmp_path_factory):
    path = tmp_path_factory.mktemp("first")
    return path, rig.auditor.export_audit(path)


def test_a_continuation_has_the_later_commits_and_reads_no_earlier_one(rig, first, tmp_path):
    (path, size), read = first, []
    rig.booking()
    rig.wait_for_receipts()
    commit_over = rig.log.reader.commit_over
    with patched(rig.log.reader, "commit_over", lambda index: read.append(index) or commit_over(index)):
        count = rig.auditor.export_audit(tmp_path / "next", after=path)
    rig.auditor.export_audit(tmp_path / "whole")
    assert (start_of(tmp_path / "next"), min(read)) == (size, size)
    assert lines(tmp_path / "next", "events") == lines(tmp_path / "whole", "events")[size : size + count]


def test_a_size_within_a_commit_starts_at_that_commit(rig, first, tmp_path):
    path, size = first
    rig.auditor.export_audit(tmp_path, after=size - 1)
    assert start_of(tmp_path) == json.loads(lines(path, "checkpoints")[-1])["prior_size"] < size - 1


@pytest.mark.parametrize("rejects", [True, False])
def test_a_kernel_that_does_not_know_the_field_gives_a_whole_log(rig, first, tmp_path, rejects):
    connection = rig.auditor._connection
    stream = connection.stream

    def older(request):
        if rejects and request.after:
            raise Malformed("the ExportAuditRequest has a field that this kernel does not know")
        return stream(ExportAuditRequest())

    with patched(connection, "stream", older):
        assert rig.auditor.export_audit(tmp_path, after=first[1]) > first[1]
    assert json.loads((tmp_path / "package.json").read_text()) == {"format": "soos-gec-audit", "version": 1}


def test_what_cannot_be_continued_is_refused_and_not_logged(rig, first, tmp_path):
    so_id = rig.booking().so_id
    rig.auditor.export_audit(tmp_path / "part", so_id=so_id)
    (tmp_path / "notes").write_text("Not a package")
    with rig.unchanged():
        with pytest.raises(FailedPrecondition, match="rolled back"):
            rig.auditor.export_audit(tmp_path / "next", after=rig.log.durable_size + 1)
        for after in -1, True, 2**64, tmp_path / "part", tmp_path / "notes", tmp_path / "absent":
            with pytest.raises(Malformed):
                rig.auditor.export_audit(tmp_path / "next", after=after)
        for more in {"so_id": so_id}, {"session_id": so_id}:
            with pytest.raises(Malformed, match="cannot select a part"):
                rig.auditor.export_audit(tmp_path / "next", after=first[1], **more)
            with pytest.raises(Malformed, match="cannot select a part"):
                rig.auditor._connection.stream(ExportAuditRequest(after=first[1], **more))
    assert not (tmp_path / "next").exists()


def test_what_has_lost_entries_in_a_restore_is_not_continued(own_rig, tmp_path):
    rig, cuts, state = own_rig, tmp_path / "cuts", tmp_path / "audit.state"
    rig.auditor.archive.cut(cuts)
    backup = snapshot(rig, tmp_path / "backup")
    rig.booking()
    rig.auditor.export_audit(forked := tmp_path / "forked.zip", after=cuts, compress=True)
    lost = rig.auditor.archive.cut(cuts)
    size = verify_audit(cuts, rig.trust, allow_simulated=True, state=state).entries
    recover(rig, backup)
    # The log is longer again, so its size does not show the loss.
    assert rig.log.durable_size >= size
    for after in lost, cuts, state:
        with rig.unchanged(), pytest.raises(FailedPrecondition, match=f"does not contain the {size} entries"):
            rig.auditor.export_audit(tmp_path / "next", after=after)
    lost.unlink()
    rig.auditor.export_audit(cuts / "latest.zip", after=cuts, compress=True)
    assert verify_audit(cuts, rig.trust, allow_simulated=True).restorations

    def warnings(path=cuts, **options):
        found = verify_audit(path, rig.trust, allow_simulated=True, **options).warnings
        return [each for each in found if "latest.zip" in each]

    rig.auditor.archive.cut(cuts)
    state = tmp_path / "new.state"
    assert warnings(state=state) == []
    forked.replace(cuts / "latest.zip")
    rig.auditor.export_audit(tmp_path / "whole")
    for [warning] in warnings(), warnings(state=state), warnings(tmp_path / "whole", earlier=[cuts]):
        assert "is not part of the verified log" in warning
        assert "restored from a backup" in warning


def test_the_head_is_not_logged_and_counts_exports_as_idle(rig, tmp_path):
    rig.booking()
    size, root = rig.log.head.size, rig.log.head.root_hash
    for name in "first", "second":
        rig.auditor.export_audit(tmp_path / name, after=size)
        with rig.unchanged():
            head = rig.call(GetLogHeadRequest(known_size=size), "auditor")
        assert (head.size, head.idle_from, head.known_root_hash) == (rig.log.head.size, size, root)
    rig.booking()
    head = rig.call(GetLogHeadRequest(known_size=2**60), "auditor")
    assert (head.idle_from, head.known_root_hash) == (rig.log.head.size, "")
