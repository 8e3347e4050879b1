"""Cuts the power under a folder, so that whatever was not synced is lost.

    with new_disk(tmp_path / "disk") as disk:
        ...  # Start processes with `os.environ | disk.environment`, on files in `disk.folder`. Kill them.
        disk.cut()

The folder keeps its path, and the power can be cut any number of times.
"""

import os
import shutil
import stat
import subprocess
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path


def _run(*command, environment=None):
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | (environment or {}))
    if done.returncode:
        raise OSError(f"{command[0]} failed: {done.stderr.strip()}")


class Disk:
    def __init__(self, home):
        self.home, self.folder = home, home / "files"
        self.environment = {}
        self.folder.mkdir(parents=True)

    def sync(self):
        """Makes everything in the folder durable, such as the files that a test has prepared."""
        _run("sync", "--file-system", self.folder, environment=self.environment)

    def cut(self):
        """Discards what was not synced. Every process that uses the folder must have ended."""
        raise NotImplementedError

    def close(self):
        """Releases the disk. Copy out of the folder first whatever you want to keep."""


class MountedDisk(Disk):
    """A real ext4 file system on a loop device, which needs root.

    Any fsync commits the whole journal of ext4, so a missing sync of a folder often goes unnoticed here.
    """

    def __init__(self, home, megabytes=1024):
        super().__init__(home)
        self._image = home / "ext4.img"
        with self._image.open("wb") as image:
            image.truncate(megabytes << 20)
        _run("mkfs.ext4", "-q", "-b", "4096", "-J", "size=8", "-E", "lazy_itable_init=1", self._image)
        self._mount()

    def _mount(self):
        # These options turn off what ext4 does unasked: timed commits, and a flush before a rename.
        _run("mount", "-o", "loop,commit=3600,noauto_da_alloc,noinit_itable", self._image, self.folder)

    def cut(self):
        copy = self._image.with_suffix(".copy")
        while True:
            # A copy during which Linux wrote pages back would mix two moments, as no power cut does.
            before = self._writes()
            _run("cp", "--sparse=always", self._image, copy)
            if before == self._writes() and not before[1]:
                break
        _run("umount", self.folder)
        copy.replace(self._image)
        self._mount()

    def _writes(self):
        """Returns the number of the loop device's completed writes, and of its requests in flight."""
        device = self.folder.stat().st_dev
        counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat").read_text().split()
        return int(counters[4]), int(counters[8])

    def close(self):
        if self.folder.is_mount():
            _run("umount", "--lazy", self.folder)
        self._image.unlink()


class RecordedDisk(Disk):
    """An ordinary folder, with a record of what processes have synced in it. It needs a C compiler.

    It keeps no more than POSIX promises: a file's content as of its last sync, and a folder's entries as
    of the folder's last sync. Only the syncs of processes that run with `environment` count.
    """

    def __init__(self, home):
        super().__init__(home)
        self._record, library = home / "record", home / "record_syncs.so"
        _run("cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("record_syncs.c"), "-ldl")
        self.environment = {
            "LD_PRELOAD": str(library),
            "POWER_FOLDER": str(self.folder.resolve()),
            "POWER_RECORD": str(self._record),
        }
        self._start_record()

    def _start_record(self):
        self._record.mkdir()
        self._record.chmod(0o777)  # A server may run as another user.
        self.sync()

    def cut(self):
        mode = self.folder.stat().st_mode
        shutil.rmtree(self.folder)
        self._restore("root", self.folder, mode)
        shutil.rmtree(self._record)
        self._start_record()

    def _restore(self, identity, path, mode):
        saved = self._record / identity
        content = saved.read_bytes() if saved.exists() else b""
        if stat.S_ISLNK(mode):
            path.symlink_to(os.fsdecode(content))
            return
        if stat.S_ISREG(mode):
            path.write_bytes(content)
        else:
            path.mkdir()
            for entry in content.split(b"\0")[:-1]:
                child, child_mode, user, group, name = os.fsdecode(entry).split(" ", 4)
                self._restore(child, path / name, int(child_mode))
                os.lchown(path / name, int(user), int(group))
        path.chmod(stat.S_IMODE(mode))


@cache
def can_mount():
    with tempfile.TemporaryDirectory() as home:
        try:
            MountedDisk(Path(home), megabytes=32).close()
        except OSError:
            return False
    return True


@contextmanager
def new_disk(home, kind=None):
    """Yields a disk of that kind. By default, it is a mounted one if this machine can mount."""
    disk = (kind or (MountedDisk if can_mount() else RecordedDisk))(home)
    try:
        yield disk
    finally:
        disk.close()
