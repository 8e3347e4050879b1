"""Shows that both disks of tests/support/power.py lose what was not synced, and keep what was."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.power import MountedDisk, RecordedDisk, can_mount, new_disk

MOUNTED = pytest.param(MountedDisk, marks=pytest.mark.skipif(not can_mount(), reason="cannot mount here"))
RECORDED = pytest.param(RecordedDisk, marks=pytest.mark.skipif(not shutil.which("cc"), reason="needs cc"))
PRELUDE = """
import os, sqlite3
def write(name, text): open(name, "w").write(text)
def sync(name): os.fsync(os.open(name, os.O_RDONLY))
"""


def run(disk, script):
    command = [sys.executable, "-S", "-c", PRELUDE + script]
    subprocess.run(command, cwd=disk.folder, env=os.environ | disk.environment, check=True)


def files(disk):
    return {each.name: each.read_text() for each in disk.folder.rglob("*") if each.is_file()}


@pytest.mark.parametrize("kind", [MOUNTED, RECORDED])
def test_a_cut_keeps_what_was_synced_and_loses_the_rest(kind, tmp_path):
    with new_disk(tmp_path, kind) as disk:
        (disk.folder / "deleted").write_text("back")
        disk.sync()
        run(disk, "write('kept', 'a'); sync('kept'); sync('.'); write('lost', 'b'); os.unlink('deleted')")
        disk.cut()
        assert files(disk) == {"deleted": "back", "kept": "a"}
        run(disk, "os.unlink('deleted'); sync('.')")
        disk.cut()
        assert files(disk) == {"kept": "a"}


@pytest.mark.parametrize("kind", [RECORDED])
def test_the_recorded_disk_wants_a_sync_of_both_the_file_and_its_folder(kind, tmp_path):
    with new_disk(tmp_path, kind) as disk:
        run(disk, "write('empty', 'a'); sync('.'); write('nameless', 'b'); sync('nameless')")
        disk.cut()
        assert files(disk) == {"empty": ""}


@pytest.mark.parametrize("kind", [RECORDED])
def test_recording_a_sync_leaves_the_locks_of_sqlite_in_place(kind, tmp_path):
    script = """
import subprocess, sys
first = sqlite3.connect("db", isolation_level=None)
first.executescript("PRAGMA locking_mode=EXCLUSIVE; CREATE TABLE t (x)")
second = "import sqlite3; sqlite3.connect('db', timeout=0).execute('DROP TABLE t')"
assert b"locked" in subprocess.run([sys.executable, "-S", "-c", second], capture_output=True).stderr
"""
    with new_disk(tmp_path, kind) as disk:
        run(disk, script)
