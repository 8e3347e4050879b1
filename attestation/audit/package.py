"""The files of an audit package, in a folder or a zip. Nothing is unpacked to disk."""

import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Literal

from msgspec import Struct

from attestation.encoding import canonical
from attestation.encoding.files import FilePath
from attestation.errors import Malformed, VerificationError

INDEX, EVENTS, CHECKPOINTS, RECEIPTS = "package.json", "events.jsonl", "checkpoints.jsonl", "receipts.jsonl"
MAX_LINE_BYTES = 8 << 20
# zipfile raises RuntimeError for an encrypted member or an unknown compression, ValueError for a bad name.
READ_ERRORS = (OSError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)


class Index(Struct, frozen=True):
    """Unsigned, so it says only how to read the other files."""

    format: Literal["soos-gec-audit"]
    version: Literal[1]


class Package:
    def __init__(self, root: Path | zipfile.Path) -> None:
        self._root = root

    def lines(self, name: str) -> Iterator[tuple[int, bytes]]:
        """Each line that is not blank, with its number."""
        if not (self._root / name).is_file():
            raise VerificationError(f"{name} is missing from the package")
        try:
            with (self._root / name).open("rb") as file:
                for number in count(1):
                    line = file.readline(MAX_LINE_BYTES + 1)
                    if not line:
                        return
                    if len(line) > MAX_LINE_BYTES:
                        raise VerificationError(
                            f"{name} line {number} is longer than {MAX_LINE_BYTES >> 20} MiB"
                        )
                    if line.strip():
                        yield number, line
        except READ_ERRORS as error:
            raise Malformed(f"cannot read {name}: {error}") from error


@contextmanager
def open_package(path: FilePath) -> Iterator[Package]:
    if Path(path).is_dir():
        yield _indexed(Path(path), path)
        return
    try:
        archive = zipfile.ZipFile(path)
    except READ_ERRORS as error:
        raise Malformed(f"cannot read {path} as a folder or a zip: {error}") from error
    with archive:
        names = archive.namelist()
        # Tools disagree on which of two members with one name counts.
        if len(set(names)) != len(names):
            raise VerificationError(f"{path} holds two files with the same name")
        folders = [name.removesuffix(INDEX) for name in names if name == INDEX or name.endswith(f"/{INDEX}")]
        if len(folders) > 1:
            raise Malformed(f"{path} holds more than one audit package")
        yield _indexed(zipfile.Path(archive, folders[0] if folders else ""), path)


def _indexed(root: Path | zipfile.Path, path: FilePath) -> Package:
    if not (root / INDEX).is_file():
        raise Malformed(f"{path} is not an audit package: it has no {INDEX}")
    try:
        with (root / INDEX).open("rb") as file:
            canonical.decode(file.read(MAX_LINE_BYTES), Index, INDEX)
    except READ_ERRORS as error:
        raise Malformed(f"cannot read {INDEX}: {error}") from error
    return Package(root)
