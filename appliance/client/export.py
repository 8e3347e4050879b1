"""Writes an audit package atomically, so that the folder is either complete or absent."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

from appliance.wire import audit_pb2 as wire
from attestation.audit import package
from attestation.encoding import canonical, durable
from attestation.errors import AlreadyExists, Unavailable

FILE_OF = {
    "entry_json": package.EVENTS,
    "checkpoint_json": package.CHECKPOINTS,
    "receipt_json": package.RECEIPTS,
    "proof_json": package.PROOFS,
    "note": package.NOTE,
    "nonces_json": package.NONCES,
}


def write_package(
    folder: Path, request: Callable[[], Iterator[wire.ExportAuditResponse]], *, is_part: bool
) -> int:
    """
    Writes the package to `folder`, and returns the number of entries.

    It checks that the folder is usable before it calls `request`, because the kernel logs every export.
    """
    try:
        if folder.exists() and any(folder.iterdir()):
            raise AlreadyExists(f"{folder} is not empty; export into a new folder")
        with tempfile.TemporaryDirectory(prefix=".export-", dir=folder.absolute().parent) as scratch:
            partial = Path(scratch) / "package"
            partial.mkdir(mode=0o700)
            entries = _write_files(partial, request(), is_part)
            durable.move(partial, folder)
    except OSError as error:
        raise Unavailable(f"cannot write {folder}: {error.strerror}") from error
    return entries


def _write_files(folder: Path, messages: Iterator[wire.ExportAuditResponse], is_part: bool) -> int:
    entries, files = 0, dict[str, BinaryIO]()
    with ExitStack() as opened:

        def write(name: str, line: bytes) -> None:
            if name not in files:
                files[name] = opened.enter_context((folder / name).open("wb"))
            files[name].write(line + b"\n")

        write(
            package.INDEX,
            canonical.encode(package.Index("soos-gec-audit-part" if is_part else "soos-gec-audit", 1)),
        )
        for message in messages:
            kind = message.WhichOneof("line")
            if kind is None:
                raise Unavailable(
                    "the export has records that this client does not recognise; upgrade the client"
                )
            write(FILE_OF[kind], getattr(message, kind).encode())
            entries += kind == "entry_json"
    return entries
