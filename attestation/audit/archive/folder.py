"""
Finds the segments in an archive's folder, and puts them in order.

The names of the files are not signed. They only say where to look, and an audit checks them.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from attestation.audit.package import INDEX, Package, open_package
from attestation.encoding.files import FilePath, is_folder
from attestation.errors import Malformed, VerificationError, checking
from attestation.records.log.checkpoint import Checkpoint
from attestation.records.log.segment import Segment

# A file manager adds words to the name of a copy, which must still be found as a duplicate.
NAME = re.compile(r"segment-([0-9]{12,16})-([0-9]{12,16})(?![0-9])", re.IGNORECASE)
LATEST = "latest.zip"


def name_of(start: int, size: int) -> str:
    """Returns the file name of the segment with the entries from `start` to `size` - 1."""
    return f"segment-{start:012}-{size - 1:012}.zip"


@dataclass(frozen=True, order=True)
class SegmentFile:
    """A file in an archive, whose name claims that it has the entries from `start` to `size` - 1."""

    start: int
    size: int
    path: Path

    @classmethod
    def named(cls, path: Path) -> Self | None:
        """Returns None unless the path is that of a segment's zip, or of a folder extracted from one."""
        found = NAME.match(path.name)
        if found is None or not (path.suffix.lower() == ".zip" or path.is_dir()):
            return None
        if int(found[1]) > int(found[2]):
            raise VerificationError(f"{path} is not the name of a segment, because it ends before it starts")
        return cls(int(found[1]), int(found[2]) + 1, path)

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return str(self.path)

    @contextmanager
    def opened(self) -> Iterator[Package]:
        """Opens the segment. Any fault in it or in the block is a `VerificationError` that names the file."""
        with checking(str(self)), open_package(self.path) as package:
            if package.is_part:
                raise VerificationError("it is an export of a part of the log, and not a segment")
            if package.start != self.start:
                raise VerificationError(
                    f"it starts at entry {package.start}, and not where its name says: "
                    "the segments are out of order, or this one was replaced"
                )
            yield package

    def check_size(self, size: int) -> None:
        if size != self.size:
            raise VerificationError(
                f"it ends at entry {size - 1}, and not where its name says: it was cut short or replaced"
            )

    def claimed(self) -> Segment:
        """Returns what the segment's last checkpoint says, without verifying it."""
        with self.opened() as package:
            checkpoint = Checkpoint.read(package.last_checkpoint().body)
            self.check_size(checkpoint.size)
        return Segment(self.start, self.size, checkpoint.root_hash)


def segments_in(folder: FilePath) -> list[SegmentFile]:
    """Returns the segments by their first entry. There are none in a file or in a package's own folder."""
    if not is_folder(folder):
        return []
    try:
        paths = list(Path(folder).iterdir())
        if any(each.name.casefold() == INDEX for each in paths):
            return []
        return sorted(filter(None, map(SegmentFile.named, paths)))
    except OSError as error:
        raise Malformed(f"cannot read {folder}: {error}") from error


def require_segments(folder: FilePath) -> list[SegmentFile]:
    if not (found := segments_in(folder)):
        raise Malformed(f"{folder} is not a folder with segments; `gec archive cut` writes them")
    return found


def check_order(segments: Sequence[SegmentFile], size: int = 0) -> None:
    """Checks by their names that the segments continue the first `size` entries, and one another."""
    previous = None
    for each in segments:
        if previous and each.start < previous.size:
            if (each.start, each.size) == (previous.start, previous.size):
                raise VerificationError(f"{previous} and {each} are duplicates of one segment; keep only one")
            raise VerificationError(
                f"{previous} and {each} overlap, so one of them is from another archive or another log"
            )
        if each.start > size:
            raise missing(size, each.start, each)
        previous, size = each, each.size


def missing(start: int, size: int, following: FilePath) -> VerificationError:
    return VerificationError(
        f"the archive lacks entries {start} to {size - 1}, which come before {following}: "
        f"{name_of(start, size)} is missing, or several segments with those entries are"
    )


def check_holds(folder: FilePath, signed: Sequence[Segment]) -> None:
    """Checks that the folder has each of these segments, as far as their last checkpoints show."""
    if not is_folder(folder):
        raise Malformed(f"{folder} is not a folder")
    found = {(each.start, each.size): each for each in segments_in(folder)}
    if absent := [name_of(each.start, each.size) for each in signed if (each.start, each.size) not in found]:
        raise VerificationError(f"{folder} lacks {', '.join(absent)}")
    for each in signed:
        if (file := found[each.start, each.size]).claimed() != each:
            raise VerificationError(f"{file} has another root hash than the segment that was signed for")


def packages_in(paths: Iterable[FilePath], known: int = 0) -> list[FilePath]:
    """
    Replaces each archive among the paths with its segments, and then its latest export.

    It leaves out the segments within the first `known` entries, unless nothing follows them.
    """
    found: list[FilePath] = []
    for path in paths:
        if not (segments := segments_in(path)):
            found.append(path)
            continue
        needed = [each for each in segments if each.size > known] or segments[-1:]
        # An archive may be spread over several folders, and may follow a package.
        check_order(needed, size_at_end(found[-1]) if found else known)
        for each in needed:
            with each.opened():
                pass
        found += needed
        if (latest := latest_in(path)) and size_at_end(latest) > segments[-1].size:
            found.append(latest)
    last = len(found) - 1
    return [
        each
        for number, each in enumerate(found)
        if number == last or not isinstance(each, SegmentFile) or each.size > known
    ]


def latest_in(path: FilePath) -> Path | None:
    """Returns the latest export of an archive, or None if the path is not an archive that has one."""
    return latest if segments_in(path) and (latest := Path(path, LATEST)).exists() else None


def last_package(path: FilePath) -> FilePath:
    """Returns the last segment of an archive, or else the path itself."""
    return segments[-1] if (segments := segments_in(path)) else path


def size_at_end(path: FilePath) -> int:
    """Returns the log size at which a package claims to end."""
    if isinstance(path, SegmentFile):
        return path.size
    with open_package(path) as package, checking(str(path)):
        return Checkpoint.read(package.last_checkpoint().body).size
