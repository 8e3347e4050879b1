"""
Backup, restore and migration of a kernel's state.

A backup contains no private key, no PIN and nothing from the HSM token. It always consists of SQLite files,
whichever database it is taken from or restored to.
"""

import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from appliance.custody.tpm import Tpm
from appliance.host import disk, sqlite
from appliance.host.database import Server
from appliance.host.sqlite import files_of
from appliance.ledger.log import Log
from appliance.ledger.snapshots.pages import discard
from appliance.ledger.snapshots.snapshot import fully_verified
from appliance.ledger.store import Store
from appliance.runtime import storage
from appliance.runtime.config import Config
from appliance.runtime.continuity import LogStatus
from appliance.runtime.state_folder import StateFolder
from attestation.encoding import durable
from attestation.errors import AlreadyExists, FailedPrecondition, Malformed
from attestation.records.identity.certificate import Certificate
from attestation.records.log.checkpoint import Checkpoint


@dataclass(frozen=True)
class _ReadOnlySigner:
    key: Ed25519PublicKey

    def public_key(self) -> Ed25519PublicKey:
        return self.key

    def sign(self, _: bytes, /) -> bytes:
        raise FailedPrecondition("a copy of the log is read-only")


def back_up(config: Config, out: Path) -> Checkpoint:
    """Backs up a running or stopped kernel. The folder `out` appears only after its log has been verified."""
    config.require_initialized()
    state, certificate = config.state, config.state.kernel_certificate()
    with disk.writing(out):
        if out.exists() and any(out.iterdir()):
            raise AlreadyExists(f"{out} is not empty; back up into a new folder")
        with tempfile.TemporaryDirectory(prefix=".backup-", dir=out.absolute().parent) as scratch:
            copy = copy_state(state, Path(scratch) / "copy", storage.server_of(config, certificate))
            with verified_copy(copy, certificate) as log:
                head = log.head
            durable.move(copy.path, out)
    return head


def restore(config: Config, source: Path, now: datetime) -> tuple[LogStatus, Path | None]:
    """Restores a backup. Returns the log's status against the TPM, and the folder of replaced databases."""
    state, backup = config.state, StateFolder(source)
    if source.resolve() == state.path.resolve() or not (
        backup.database.is_file() and backup.certificate.is_file()
    ):
        raise Malformed(f"{source} is not a folder from `gec backup`")
    with disk.new_folder(state.path), disk.exclusive(state.path), disk.writing(state.path):
        known = state.certificate.exists()
        certificate = (state if known else backup).kernel_certificate()
        if backup.kernel_certificate().log_id != certificate.log_id:
            raise FailedPrecondition(
                f"{source} is another kernel's backup; it does not match the kernel in {state.path}"
            )
        with tempfile.TemporaryDirectory(prefix=".restore-", dir=state.path) as scratch:
            copy, tpm = copy_state(backup, Path(scratch) / "copy"), Tpm(config.tpm)
            tpm.create_attestation_key()
            with verified_copy(copy, certificate) as log:
                if log.has_served and not copy.zone_b.exists():
                    raise Malformed(f"{backup.zone_b} is missing, so the backup is incomplete")
                status = LogStatus.of(log, tpm)
            if server := storage.server_of(config, certificate):
                storage.check_empty(server.url)
            # The snapshot is of the log that is being replaced, so the next start would report a mismatch.
            discard(state.snapshot)
            kept = _set_aside(state, now)
            # The log is moved last, so that the kernel does not start after an interrupted restore.
            for path in *([] if known else copy.identity()), *([] if server else copy.databases()[::-1]):
                durable.move(path, state.path / path.name)
            if server:
                storage.upload(server, copy)
    return status, kept


def migrate(config: Config, now: datetime) -> tuple[Checkpoint, Path | None]:
    """Moves the SQLite databases to PostgreSQL. Returns the log's head and the folder of the old files."""
    state = config.state
    if config.database is None:
        raise FailedPrecondition("the configuration has no [database] with the `url` to migrate to")
    storage.check_empty(config.database.url)
    state.require_initialized()
    with disk.exclusive(state.path), disk.writing(state.path):
        with verified_copy(state, certificate := state.kernel_certificate()) as log:
            if fault := LogStatus.of(log, Tpm(config.tpm)).fault:
                raise fault
            if log.has_served and not state.zone_b.exists():
                raise FailedPrecondition(f"{state.zone_b} is missing; restore it")
        storage.upload(Server(config.database.url, certificate.writer), state)
        return log.head, _set_aside(state, now)


def copy_state(source: StateFolder, folder: Path, server: Server | None = None) -> StateFolder:
    disk.make_folder(folder)
    if server:
        storage.download(server, StateFolder(folder))
    else:
        # Content is stored before the commit that attaches it, and deleted after the commit that removes it.
        # While Zone B writes are blocked, it therefore has all the content that the log refers to.
        with sqlite.snapshots(source.databases()) as snapshots:
            for path, snapshot in zip(source.databases(), snapshots, strict=True):
                sqlite.save(snapshot, path, folder / path.name)
    for path in source.identity():
        disk.write_file(folder / path.name, path.read_text())
    return StateFolder(folder)


@contextmanager
def verified_copy(copy: StateFolder, certificate: Certificate) -> Iterator[Log]:
    key = _ReadOnlySigner(certificate.kernel_key.key)
    with (
        closing(Store(copy.database)) as store,
        fully_verified(lambda: Log(store, key, certificate.succession), copy.path) as log,
    ):
        yield log


def _set_aside(state: StateFolder, now: datetime) -> Path | None:
    if not (present := [each for path in state.all_databases for each in files_of(path) if each.exists()]):
        return None
    folder = Path(tempfile.mkdtemp(prefix=f"replaced-{now:%Y%m%dT%H%M%SZ}-", dir=state.path))
    for path in present:
        durable.move(path, folder / path.name)
    return folder
