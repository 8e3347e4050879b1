"""Helpers for asyncio: bounded waits, shielded work, and a context that stays open in its own task."""

import asyncio
from collections.abc import Awaitable
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any, Generic, Self, TypeVar

T = TypeVar("T")
CLOSE_SECONDS = 3


async def is_set_within(event: asyncio.Event, seconds: float) -> bool:
    """Waits until the event is set or the time has passed, and returns whether it is set."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()


def ignore_failure(task: asyncio.Future[Any]) -> None:
    """
    Marks a task's exception as retrieved, so that asyncio does not log an error that is reported elsewhere.
    """
    if not task.cancelled():
        task.exception()


def shielded(work: Awaitable[T]) -> asyncio.Future[T]:
    """Lets `work` continue if its caller is cancelled, in which case a failure is not logged."""
    task = asyncio.ensure_future(work)
    task.add_done_callback(ignore_failure)
    return asyncio.shield(task)


class OpenContext(Generic[T]):
    """
    Keeps a context open in a dedicated task.

    An anyio context must exit in the task that entered it, and it cancels that task when it fails.
    """

    value: T

    def __init__(self, context: AbstractAsyncContextManager[T]) -> None:
        self._opened, self._closing = asyncio.Event(), asyncio.Event()
        self._task = asyncio.create_task(self._hold_open(context))
        self._task.add_done_callback(lambda _: self._opened.set())
        self._task.add_done_callback(ignore_failure)

    @classmethod
    async def open(cls, context: AbstractAsyncContextManager[T]) -> Self:
        instance = cls(context)
        try:
            await instance._opened.wait()
        except asyncio.CancelledError:
            instance._task.cancel()
            raise
        if instance._task.done():
            instance._task.result()
        return instance

    @property
    def is_open(self) -> bool:
        return not self._task.done()

    async def close(self) -> None:
        self._closing.set()
        await asyncio.wait([self._task], timeout=CLOSE_SECONDS)
        self._task.cancel()

    async def _hold_open(self, context: AbstractAsyncContextManager[T]) -> None:
        async with context as self.value:
            self._opened.set()
            await self._closing.wait()
