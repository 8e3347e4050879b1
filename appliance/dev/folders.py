"""The folders that the development commands write into."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from appliance.host import disk
from attestation.errors import AlreadyExists, Malformed


def claim(folder: Path, command: str, names: Iterable[str]) -> None:
    """
    Marks the folder as owned by this command. Fails if the command would overwrite files that it did not
    create.
    """
    check_free(folder, command, names)
    disk.make_folder(folder)
    if not is_claimed(folder, command):
        disk.write_file(folder / f".gec-{command}", "1\n")


def is_claimed(folder: Path, command: str) -> bool:
    return os.path.lexists(folder / f".gec-{command}")


def check_free(folder: Path, command: str, names: Iterable[str]) -> None:
    """Fails where `claim` would, but writes nothing."""
    if not str(folder.absolute()).isprintable():
        raise Malformed(f"the path {folder.absolute()} is not printable UTF-8; choose another folder")
    for name in () if is_claimed(folder, command) else names:
        if os.path.lexists(folder / name):
            raise AlreadyExists(
                f"`gec {command.replace('-', ' ')}` did not make {folder / name}; choose another folder"
            )


@contextmanager
def short_alias(folder: Path) -> Iterator[Path]:
    """
    Yields a short alias for the folder, which is valid inside the `with` block.

    A socket's path is limited to about 100 bytes, and the simulators' options cannot quote `,`, `=` or `#`.
    """
    disk.make_folder(folder)
    with disk.opened(folder) as descriptor:
        yield Path(f"/proc/{os.getpid()}/fd/{descriptor}")
