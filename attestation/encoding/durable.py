"""
Changes to files that survive a loss of power. The verifier, the client and the kernel all use these.

A file's content and its name are synced separately: the name belongs to the folder. Each function raises
`OSError` if it fails.
"""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO, Literal, cast


def flush(file: BinaryIO) -> None:
    """Makes the content of an open file durable."""
    file.flush()
    _fsync(file.fileno())


def sync(path: Path) -> None:
    """Makes a file's content or a folder's entries durable."""
    try:
        # Windows syncs only a file that is open for writing.
        descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
    except PermissionError:
        # A user may be allowed to write to a folder but not to open it. Windows opens no folder.
        if hasattr(os, "sync"):
            os.sync()
        return
    try:
        _fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_tree(path: Path) -> None:
    """Makes a file durable, or a folder with all the files and folders in it."""
    if path.is_dir():
        for each in path.iterdir():
            if not each.is_symlink() and (each.is_file() or each.is_dir()):
                sync_tree(each)
    sync(path)


@contextmanager
def opened(path: Path, mode: Literal["wb", "xb", "ab"], permissions: int = 0o666) -> Iterator[BinaryIO]:
    """Opens a file for writing. Its name is durable at once, and its content when the block has ended."""
    with cast(BinaryIO, open(path, mode, opener=partial(os.open, mode=permissions))) as file:
        if path.is_file():
            sync(path.resolve().parent)
        yield file
        flush(file)


def move(source: Path, path: Path) -> None:
    """Renames a file or a folder. After a loss of power, `path` is either as it was or complete."""
    sync_tree(source)
    source.replace(path)
    sync(path.parent)
    if source.parent != path.parent:
        sync(source.parent)


def remove(path: Path) -> None:
    """Deletes a file, if it exists."""
    try:
        path.unlink()
    except FileNotFoundError:
        return
    sync(path.parent)


def _fsync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        # A pipe or a terminal has nothing to sync, and some network file systems cannot sync a folder.
        if error.errno != errno.EINVAL:
            raise
