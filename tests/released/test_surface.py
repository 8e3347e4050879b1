"""Programs that were written against the stored surface keep working."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.surface import breaks, surface

HERE = Path(__file__).parent
STORED = json.loads((HERE / "surface.json").read_text())


def test_each_public_name_and_flag_is_still_there():
    assert [*breaks(STORED, now := surface())] == []
    assert sorted(now.keys() - STORED.keys()) == [], "once you mean these to be public, run `make surface`"


def test_the_comparison_notices_each_kind_of_break():
    first, flag = ["a", "POSITIONAL_OR_KEYWORD", False], ["--b", "KEYWORD_ONLY", True]
    assert not [*breaks({"f": [first, flag]}, {"f": [first, ["--c", "KEYWORD_ONLY", True], flag], "g": []})]
    for changed in (
        [first],
        [flag, first],
        [first, [*flag[:2], False]],
        [first, flag, ["--c", "KEYWORD_ONLY", False]],
        None,
    ):
        assert [*breaks({"f": [first, flag]}, {"f": changed})]


def test_the_wire_contract_only_grows(tmp_path):
    def compare(folder):
        command = [Path(sys.executable).with_name("buf"), "breaking", "--against", HERE / "wire.binpb"]
        return subprocess.run(command, cwd=folder, capture_output=True, text=True)

    done = compare(HERE.parents[1])
    assert done.returncode == 0, done.stdout + done.stderr
    shutil.copy(HERE.parents[1] / "buf.yaml", tmp_path)
    entry = shutil.copytree(HERE.parents[1] / "proto", tmp_path / "proto") / "soos/gec/v1/entry.proto"
    entry.write_text(entry.read_text().replace("string json = 4", "bytes json = 4"))
    assert "changed type" in compare(tmp_path).stdout
