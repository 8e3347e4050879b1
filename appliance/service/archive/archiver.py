"""
Archives the segments that have both signatures, and drops their entries.

1. Write a snapshot, and copy it into the database as a base state.
2. Record `LOG_ARCHIVED`, which has that state's hash.
3. Once that entry is anchored, make the state the one that a start uses, and delete the earlier one.
4. Delete the entries, and give their space back.

Each step leaves a database from which the kernel starts, and the next run goes on from there.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Awaitable, Callable, Generator, Iterable, Mapping
from contextlib import closing
from typing import TypeVar

from appliance.kernel.archive import segments
from appliance.kernel.core.decision import DecisionContext, Draft
from appliance.ledger import idempotency
from appliance.ledger.archiving import dropping
from appliance.ledger.archiving.archived import ArchivedPart
from appliance.ledger.archiving.saving import save_base
from appliance.ledger.archiving.tables import BaseTables
from appliance.ledger.snapshots.snapshot import Snapshots
from appliance.ledger.writer import Ledger
from appliance.notifications.destination import Destination
from attestation.encoding import times
from attestation.errors import Fenced, GecError, LogDamaged, Unavailable
from attestation.records.log.entry import Entry
from attestation.rules.archive import checks

T = TypeVar("T")
Act = Callable[[Callable[[DecisionContext], Iterable[Draft]]], Awaitable[list[Entry]]]

TICK_SECONDS, RETRY_SECONDS, POLL_SECONDS = 0.5, 60, 0.05
# After working for this long, the thread pauses for half the time that it has worked.
SLICE_SECONDS = 0.01

logger = logging.getLogger(__name__)


class _NotReady(GecError):
    """Nothing has failed, but something else must happen first."""


class Archiver:
    def __init__(self, ledger: Ledger, act: Act, destinations: Mapping[str, Destination]) -> None:
        self._ledger, self._log, self._act, self._destinations = ledger, ledger.log, act, destinations
        self._tables = BaseTables(ledger.log.store)
        # Why the last step did not do all that it may.
        self.obstacle: str | None = None
        # The archived sizes whose base state this run has verified, and whose drop it has seen completed.
        self._adopted = self._dropped = 0
        # The end of the segments that had both signatures at the last step, and were not archived yet.
        self._agreed = 0

    @property
    def backlog(self) -> int:
        """The number of entries that are signed for and not dropped yet. It does not need the database."""
        return max(self._agreed, self._log.reader.archived.size) - self._dropped

    def dropped_size(self) -> int:
        progress = self._tables.progress()
        return min(progress.dropped, self._log.reader.archived.size) if progress else 0

    async def run(self) -> None:
        """Works until its task is cancelled. Await the task then, because that ends its thread."""
        while True:
            await asyncio.sleep(TICK_SECONDS if await self.step() else RETRY_SECONDS)

    async def step(self) -> bool:
        """Does all that is due, and returns False if something failed."""
        obstacles: list[GecError] = []
        for part in self._archive, self._drop:
            try:
                await part()
            except GecError as error:
                obstacles.append(error)
            except Exception as error:  # noqa: BLE001 (the status must show it, and the next step tries again)
                obstacles.append(Unavailable(f"archiving failed: {error!r:.200}"))
        failures = [each for each in obstacles if not isinstance(each, _NotReady)]
        for failure in failures:
            if isinstance(failure, LogDamaged | Fenced):
                self._log.halt(failure)
            logger.warning("archiving is delayed: %s", failure)
        self.obstacle = "; ".join(map(str, obstacles)) or None
        return not failures

    async def _archive(self) -> None:
        log = self._log
        if not (log.state.archives.holdings and log.snapshots):
            self._agreed = 0
            return
        agreed = await self._ledger.run_async(lambda each: checks.agreed(segments.view_of(each.state)))
        self._agreed = agreed[-1].segment.size if agreed else 0
        if not agreed:
            return
        self._check_followers(size := agreed[-1].segment.size)
        # 1
        await self._take_snapshot(log.snapshots, least := log.head.size)
        base = await _in_thread(save_base(log, log.snapshots.path, size, least))
        # 2
        if await self._act(lambda ctx: segments.archive(ctx, size, base.state_size, base.sha256)):
            logger.info("the first %d entries are archived", size)

    def _check_followers(self, size: int) -> None:
        """Checks that nothing still has to read the entries. A witness needs only the Merkle tree."""
        for registrar in self._ledger.followers.registrars:
            if registrar.position < size:
                raise _NotReady(f"{registrar.name} has not issued receipts for the segment yet")
        for name, destination in self._destinations.items():
            if (destination.position or 0) < size:
                raise _NotReady(f"the destination {name} has not been notified of the segment's entries yet")

    async def _take_snapshot(self, snapshots: Snapshots, size: int) -> None:
        # The first attempt may only see the end of an earlier snapshot.
        for _ in range(2):
            await self._ledger.run_async(lambda _: snapshots.request())
            # The writer goes on with a snapshot after each operation.
            while await self._ledger.run_async(lambda _: snapshots.is_busy):
                await asyncio.sleep(POLL_SECONDS)
            if snapshots.signed_size >= size:
                return
        raise Unavailable(f"{snapshots.path.name} could not be written")

    async def _drop(self) -> None:
        archived = self._log.reader.archived
        if self._dropped == archived.size:
            return
        progress, last = await asyncio.to_thread(self._tables.progress), archived.segments[-1]
        if not progress or (progress.state_size, progress.dropped) != (last.state_size, archived.size):
            # 3
            if any(each.position <= last.log_index for each in self._ledger.followers.synchronous):
                raise _NotReady("the entry that archives the segment is not anchored yet")
            if self._adopted != archived.size:
                await _in_thread(self._adopt(archived))
                self._adopted = archived.size
            # 4
            await self._check_unrepeatable(archived)
            await _in_thread(self._delete(archived))
            logger.info("the archived entries below size %d have been dropped", archived.size)
        self._dropped = archived.size

    def _adopt(self, archived: ArchivedPart) -> Generator[None, None, None]:
        base, progress = archived.base, self._tables.progress()
        for _ in base.chunks():
            yield
        if not progress or progress.state_size != base.state_size:
            self._tables.use(base.state_size)
        yield from self._tables.remove_others({base.state_size})

    async def _check_unrepeatable(self, archived: ArchivedPart) -> None:
        """Checks that no archived call can be sent again, because it would need its first answer."""
        last = await asyncio.to_thread(self._log.reader.entry, archived.size - 1)
        due = Entry.read(last).header.occurred_at + idempotency.RETENTION
        if self._ledger.clock.read().now <= due:
            raise _NotReady(
                f"the entries stay until {times.show(due)}, because callers may repeat their calls"
            )

    def _delete(self, archived: ArchivedPart) -> Generator[None, None, None]:
        progress = self._tables.progress()
        yield from dropping.drop(self._log, archived, max(0, progress.swept) if progress else 0)
        yield from self._log.store.database.reclaim((*dropping.TABLES, "base_chunks"))
        self._tables.note_dropped(archived.size)


async def _in_thread(steps: Generator[None, None, T]) -> T:
    """Runs the steps on one thread, with pauses for the writer. If it is cancelled, it ends after a step."""
    cancelled = threading.Event()

    def work() -> T:
        with closing(steps):
            began = time.monotonic()
            while not cancelled.is_set():
                try:
                    next(steps)
                except StopIteration as end:
                    result: T = end.value
                    return result
                if (worked := time.monotonic() - began) >= SLICE_SECONDS:
                    cancelled.wait(worked / 2)
                    began = time.monotonic()
        raise Unavailable("the kernel is stopping")

    running = asyncio.ensure_future(asyncio.to_thread(work))
    try:
        return await asyncio.shield(running)
    finally:
        cancelled.set()
        await asyncio.gather(running, return_exceptions=True)
