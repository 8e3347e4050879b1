"""Registers every entry and checkpoint with the transparency service, in order, and keeps the receipts."""

import logging
import threading
from itertools import islice

from appliance.ledger.log import Log
from appliance.ledger.store import Store
from appliance.transparency.client import TransparencyClient
from attestation.errors import GecError, LogDamaged, Malformed, Unavailable, VerificationError
from attestation.records.statement import Signed

# Receipts can be fetched again, so many share one write.
COMMITS_PER_WRITE = 16
FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS = 0.1, 5.0

logger = logging.getLogger(__name__)


class Registrar:
    def __init__(self, log: Log, store: Store, service: TransparencyClient, max_backlog: int) -> None:
        self._log = log
        self._store = store
        self._service = service
        self._max_backlog = max_backlog
        self._work_waits = threading.Event()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._work, name="registrar")
        # All up to this size has a receipt.
        self.registered = 0
        # Why the last attempt failed, until one succeeds.
        self.failure: GecError | None = None

    def start(self) -> None:
        """Finds where the stored receipts end, and goes on from there."""
        for commit in self._log.archive.commits(0, self._log.durable_size):
            if not all(self._stored_receipt(signed) for signed in commit.statements):
                break
            self.registered = commit.size
        self._thread.start()

    def wake(self) -> None:
        self._work_waits.set()

    def is_full(self) -> bool:
        return self._log.durable_size - self.registered >= self._max_backlog

    def receipt(self, signed: Signed) -> bytes:
        """For a statement below `registered`. One that the store has lost or damaged is fetched again."""
        return self._stored_receipt(signed) or self._service.register(signed.statement)

    def close(self) -> None:
        self._stopping.set()
        self.wake()
        self._thread.join()

    def _work(self) -> None:
        delay = FIRST_RETRY_SECONDS
        while not self._stopping.is_set():
            if self.registered >= self._log.durable_size:
                self._work_waits.wait()
                self._work_waits.clear()
                continue
            try:
                self._register_some()
                self.failure, delay = None, FIRST_RETRY_SECONDS
            except LogDamaged as error:
                self._log.halt(error)
                return
            except Unavailable as error:
                if self.failure is None:
                    logger.warning("registration waits: %s", error)
                self.failure = error
                self._stopping.wait(delay)
                delay = min(delay * 2, LAST_RETRY_SECONDS)

    def _register_some(self) -> None:
        receipts, size = {}, self.registered
        for commit in islice(self._log.archive.commits(size, self._log.durable_size), COMMITS_PER_WRITE):
            for signed in commit.statements:
                if self._stopping.is_set():
                    return
                receipts[signed.statement_hash] = self._service.register(signed.statement)
            size = commit.size
        self._store.keep_receipts(receipts)
        self.registered = size

    def _stored_receipt(self, signed: Signed) -> bytes | None:
        receipt = self._store.receipt(signed.statement_hash)
        try:
            self._service.check(receipt or b"", signed.statement_hash)
        except (Malformed, VerificationError):
            return None
        return receipt
