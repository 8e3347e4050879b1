"""
The new machine's side of a recovery or a move.

Writing the certificate is the single step that makes the state this machine's. Until then it cannot serve,
and every step can be repeated.
"""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from nacl.public import PrivateKey

from appliance.custody.export.archive import WHAT, ArchiveReader, ContentKey
from appliance.custody.export.move_approval import Destination
from appliance.custody.export.stored_secrets import import_secrets
from appliance.custody.keys import KernelKey, zone_b_label
from appliance.custody.machine import Machine
from appliance.custody.sealed_keys import kernel_key_label
from appliance.custody.tokens.hsm import HsmKey
from appliance.host import disk, sqlite
from appliance.host.database import DatabaseLocation
from appliance.ledger.snapshots.pages import discard
from appliance.ledger.store import Store
from appliance.runtime import storage
from appliance.runtime.backup import verified_copy
from appliance.runtime.config import Config
from appliance.runtime.continuity import LogStatus
from appliance.runtime.custody import check_custody, open_key, open_key_store
from appliance.runtime.provisioning import HOLDERS, PendingEnrolment, claim_key
from appliance.runtime.state_folder import StateFolder
from appliance.runtime.succession import packing
from appliance.runtime.succession.departure import token_serial
from appliance.transparency import service as transparency
from attestation.appraisal.tpm import tpm_id
from attestation.encoding import base64url, durable
from attestation.encoding.keys import Jwk
from attestation.errors import (
    AlreadyExists,
    FailedPrecondition,
    Malformed,
    Unavailable,
    VerificationError,
    checking,
)
from attestation.records.identity.certificate import Certificate, read_certificate, verify_certificate
from attestation.records.identity.recovery import Recovery, RecoveryRequest
from attestation.records.identity.succession import Handover
from attestation.rules.succession.moves import check_move


@dataclass(frozen=True)
class _Delivered:
    predecessor: Certificate
    request: RecoveryRequest
    last_time: datetime | None
    # The old kernel's handover, or None for a backup.
    move: Handover | None


