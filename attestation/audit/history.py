"""The records that earlier audits have verified, with which a later package must agree."""

from collections.abc import MutableMapping

from attestation.audit.store import Store
from attestation.encoding.digests import sha256
from attestation.errors import VerificationError
from attestation.records.log.checkpoint import Checkpoint
from attestation.records.log.statement import Signed

DIFFERS = "an earlier audit verified: this is another log, or the log was altered, forked or restored"


class History:
    def __init__(self, store: Store) -> None:
        # These have the hashes of each record's body and statement, by log index and by size.
        self._entries: MutableMapping[int, bytes] = store.table("verified entries", int, bytes)
        self._checkpoints: MutableMapping[int, bytes] = store.table("verified checkpoints", int, bytes)

    def add_entry(self, index: int, signed: Signed) -> None:
        self._entries[index] = _digest(signed)

    def add_checkpoint(self, checkpoint: Checkpoint, signed: Signed) -> None:
        self._checkpoints[checkpoint.size] = _digest(signed)

    def check_entry(self, index: int, signed: Signed) -> None:
        if self._entries.get(index) != _digest(signed):
            raise VerificationError(f"the entry is not the one that {DIFFERS}")

    def check_checkpoint(self, checkpoint: Checkpoint, signed: Signed) -> None:
        if self._checkpoints.get(checkpoint.size) != _digest(signed):
            raise VerificationError(f"the checkpoint is not one that {DIFFERS}")

    def has(self, checkpoint: Checkpoint) -> bool:
        return self._checkpoints.get(checkpoint.size, b"").startswith(sha256(checkpoint.body))


def _digest(signed: Signed) -> bytes:
    return sha256(signed.body) + sha256(signed.statement)
