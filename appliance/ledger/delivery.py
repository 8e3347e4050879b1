"""Returns the results of a commit's operations to their callers, which may be threads or event loops."""

import asyncio
from collections.abc import Iterable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple

Reply = Future[Any] | asyncio.Future[Any]


class Outcome(NamedTuple):
    reply: Reply
    result: Any
    error: Exception | None


def begin(reply: Reply) -> bool:
    """Returns whether to run the operation, which is so unless its caller has cancelled it."""
    return reply.set_running_or_notify_cancel() if isinstance(reply, Future) else not reply.cancelled()


def deliver(outcomes: Iterable[Outcome]) -> None:
    """Completes the replies in order. It wakes an event loop once, however many of them it waits for."""
    by_loop: dict[asyncio.AbstractEventLoop, list[Outcome]] = {}
    for outcome in outcomes:
        if isinstance(outcome.reply, Future):
            _complete([outcome])
        else:
            by_loop.setdefault(outcome.reply.get_loop(), []).append(outcome)
    for loop, own in by_loop.items():
        # A loop that has closed has no callers left.
        with suppress(RuntimeError):
            loop.call_soon_threadsafe(_complete, own)


def _complete(outcomes: list[Outcome]) -> None:
    for reply, result, error in outcomes:
        if reply.cancelled():
            continue
        if error is None:
            reply.set_result(result)
        else:
            # asyncio refuses a `StopIteration`, which would leave the other callers without their replies.
            reply.set_exception(RuntimeError(repr(error)) if isinstance(error, StopIteration) else error)
