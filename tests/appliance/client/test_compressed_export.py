"""Tests the export of an audit package as a zip."""

import zipfile

import pytest

from appliance.client.export import write_package
from appliance.wire.audit_pb2 import ExportAuditResponse
from attestation.audit.package import EVENTS, open_package
from attestation.errors import AlreadyExists, Unavailable
from attestation.verify import load_trust, verify_audit
from tests.support.commands import gec_json


def test_the_command_writes_a_zip_that_verifies(rig, tmp_path):
    rig.booking()
    path, trust = tmp_path / "audit.zip", rig.folder.trust
    access = f"--trust={trust}", f"--key={rig.folder.keys / 'auditor.pem'}", "--allow-simulated"
    code, report = gec_json("audit", "export", rig.grpc, f"--out={path}", "--compress", *access)
    assert (code, list(tmp_path.iterdir()), path.stat().st_mode & 0o777) == (0, [path], 0o600)
    assert verify_audit(path, load_trust(trust), allow_simulated=True).entries == report["entries"]
    with zipfile.ZipFile(path) as archive:
        assert path.stat().st_size < sum(each.file_size for each in archive.infolist()) / 2


def test_an_existing_file_is_kept_and_the_kernel_is_not_asked(tmp_path):
    (path := tmp_path / "audit.zip").write_text("earlier")
    with pytest.raises(AlreadyExists, match="new file"):
        write_package(path, pytest.fail, is_part=False, compress=True)
    assert path.read_text() == "earlier"


def test_an_interrupted_export_leaves_nothing(tmp_path):
    def request():
        yield ExportAuditResponse(entry_json="{}")
        raise Unavailable("the connection was lost")

    with pytest.raises(Unavailable):
        write_package(tmp_path / "audit.zip", request, is_part=False, compress=True)
    assert list(tmp_path.iterdir()) == []


def test_a_very_repetitive_package_is_not_taken_for_a_zip_bomb(tmp_path):
    lines = [ExportAuditResponse(entry_json="a" * (1 << 20))] * 12
    write_package(path := tmp_path / "audit.zip", lambda: iter(lines), is_part=False, compress=True)
    with open_package(path) as package:
        assert sum(1 for _ in package.lines(EVENTS)) == 12
