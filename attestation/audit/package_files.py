"""Finds and opens the files of an audit package, however an operating system zipped or extracted them."""

import bz2
import lzma
import os
import posixpath
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO

from attestation.encoding.files import FilePath, is_folder
from attestation.errors import Malformed, VerificationError

MAX_LINE_BYTES = 8 << 20
# A typical package compresses by a factor of about ten at most.
MAX_EXPANSION, MAX_MEMBERS = 100, 1000
# These are the methods for which the output of one read is known to be limited.
METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
ENCRYPTED_FLAG = 1
MEMBER_MARK, END_MARK, SPLIT_MARK = b"PK\3\4", b"PK\5\6", b"PK\7\x08"
# The size of a zip's end record with the longest comment.
MAX_END_BYTES = 22 + 0xFFFF
# zipfile raises RuntimeError for a feature that it lacks, and ValueError for a bad name.
# LZMA allocates as much memory as a member's header requests, so it can raise MemoryError.
READ_ERRORS = (
    OSError,
    EOFError,
    RuntimeError,
    ValueError,
    MemoryError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
)


@dataclass(frozen=True)
class Member:
    archive: zipfile.ZipFile
    info: zipfile.ZipInfo


File = Path | Member
# A file with its path below the folder or in the zip, as it is written there.
Listed = tuple[str, File]


@contextmanager
def find_files(path: FilePath, index: str, names: Collection[str]) -> Iterator[dict[str, File]]:
    """Yields those of `names` that are beside the one file called `index`. Other files are ignored."""
    if is_folder(path):
        yield _select(_list_folder(Path(path), index), index, names, path)
        return
    try:
        _check_whole(path)
        archive = zipfile.ZipFile(path)
    except READ_ERRORS as error:
        raise Malformed(f"cannot read {path} as a folder or a zip: {error}") from error
    with archive:
        _check_bounds(archive, path)
        members = (each for each in archive.infolist() if not each.filename.endswith(("/", "\\")))
        yield _select([(each.filename, Member(archive, each)) for each in members], index, names, path)


@contextmanager
def reading(file: File, name: str) -> Iterator[tuple[IO[bytes], int]]:
    """Opens a file of the package, and yields it with its size."""
    try:
        if isinstance(file, Path):
            with file.open("rb") as stream:
                yield stream, file.stat().st_size
            return
        if file.info.flag_bits & ENCRYPTED_FLAG:
            raise Malformed(f"{name} is encrypted in the zip; extract the zip, and give the folder")
        if (method := file.info.compress_type) not in METHODS:
            raise Malformed(
                f"{name} is compressed with zip method {method}, which is not Deflate, bzip2 or LZMA; "
                "extract the zip, and give the folder"
            )
        with file.archive.open(file.info) as member:
            if method == zipfile.ZIP_BZIP2:
                vars(member)["_decompressor"] = _Bzip2()
            yield member, file.info.file_size
    except READ_ERRORS as error:
        raise Malformed(f"cannot read {name}: {str(error) or 'it needs too much memory'}") from error


def _select(listed: list[Listed], index: str, names: Collection[str], path: FilePath) -> dict[str, File]:
    located = [(*_split(written), written, file) for written, file in listed]
    folders = {folder for folder, name, *_ in located if name == index}
    if not folders:
        zips = [written for _, name, written, _ in located if name.endswith(".zip")]
        advice = f"; if the package is in {zips[0]}, give that file" if zips else ""
        raise Malformed(f"{path} is not an audit package: it has no {index}{advice}")
    if len(folders) > 1:
        raise Malformed(f"{path} contains more than one audit package")
    found: dict[str, File] = {}
    for folder, name, _, file in located:
        if folder in folders and name in names:
            # Tools disagree on which of the two to use, so a reader could see another file than was verified.
            if name in found:
                raise VerificationError(f"{path} contains two files with the same name, {name}")
            found[name] = file
    return found


def _split(written: str) -> tuple[str, str]:
    """Returns a path's folder and name as Windows compares them, which makes the most paths equal."""
    folder, name = posixpath.split(posixpath.normpath(f"/{written}".replace("\\", "/").replace("//", "/")))
    return folder.casefold(), name.casefold().rstrip(". ")


def _list_folder(top: Path, index: str) -> list[Listed]:
    """Lists the folder, and also its subfolders unless it is the package itself."""
    try:
        own: list[Listed] = [(each.name, each) for each in top.iterdir() if each.is_file()]
        if any(_split(name) == ("/", index) for name, _ in own):
            return own
        walk = (Path(folder, name) for folder, inner, names in os.walk(top) for name in (*inner, *names))
        if len(below := list(islice(walk, MAX_MEMBERS + 1))) > MAX_MEMBERS:
            raise Malformed(f"{top} is not an audit package: it has no {index}, and too many files to search")
        return [(str(each.relative_to(top)), each) for each in below if each.is_file()]
    except OSError as error:
        raise Malformed(f"cannot read {top}: {error}") from error


def _check_whole(path: FilePath) -> None:
    """Rejects a truncated zip and a part of a split one, for which zipfile's errors name no cause."""
    with Path(path).open("rb") as file:
        start = file.read(4)
        file.seek(max(0, file.seek(0, os.SEEK_END) - MAX_END_BYTES))
        _, found, end = file.read().rpartition(END_MARK)
    # The end record starts with the number of its part, which zip64 may replace with 0xFFFF.
    is_last_part = found and len(end) > 1 and end[:2] not in (b"\0\0", b"\xff\xff")
    if is_last_part or (start == SPLIT_MARK and not found):
        raise Malformed(
            f"{path} is one part of a split zip; extract all the parts together, and give the folder"
        )
    if start == MEMBER_MARK and not zipfile.is_zipfile(path):
        raise Malformed(f"{path} is a zip whose end is missing; copy or download the whole file again")


def expands_too_much(archive: zipfile.ZipFile, path: FilePath) -> bool:
    """Judges a zip by its declared sizes. They can be relied on, because zipfile reads no further."""
    size = sum(each.file_size for each in archive.infolist())
    return size > MAX_LINE_BYTES + MAX_EXPANSION * Path(path).stat().st_size


def _check_bounds(archive: zipfile.ZipFile, path: FilePath) -> None:
    """Rejects a zip bomb."""
    if len(archive.infolist()) > MAX_MEMBERS or expands_too_much(archive, path):
        raise Malformed(
            f"{path} has more than {MAX_MEMBERS} files, or expands more than {MAX_EXPANSION} times"
        )


class _Bzip2:
    """A bzip2 decompressor with limited output, because one small piece of input can expand to gigabytes."""

    def __init__(self) -> None:
        self._inner = bz2.BZ2Decompressor()

    @property
    def eof(self) -> bool:
        return self._inner.eof

    def decompress(self, data: bytes) -> bytes:
        return self._inner.decompress(data, MAX_LINE_BYTES)
