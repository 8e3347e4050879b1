"""Reads the durable log back. Whatever it returns matches the tree that the kernel holds in memory."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from appliance.ledger.damage import checking_entry
from appliance.ledger.store import Store
from attestation.encoding.merkle import MerkleTree
from attestation.errors import LogDamaged, VerificationError, checking
from attestation.records.chain import Chain
from attestation.records.checkpoint import Checkpoint
from attestation.records.statement import Signed

RECENT_COMMITS = 64


@dataclass(frozen=True)
class Commit:
    entries: list[Signed]
    checkpoint: Signed
    size: int

    @property
    def statements(self) -> list[Signed]:
        return [*self.entries, self.checkpoint]


class Archive:
    """Any thread may use it, for places that are durable: that part of the tree never changes."""

    def __init__(
        self, store: Store, chain: Chain[MerkleTree], on_damage: Callable[[LogDamaged], None]
    ) -> None:
        self._store = store
        self._chain = chain
        self._on_damage = on_damage
        # So that a reply need not wait for the database, which may be writing the next commit.
        self.recent: deque[tuple[Signed, Checkpoint]] = deque(maxlen=RECENT_COMMITS)

    def entries(self, indices: range) -> list[Signed]:
        with self._reporting():
            rows = dict(self._store.entries(indices.start, len(indices)))
            for index in indices:
                with checking_entry(index):
                    if index not in rows:
                        raise VerificationError("it is missing")
                    if not self._chain.tree.holds(index, rows[index].body):
                        raise VerificationError("it is not the entry that the kernel wrote")
                    rows[index].verify("entry", self._chain.key_at(index))
            return [rows[index] for index in indices]

    def entry(self, index: int) -> Signed:
        return self.entries(range(index, index + 1))[0]

    def commits(self, start: int, end: int) -> Iterator[Commit]:
        """From the checkpoint of size `start`, through the commit that reaches `end`."""
        while start < end:
            yield (commit := self.commit_over(start))
            start = commit.size

    def commit_over(self, index: int) -> Commit:
        signed, checkpoint = self.checkpoint_over(index)
        return Commit(self.entries(range(checkpoint.prior_size, checkpoint.size)), signed, checkpoint.size)

    def recent_over(self, index: int) -> tuple[Signed, Checkpoint] | None:
        return next((each for each in reversed(self.recent.copy()) if each[1].covers(index)), None)

    def checkpoint_over(self, index: int) -> tuple[Signed, Checkpoint]:
        """That of the commit which holds the entry."""
        with self._reporting(), checking(f"the stored checkpoint over entry {index}", LogDamaged):
            for _, signed in self._store.checkpoints(index, 1):
                checkpoint, tree = self._chain.read_checkpoint(signed, index), self._chain.tree
                if not checkpoint.covers(index) or checkpoint.size > tree.size:
                    break
                if checkpoint.root_hash == tree.root(checkpoint.size).hex():
                    return signed, checkpoint
            raise VerificationError("it is missing, or not the one that the kernel wrote")

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except LogDamaged as error:
            self._on_damage(error)
            raise
