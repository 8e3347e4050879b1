"""The shadow: a standby kernel that verifies the primary's log until the operator promotes it."""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from functools import partial

from appliance.cluster.key_receiver import KeyReceiver
from appliance.cluster.restores import ClusterWitnessing
from appliance.cluster.shadow_reports import ReportTable, ShadowReport
from appliance.custody.keys import zone_b_label
from appliance.host import disk
from appliance.host.tasks import is_set_within
from appliance.kernel.objects.attachments import is_stored
from appliance.ledger.archiving.tables import BaseTables
from appliance.ledger.log import Log
from appliance.ledger.snapshots.pages import SnapshotUnusable
from appliance.ledger.snapshots.snapshot import with_snapshots
from appliance.ledger.store import Store
from appliance.ledger.vault import Vault
from appliance.runtime import continuity, key_replication
from appliance.runtime.config import Config
from appliance.runtime.custody import open_certified_key, open_machine, open_zone_b_keys
from appliance.runtime.enrolment_server import EnrolmentServer, receiving
from appliance.runtime.provisioning import PendingEnrolment
from appliance.runtime.storage import server_of
from appliance.wire.address import Address
from appliance.wire.enrolment_pb2 import ApplyRequest
from attestation.encoding.keys import Jwk
from attestation.errors import FailedPrecondition, LogDamaged, Unavailable, checking
from attestation.records.identity.certificate import Certificate, verify_certificate
from attestation.records.identity.kia_revocation import check_not_revoked
from attestation.records.identity.succession import Handover

POLL_SECONDS, REPORT_SECONDS = 0.1, 2

logger = logging.getLogger(__name__)


