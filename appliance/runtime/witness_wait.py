"""Waits at the start for a cluster's witnesses, which can be given a new key only after its enrolment."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from typing import TypeVar

from appliance.cluster.restores import WitnessNotReady
from appliance.host.tasks import is_set_within

T = TypeVar("T")
Pause = Callable[[str], Awaitable[bool]]

RETRY_SECONDS = 5.0


def pausing(stop: asyncio.Event, on_waiting: Callable[[str], None]) -> Pause:
    reported = set[str]()

    async def pause(reason: str) -> bool:
        """Waits before the next attempt to start, and returns whether there is to be one."""
        if reason not in reported:
            reported.add(reason)
            on_waiting(reason)
        return not await is_set_within(stop, RETRY_SECONDS)

    return pause


async def once_witnessed(parts: ExitStack, assemble: Callable[[ExitStack], T], pause: Pause | None) -> T:
    while True:
        try:
            with ExitStack() as attempt:
                assembled = assemble(attempt)
                parts.enter_context(attempt.pop_all())
                return assembled
        except WitnessNotReady as error:
            if not (pause and await pause(str(error))):
                raise