class StateReceiver:
    """Takes over another machine's state. Its methods must not run concurrently."""

    def __init__(self, config: Config, machine: Machine, operator_key: Ed25519PublicKey) -> None:
        self._config, self._machine, self._operator_key = config, machine, operator_key
        self._receiving_key = PrivateKey.generate()
        self._destination: Destination | None = None
        self._delivered: _Delivered | None = None

    @property
    def is_delivered(self) -> bool:
        return self._delivered is not None

    def check_no_kernel(self) -> None:
        state = self._config.state
        if state.certificate.exists() or (state.database.exists() and not state.arrival_marker.exists()):
            raise AlreadyExists("this machine already has a kernel; start it with an empty state")

    def prepare(self, token: str) -> tuple[Destination, str]:
        """
        Generates the successor of the key that has this certificate, unless an earlier call has.

        It also returns that key's label in this machine's token, which is empty if it was not found there.
        """
        config, self._delivered = self._config, None
        self.check_no_kernel()
        predecessor = self._verified(token)
        check_custody(config.custody, predecessor)
        if not config.state.arrival_marker.exists():
            self._check_nothing_is_replaced(predecessor)
        if config.database and not self._was_uploaded(predecessor):
            storage.check_empty(config.database.url)
        with self._successor(predecessor) as key:
            self._destination = Destination(
                predecessor.kernel_key,
                Jwk.of(key.public_key()),
                tpm_id(self._machine.describe()),
                base64url.encode(bytes(self._receiving_key.public_key)),
                token_serial(key),
            )
            return self._destination, _label_in_token(key, predecessor.kernel_key)

    def deliver(self, content_key: bytes, chunks: Iterable[bytes]) -> RecoveryRequest:
        """Verifies and stores an archive. Without `content_key`, it must be encrypted to this machine."""
        state, destination, self._delivered = self._config.state, self._destination, None
        if destination is None:
            raise FailedPrecondition("call PrepareSuccessor before DeliverState")
        self.check_no_kernel()
        with (
            disk.exclusive(state.path),
            disk.writing(state.path),
            checking("the state is refused", Malformed),
        ):
            packing.clear_scratch(state.path)
            reader = ArchiveReader(chunks)
            if (
                predecessor := self._verified(reader.header.certificate)
            ).kernel_key != destination.predecessor:
                raise VerificationError(f"{WHAT} is not from the kernel that this machine is prepared for")
            key = ContentKey(content_key) if content_key else reader.open_key(self._receiving_key)
            with tempfile.TemporaryDirectory(prefix=packing.SCRATCH, dir=state.path) as scratch:
                statement = packing.unpack(reader, key, (copy := StateFolder(Path(scratch))).path)
                with verified_copy(copy, predecessor) as log:
                    packing.check_log(log, statement)
                    if move := statement.handover:
                        check_move(move, log.state.departure.get(None), destination.tpm_id)
                    request, last_time = LogStatus.of(log, self._machine.tpm).request, log.chain.last_time
                self._store(copy.path, key)
            earlier = state.path / f"certificate.{len(predecessor.succession)}.jws"
            disk.write_file(earlier, f"{reader.header.certificate}\n")
        self._delivered = _Delivered(predecessor, request, last_time, move)
        return request

    @contextmanager
    def offer(self, recovery: str) -> Iterator[PendingEnrolment]:
        """Offers the successor for enrolment. A backup needs the operator's `recovery` record."""
        if (delivered := self._delivered) is None:
            raise FailedPrecondition("call DeliverState before Apply")
        with self._successor(delivered.predecessor) as key:
            handover = (delivered.move or self._recovered(delivered, key, recovery)).signed(None, key)
            succession = (*delivered.predecessor.succession, handover)
            yield PendingEnrolment(key, self._config.custody, self._machine, succession, [], self._accept)

    def _check_nothing_is_replaced(self, predecessor: Certificate) -> None:
        """Checks that the key store and the transparency service, which the state replaces, are unused."""
        config, folder = self._config, self._config.transparency_dir
        if settings := config.key_store:
            old_key = kernel_key_label(predecessor.rotations)
            names = open_key_store(config.custody).each_name()
            if any(name == old_key or name.startswith(zone_b_label("")) for name in names):
                raise AlreadyExists(
                    f"the key store in {settings.folder} has a kernel's keys; give this machine an empty one"
                )
        if folder and (path := folder / transparency.DATABASE).exists():
            with sqlite.reading(path) as service:
                if service.execute("SELECT 1 FROM statements LIMIT 1").fetchall():
                    raise AlreadyExists(
                        f"{folder} has a transparency service's log; set transparency_dir to an empty "
                        "folder, or leave it out to keep that service"
                    )

    def _was_uploaded(self, certificate: Certificate) -> bool:
        """Returns whether an earlier attempt has filled the database, and stopped before its certificate."""
        database, is_arriving = self._config.database, self._config.state.arrival_marker.exists()
        return database is not None and is_arriving and storage.writer_of(database.url) == certificate.writer

    def _recovered(self, delivered: _Delivered, key: KernelKey, token: str) -> Handover:
        request, now = delivered.request, datetime.now(UTC)
        with checking("a backup needs a recovery record", Malformed):
            if Recovery.verified(token, [self._operator_key]).request != request:
                raise Malformed("this one is for another request")
        keys = delivered.predecessor.kernel_key, Jwk.of(key.public_key())
        retired_at = max(now, delivered.last_time or now)
        return Handover(1, *keys, request.size, request.root_hash, retired_at, recovery=token)

    def _store(self, unpacked: Path, key: ContentKey) -> None:
        config, state = self._config, self._config.state
        if (unpacked / packing.SECRETS).exists() and config.key_store is None:
            raise FailedPrecondition("the state has sealed keys, so this machine needs a [key_store]")
        disk.write_file(state.arrival_marker, "")
        # An earlier kernel in this folder may have left the snapshot of its own log.
        discard(state.snapshot)
        if config.key_store:
            store = open_key_store(config.custody)
            imported = set(import_secrets(store, key.for_secrets, packing.boxes_in(unpacked)))
            # An earlier attempt may have delivered an older backup, with the keys of since erased objects.
            for name in store.names():
                if name.startswith(zone_b_label("")) and name not in imported:
                    store.destroy(name)
        for path in sorted(unpacked.iterdir()):
            if packing.KERNEL_FILE.fullmatch(path.name):
                durable.move(path, state.path / path.name)
            elif path.name in packing.SERVICE_FILES and (folder := config.transparency_dir):
                disk.make_folder(folder)
                with disk.exclusive(folder):
                    disk.move_across(path, folder / path.name)

    def _accept(self, token: str) -> Certificate:
        state = self._config.state
        server = storage.server_of(self._config, certificate := read_certificate(token))
        # The upload refuses a database that holds any other log, such as that of another backup.
        if server and not (
            self._was_uploaded(certificate) and _last_checkpoint(server) == _last_checkpoint(state.database)
        ):
            storage.upload(server, state)
        state.save_certificate(token)
        for path in state.next_key, state.arrival_marker, *(state.all_databases if server else ()):
            durable.remove(path)
        return certificate

    def _verified(self, token: str) -> Certificate:
        with checking("the old kernel's certificate", Malformed):
            return verify_certificate(token, [self._operator_key])

    @contextmanager
    def _successor(self, predecessor: Certificate) -> Iterator[KernelKey]:
        config = self._config
        with (
            disk.exclusive(config.state_dir),
            closing(open_key(config.custody, predecessor.rotations + 1, generate=True)) as key,
        ):
            if not claim_key(key, config.state.next_key):
                raise AlreadyExists(
                    f"{HOLDERS[key.custody]} already has a key labelled {key.label}, from a rotation or from "
                    "an attempt on another machine; delete it if it is unused, or choose a new key_label"
                )
            yield key


def _label_in_token(key: KernelKey, other: Jwk) -> str:
    # The label only goes into a warning, so a token that cannot list its keys must not stop a recovery.
    with suppress(Unavailable, FailedPrecondition):
        if isinstance(key, HsmKey):
            return key.label_of(other.key) or ""
    return ""


def _last_checkpoint(location: DatabaseLocation) -> list[bytes]:
    with closing(Store(location)) as store:
        return [each.body for _, each in store.checkpoints(store.size() - 1, 1)]
