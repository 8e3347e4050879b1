"""Adds the next segment to an archive's folder."""

from pathlib import Path

from appliance.client.connection import Connection
from appliance.client.export import end_of, export_after, work_folder
from appliance.wire.audit_pb2 import GetLogHeadRequest
from attestation.audit.archive.folder import name_of, segments_in
from attestation.audit.package import open_package
from attestation.encoding import durable
from attestation.errors import FailedPrecondition, Unavailable, VerificationError

WORK = ".work"


def cut(
    connection: Connection,
    folder: Path,
    archived_size: int,
    *,
    min_entries: int,
    with_nonces: bool,
    with_sign_ins: bool,
) -> Path | None:
    """Exports the next segment and returns its path. It gets that name once it is complete and durable."""
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        durable.sync(folder.absolute().parent)
        with work_folder(folder / WORK, "`gec archive cut`"):
            durable.remove(partial := folder / WORK / "next.zip")
            start = _next_start(connection, folder, archived_size, min_entries)
            if start is None:
                return None
            export_after(
                connection,
                partial,
                start,
                with_nonces=with_nonces,
                with_sign_ins=with_sign_ins,
                all_receipts=True,
                compress=True,
            )
            with open_package(partial) as package:
                if package.start != start:
                    raise VerificationError(f"the kernel's export starts at {package.start}, not at {start}")
            durable.move(partial, path := folder / name_of(start, end_of(partial).size))
            return path
    except OSError as error:
        raise Unavailable(f"cannot write to {folder}: {error.strerror}") from error


def _next_start(connection: Connection, folder: Path, archived_size: int, min_entries: int) -> int | None:
    """Checks that the kernel's log continues the last segment. Returns None if too little is new."""
    last = segments[-1] if (segments := segments_in(folder)) else None
    start = last.size if last else 0
    if start < archived_size:
        raise FailedPrecondition(
            f"the kernel has archived {archived_size} entries, but the segments in {folder} end at size "
            f"{start}; check the path, or copy the newest segment into that folder"
        )
    head = connection.call(GetLogHeadRequest(known_size=start))
    if last and head.known_root_hash != last.claimed().root_hash:
        raise VerificationError(
            f"the kernel's log does not contain {last}: it is another log, or it was rolled back or "
            "restored. After a restore or a recovery, move the segments that have lost entries to another "
            "folder, keep them as evidence, and cut again"
        )
    # Each export adds entries, so a timer would otherwise fill the archive of an idle kernel with them.
    is_idle = last is not None and head.idle_from <= start
    return None if is_idle or head.size - start < min_entries else start
