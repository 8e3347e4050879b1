"""Runs the notifications of a serving kernel. Each destination has its own tasks, and waits for no other."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from appliance.notifications import messages
from appliance.notifications.destination import Destination
from appliance.notifications.settings import ESCALATION_KINDS
from appliance.service.backend import Backend
from appliance.service.health import Health
from appliance.service.notifications.alerts import Alerts
from appliance.service.notifications.following import LogFollowing
from attestation.errors import Fenced, GecError, NotFound
from attestation.records.governance.proof import Proof

STEP_SECONDS = 1.0
# How long a kernel that has halted stays to say so.
LAST_MESSAGE_SECONDS = 2


@asynccontextmanager
async def notifying(backend: Backend, health: Health) -> AsyncIterator[None]:
    """
    Sends notifications for the duration of the block.

    Enter it before the kernel takes calls, so that a new destination's position is stored by then.
    """
    work: list[tuple[Destination, LogFollowing | Alerts]] = []
    for destination in backend.destinations.values():
        wants = destination.settings.wants
        if wants("pause") or any(map(wants, ESCALATION_KINDS)):
            work.append((destination, LogFollowing(backend, destination)))
        if wants("health") or wants("expiry"):
            work.append((destination, Alerts(backend, health, destination)))
    for _, activity in work:
        # The first step tries again, and reports the error.
        with suppress(GecError):
            await activity.load()
    tasks = [asyncio.create_task(_repeat(*each)) for each in work]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await _report_halt(backend)


async def send_test(backend: Backend, proof: Proof, name: str) -> dict[str, str | None]:
    """Sends a test message to one destination, or to all if `name` is empty. Returns each one's problem."""
    backend.admit_operator(proof)
    if name and name not in backend.destinations:
        raise NotFound(f"the configuration has no destination {name!r}; see docs/notifications.md")
    message = messages.test(f"{proof.caller} {proof.claims.jti}", backend.ledger.clock.now())

    async def attempt(destination: Destination) -> str | None:
        try:
            return await destination.deliver(message)
        except GecError as error:
            return str(error)

    chosen = {key: each for key, each in backend.destinations.items() if name in ("", key)}
    return dict(zip(chosen, await asyncio.gather(*map(attempt, chosen.values())), strict=True))


async def _repeat(destination: Destination, activity: LogFollowing | Alerts) -> None:
    name = type(activity).__name__
    while True:
        try:
            await activity.step()
            destination.report(name, None)
        except Exception as error:  # noqa: BLE001 (no error may end the notifications)
            reason = error if isinstance(error, GecError) else type(error).__name__
            destination.report(name, f"the kernel cannot prepare its messages: {reason}")
        await asyncio.sleep(STEP_SECONDS)


async def _report_halt(backend: Backend) -> None:
    """Makes one attempt to report a halt. A kernel that a shadow has replaced has nothing to report."""
    if (cause := backend.ledger.log.halted) is None or isinstance(cause, Fenced):
        return
    message = messages.halted(backend.ledger.clock.now())
    attempts = [
        each.deliver(message) for each in backend.destinations.values() if each.settings.wants("health")
    ]
    with suppress(TimeoutError):
        async with asyncio.timeout(LAST_MESSAGE_SECONDS):
            await asyncio.gather(*attempts, return_exceptions=True)
