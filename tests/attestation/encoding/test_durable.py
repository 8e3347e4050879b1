"""Tests durable changes under Windows' rules for syncing, which a stand-in for `os` imposes."""

import errno
import fcntl
import os
from types import SimpleNamespace

from attestation.encoding import durable


def test_a_folder_is_moved_where_only_a_writable_file_can_be_synced(tmp_path, monkeypatch):
    synced = []

    def open_file(path, flags):
        if path.is_dir():
            raise PermissionError(errno.EACCES, "Permission denied")
        return os.open(path, flags)

    def fsync(descriptor):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")
        synced.append(os.read(descriptor, 10))

    windows = SimpleNamespace(
        open=open_file, fsync=fsync, close=os.close, O_RDONLY=os.O_RDONLY, O_RDWR=os.O_RDWR
    )
    monkeypatch.setattr(durable, "os", windows)
    monkeypatch.setattr(durable, "sys", SimpleNamespace(platform="win32"))
    (source := tmp_path / "partial").mkdir()
    (source / "file").write_text("content")
    durable.move(source, tmp_path / "package")
    assert (synced, (tmp_path / "package/file").read_text()) == ([b"content"], "content")
