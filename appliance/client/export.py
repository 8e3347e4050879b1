"""Writes an audit package atomically, so that the folder or the zip is either complete or absent."""

import shutil
import sqlite3
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import BinaryIO

from appliance.client.connection import Connection, is_unimplemented
from appliance.wire import audit_pb2 as wire
from attestation.audit import package
from attestation.audit.archive.folder import last_package
from attestation.audit.package_files import expands_too_much
from attestation.audit.saved_state import saved_checkpoint
from attestation.encoding import canonical, durable
from attestation.encoding.files import FilePath
from attestation.errors import AlreadyExists, FailedPrecondition, GecError, Malformed, Unavailable
from attestation.records.log.checkpoint import Checkpoint
from attestation.records.log.statement import Signed

MAX_SIZE = 2**53
STATE_START = b"SQLite format 3\0"
FILE_OF = {
    "entry_json": package.EVENTS,
    "checkpoint_json": package.CHECKPOINTS,
    "receipt_json": package.RECEIPTS,
    "proof_json": package.PROOFS,
    "note": package.NOTE,
    "nonces_json": package.NONCES,
    "sign_in_json": package.SIGN_INS,
}


def start_after(connection: Connection, earlier: int | FilePath) -> int:
    """
    Returns the log size from which to continue a package, an archive, a saved state or a number of entries.

    Raises `FailedPrecondition` if the kernel's log does not contain the checkpoint at which that path ends.
    """
    if isinstance(earlier, int):
        if isinstance(earlier, bool) or not 0 <= earlier <= MAX_SIZE:
            raise Malformed(f"{earlier} is not the size of a log")
        return earlier
    end = saved_checkpoint(earlier) if _is_state(Path(earlier)) else end_of(earlier)
    if end is None:
        return 0
    try:
        head = connection.call(wire.GetLogHeadRequest(known_size=end.size))
    except GecError as error:
        # A kernel without this call sends its whole log, which continues nothing.
        if is_unimplemented(error):
            return end.size
        raise
    if head.known_root_hash != end.root_hash:
        raise FailedPrecondition(
            f"the kernel's log does not contain the {end.size} entries up to the end of {earlier}: it was "
            "rolled back or restored, or it is another kernel's log. Keep your copy as evidence. Export the "
            "whole log, or continue the last package or segment that has lost no entries"
        )
    return end.size


def end_of(earlier: FilePath) -> Checkpoint:
    """Returns the checkpoint at which a package or an archive ends. It verifies nothing."""
    with package.open_package(last_package(earlier)) as opened:
        if opened.is_part:
            raise Malformed(f"{earlier} is an export of a part of the log, so it cannot be continued")
        return Checkpoint.read(opened.last_checkpoint().body)


def _is_state(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(STATE_START)) == STATE_START
    except OSError:
        return False


def export_after(
    connection: Connection,
    path: Path,
    size: int,
    *,
    with_nonces: bool = False,
    with_sign_ins: bool = False,
    all_receipts: bool = False,
    compress: bool = False,
) -> int:
    """Writes the package that continues the first `size` entries, and returns its number of entries."""

    def request() -> Iterator[wire.ExportAuditResponse]:
        try:
            return connection.stream(
                wire.ExportAuditRequest(
                    after=size,
                    with_nonces=with_nonces,
                    with_sign_ins=with_sign_ins,
                    all_receipts=all_receipts,
                )
            )
        except Malformed:
            if all_receipts:
                raise
            # A kernel of an earlier release rejects `after` as an unknown field. The whole log will do.
            return connection.stream(wire.ExportAuditRequest(with_nonces=with_nonces))

    return write_package(path, request, is_part=False, compress=compress)


def write_package(
    path: Path,
    request: Callable[[], Iterator[wire.ExportAuditResponse]],
    *,
    is_part: bool,
    compress: bool = False,
) -> int:
    """
    Writes the package to `path`, as a folder or with `compress` as a zip, and returns the number of entries.

    It checks that the path is usable before it calls `request`, because the kernel logs every export.
    """
    try:
        if compress and path.exists():
            raise AlreadyExists(f"{path} exists; export into a new file")
        if path.exists() and any(path.iterdir()):
            raise AlreadyExists(f"{path} is not empty; export into a new folder")
        with tempfile.TemporaryDirectory(prefix=".export-", dir=path.absolute().parent) as scratch:
            partial = Path(scratch) / "package"
            partial.mkdir(mode=0o700)
            entries = _write_files(partial, request(), is_part)
            durable.move(_zip(partial) if compress else partial, path)
    except OSError as error:
        raise Unavailable(f"cannot write {path}: {error.strerror}") from error
    return entries


@contextmanager
def work_folder(folder: Path, user: str) -> Iterator[None]:
    """Takes a folder for this process's exports, and clears it. SQLite's lock works on every system."""
    folder.mkdir(mode=0o700, exist_ok=True)
    with ExitStack() as stack:
        try:
            lock = stack.enter_context(
                closing(sqlite3.connect(folder / "lock", timeout=0, isolation_level=None))
            )
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise Malformed(f"cannot lock {folder}: {error}") from error
            raise Malformed(f"another {user} is using {folder}: {error}") from error
        # A process that was killed during an export has left its files.
        for left in folder.glob(".export-*"):
            shutil.rmtree(left)
        yield


def _write_files(folder: Path, messages: Iterator[wire.ExportAuditResponse], is_part: bool) -> int:
    entries, start, files = 0, 0, dict[str, BinaryIO]()
    with ExitStack() as opened:

        def write(name: str, line: bytes) -> None:
            if name not in files:
                files[name] = opened.enter_context((folder / name).open("wb"))
            files[name].write(line + b"\n")

        for message in messages:
            kind = message.WhichOneof("line")
            if kind is None:
                raise Unavailable(
                    "the export has records that this client does not recognise; upgrade the client"
                )
            if kind == "checkpoint_json" and package.CHECKPOINTS not in files:
                start = Checkpoint.read(Signed.from_json(message.checkpoint_json.encode()).body).prior_size
            write(FILE_OF[kind], getattr(message, kind).encode())
            entries += kind == "entry_json"
        write(package.INDEX, canonical.encode(_index(start, is_part)))
    return entries


def _zip(folder: Path) -> Path:
    """
    Zips a package's folder, and returns the zip's path.

    The kernel sends the files' lines interleaved, and a zip is written one file at a time, so the folder has
    to come first.
    """
    path = folder.with_suffix(".zip")
    path.touch(0o600)
    # A verifier takes a zip that expands too much for a zip bomb, so such a package is not compressed.
    for method in zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED:
        with zipfile.ZipFile(path, "w", method, strict_timestamps=False) as archive:
            for file in sorted(folder.iterdir()):
                archive.write(file, f"audit/{file.name}")
        if not expands_too_much(archive, path):
            break
    return path


def _index(start: int, is_part: bool) -> package.Index:
    """Describes what the kernel has sent, which may start earlier than what was requested."""
    if is_part:
        return package.Index("soos-gec-audit-part", 1)
    return package.Index("soos-gec-audit-continuation" if start else "soos-gec-audit", 1, start)
