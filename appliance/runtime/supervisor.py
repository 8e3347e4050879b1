"""A running kernel's background work: self-checks, manifest renewal, timers and health reports."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from itertools import count

from appliance.api.grpc.server import GrpcServer
from appliance.host.tasks import is_set_within
from appliance.ledger.snapshots.scrub import Scrub
from appliance.service import timers, transfer_out
from appliance.service.backend import Backend
from appliance.service.health import Health, is_serving
from appliance.service.peer.outcomes import OutcomeSender
from appliance.service.web import certificate as web_certificate
from attestation.errors import GecError, Unavailable

TICK_SECONDS, TICKS_PER_RENEWAL = 1, 15

logger = logging.getLogger(__name__)


class MoveStarted(Unavailable):
    """The run has ended because its last entry starts a move to a new machine."""


class Supervisor:
    def __init__(self, backend: Backend, server: GrpcServer, health: Health) -> None:
        self.health = health
        self.backend = backend
        self._server = server
        self.scrub = Scrub(backend.ledger.log)
        # It is called once, when no component has failed.
        self.on_serving: Callable[[], None] | None = None
        self._overdue: str | None = None

    async def watch(self, stop: asyncio.Event) -> None:
        """Supervises the kernel until `stop` is set, or raises the error that halted the kernel."""
        # Transfers and outcomes are sent in separate tasks, because they wait for other kernels.
        outcomes = asyncio.create_task(OutcomeSender(self.backend).run())
        transfers = asyncio.create_task(transfer_out.resume(self.backend))
        # Health has its own task too, because the ticks wait for the writer, which may have hung.
        loops = [asyncio.create_task(each(stop)) for each in (self._tick_until, self._report_until)]
        archiver = asyncio.create_task(self.backend.archiver.run())
        try:
            await asyncio.gather(*loops)
        finally:
            for task in outcomes, transfers, *loops:
                task.cancel()
            self.backend.cascades.close()
            # Its thread must end before the database is closed.
            archiver.cancel()
            await asyncio.wait([archiver])

    async def _tick_until(self, stop: asyncio.Event) -> None:
        ledger, epoch = self.backend.ledger, None
        for tick in count():
            # After a step of the kernel's time, the manifest may be too old for anything to be granted.
            earlier, epoch = epoch, ledger.clock.read().epoch
            if tick % TICKS_PER_RENEWAL == 0 or epoch != earlier:
                await self._renew()
                await web_certificate.refresh(self.backend)
            self.backend.cascades.resume()
            await self._run_timers()
            await self._scrub()
            if ledger.log.halted:
                raise ledger.log.halted
            if ledger.log.state.departure:
                raise MoveStarted("the kernel is moving to a new machine")
            if await is_set_within(stop, TICK_SECONDS):
                return

    async def _report_until(self, stop: asyncio.Event) -> None:
        ledger, reported = self.backend.ledger, set[tuple[int, str]]()
        while True:
            parts = await self.health.parts()
            # The clock logs its own faults, whose details change each second.
            failed = (each for each in parts if each.condition == "failed")
            problems = {
                (logging.ERROR, each.detail)
                for each in failed
                if each.kind != "clock" or not ledger.clock.read().fault
            }
            # A follower logs its own failures.
            problems |= {
                (logging.WARNING, each.detail)
                for each in parts
                if each.kind in ("tee", "backup", "certificates", "web_certificate")
                and each.condition == "degraded"
            }
            # A kernel that has halted gives the reason when it exits.
            for level, problem in () if ledger.log.halted else problems - reported:
                logger.log(level, "%s", problem)
            reported = problems
            await self._server.report_health(serving=is_serving(parts))
            if self.on_serving and is_serving(parts):
                self.on_serving()
                self.on_serving = None
            if await is_set_within(stop, TICK_SECONDS):
                return

    async def _renew(self) -> None:
        """
        Renews the manifest when it is due.

        After a failed write it always issues one. This tests the HSM and the disk, because clients may have
        stopped calling an unhealthy kernel.
        """
        attester = self.backend.attester
        # The ledger logs the error and records it as its last failure.
        with suppress(GecError):
            await self.backend.run(attester.issue if self.backend.ledger.failure else attester.current)

    async def _run_timers(self) -> None:
        try:
            await timers.run_due(self.backend)
            self._overdue = None
        except GecError as error:
            if str(error) != self._overdue:
                logger.error("a timeout, an erasure or another automatic step is delayed: %s", error)
            self._overdue = str(error)

    async def _scrub(self) -> None:
        if self.scrub.left:
            # Damage has already halted the kernel, and an unreachable database is retried at the next tick.
            with suppress(GecError):
                await asyncio.to_thread(self.scrub.step)