class Shadow:
    """A standby kernel. `parts` owns its key and its store, which stay in use after a promotion."""

    def __init__(self, config: Config, certificate: Certificate, parts: ExitStack) -> None:
        server = server_of(config, certificate)
        if not (config.cluster and server and certificate.shadow_of):
            raise FailedPrecondition("this kernel is enrolled as a shadow, which needs `cluster = true`")
        self._config, self._own = config, certificate.kernel_key
        self._server = server
        self._lock = threading.Lock()
        self._last_error = ""
        self.operator_key = certificate.operator_key.key
        self.key = parts.enter_context(closing(open_certified_key(config.custody, certificate)))
        self.machine = open_machine(config)
        store = parts.enter_context(closing(Store(self._server)))
        self._new_log = partial(Log, store, self.key, first=certificate.shadow_of.key)
        self._parts = parts
        self._receiver: KeyReceiver | None = None
        self._token, self._reported_at = config.state.read_certificate(), -float("inf")
        self._reports = parts.enter_context(closing(ReportTable(server)))

    async def stand_by(self, stop: asyncio.Event, on_ready: Callable[[Address], None]) -> Address | None:
        """Follows the log until promotion and returns the address served, or None if stopped before that."""
        enrolment_server, done = EnrolmentServer(self), asyncio.Event()
        with disk.exclusive(self._config.state_dir):
            # No manifest contains a shadow's run key, so a shadow cannot sign a snapshot to start from.
            paged = with_snapshots(
                self._new_log, self._config.state.snapshot, resume=False, operator=self.operator_key
            )
            self.log = self._parts.enter_context(paged)
            self._receiver = key_replication.open_receiver(
                self._parts, self._config, self._server, self.log, self.machine
            )
            await asyncio.to_thread(self._follow)
            async with receiving(
                enrolment_server, self.machine, self._config, done, is_shadow=True
            ) as address:
                on_ready(address)
                while not (stop.is_set() or done.is_set()):
                    await asyncio.to_thread(self._follow)
                    await is_set_within(done, POLL_SECONDS)
        return address if enrolment_server.enrolled and not stop.is_set() else None

    def refusal(self) -> str:
        keys = ""
        if self._receiver:
            keys = f"; it {'has' if self._receiver.is_current else 'is waiting for'} the primary's keys"
        return (
            f"this kernel is a shadow, and has verified {self.log.head.size} entries{keys}{self._last_error}"
        )

    def needs_pin(self) -> bool:
        return False

    def needs_secrets(self) -> list[str]:
        return []

    def transparency_key(self) -> str:
        return ""

    @contextmanager
    def offer(self, request: ApplyRequest) -> Iterator[PendingEnrolment]:
        """
        Takes over the log and offers this shadow's key for enrolment.

        1. Check all that can be checked first, so that a promotion that would fail does not stop the primary.
        2. Make the database reject writes from every other kernel.
        3. Check that the log ends where its last run sealed it, and that this shadow has the Zone B keys.
        4. Have each witness cosign that end, which it does only if the log extends all that it has seen.
        """
        if not request.promote or request.pin or request.secrets or request.rotate:
            raise FailedPrecondition("this kernel is a shadow; `gec promote` makes it the primary")
        log, config = self.log, self._config
        with self._lock, ExitStack() as resources:
            witnesses = [
                resources.enter_context(closing(ClusterWitnessing(log, each, self.key)))
                for each in config.witnesses
            ]
            # 1
            primary = self._primary(witnesses)
            for witness in witnesses:
                witness.check_not_restored()
                witness.probe()
            self._check_keys(request.accept_missing_keys)
            if not request.rehearse:
                # 2
                with closing(self._server.session()) as session:
                    session.take_over()
                # 3
                primary = self._primary(witnesses)
                log.check_end()
                self._check_keys(request.accept_missing_keys)
                # 4
                for witness in witnesses:
                    witness.anchor()
            end, at = log.head, self._now()
            handover = Handover(1, primary.kernel_key, self._own, end.size, end.root_hash, at, failover=True)
        succession = (*primary.succession, handover.signed(None, self.key))
        accept = _refuse if request.rehearse else config.state.save_certificate
        yield PendingEnrolment(self.key, config.custody, self.machine, succession, [], accept)

    def _now(self) -> datetime:
        now = datetime.now(UTC)
        return max(now, self.log.chain.last_time or now)

    def _primary(self, witnesses: list[ClusterWitnessing]) -> Certificate:
        """Reads the log to its end, and returns the verified certificate in its last manifest."""
        log = self.log
        self._read_on()
        if not (identity := log.state.identity.get()) or not identity.manifest.claims.cluster_witnesses:
            raise FailedPrecondition("the primary has not served with `cluster = true`")
        if missing := continuity.missing_witnesses(log, witnesses):
            raise FailedPrecondition(f"this shadow's configuration lacks the primary's witness {missing}")
        with checking("this shadow cannot be promoted", FailedPrecondition):
            check_not_revoked(log.state.kia_revocations.values(), log.state.kernel_id, None, self._now())
        with checking("the stored log's last manifest", LogDamaged):
            found = verify_certificate(identity.manifest.claims.attestation_certificate, [self.operator_key])
        if found.kernel_key != Jwk.of(log.chain.key):
            raise LogDamaged("the stored log's last manifest has the certificate of another key")
        return found

    def _check_keys(self, accept_missing: bool) -> None:
        """Reads the primary's remaining key messages, and checks that all stored content has its key here."""
        if self._config.key_store is None:
            return
        keys = open_zone_b_keys(self._config.custody, self.key)
        with closing(Vault(self._server, keys)) as vault:
            # A key is sent before its content is stored, so the content is listed first.
            vault.scan_owners()
            self.log.follow(self.operator_key)
            while self._receiver and self._receiver.step():
                self.log.follow(self.operator_key)
            destroyed = self._receiver.recently_destroyed if self._receiver else ()
            keyless = {*vault.keyless(), *self._attached_owners() - keys.owners()}
            missing = sorted(each for each in keyless if zone_b_label(each) not in destroyed)
        if missing and not accept_missing:
            raise FailedPrecondition(
                f"this shadow lacks {len(missing)} keys of stored content, including that of "
                f"{missing[0]!a:.80}; promote another shadow, or give --accept-missing-keys to go on "
                "without that content"
            )

    def _attached_owners(self) -> set[str]:
        """Returns the keys that the log's attachments need. The database could hide their content."""
        state = self.log.state
        stored = {each.entry.so_id for each in state.attachments.values() if is_stored(state, each)}
        targets = (state.objects[so_id] for so_id in stored)
        return {
            each.key_name for each in targets if not (each.outgoing_transfer and each.outgoing_transfer.done)
        }

    def _read_on(self) -> None:
        try:
            self.log.follow(self.operator_key)
        except LogDamaged as error:
            progress = BaseTables(self.log.store).progress()
            if progress and progress.state_size > self.log.durable_size:
                raise SnapshotUnusable(
                    "the primary has archived entries that this shadow had not read; restart the shadow"
                ) from error
            raise

    def _report(self) -> None:
        if time.monotonic() - self._reported_at >= REPORT_SECONDS:
            self._reported_at = time.monotonic()
            keys = self._receiver.progress() if self._receiver else None
            report = ShadowReport(1, self._token, datetime.now(UTC), self.log.head.size, keys)
            self._reports.publish(report.signed(self.key))

    def _follow(self) -> None:
        try:
            with self._lock:
                self._read_on()
                if self._receiver:
                    self._receiver.step()
                self._report()
            self._last_error = ""
        except SnapshotUnusable:
            raise
        except Unavailable as error:
            if self._last_error != (message := f"; {error}"):
                logger.warning("%s", error)
            self._last_error = message


def _refuse(_: str) -> Certificate:
    raise FailedPrecondition("the last application was a rehearsal")
