"""The threads and callbacks with which a `Gateway` follows progress and changes, and cancels a call."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from appliance.client.mcp_link import McpLink, OnNotification
from attestation.encoding.canonical import JsonObject
from attestation.errors import GecError

POLL_SECONDS, REPEAT_SECONDS = 0.05, 0.5
# The pause before another subscription doubles from the first of these values to the second.
RETRY_SECONDS = 1.0, 60.0

logger = logging.getLogger(__name__)


def progress_to(on_progress: Callable[[float, float | None, str | None], object] | None) -> OnNotification:
    def notified(method: str, params: JsonObject) -> None:
        if on_progress and method == "notifications/progress":
            _guarded(on_progress, params["progress"], params.get("total"), params.get("message"))

    return notified


@contextmanager
def cancelling(cancel: threading.Event | None, send: Callable[[], None]) -> Iterator[None]:
    """Calls `send` if `cancel` is set during the block. It repeats that, as it may overtake the call."""
    done = threading.Event()

    def watch(wanted: threading.Event) -> None:
        while not done.is_set():
            if wanted.is_set():
                with suppress(GecError):
                    send()
            done.wait(REPEAT_SECONDS if wanted.is_set() else POLL_SECONDS)

    if cancel:
        threading.Thread(target=watch, args=[cancel], daemon=True).start()
    try:
        yield
    finally:
        done.set()


def watch_tools(
    link: McpLink, sign: Callable[[], JsonObject], on_change: Callable[[], object], closed: threading.Event
) -> None:
    answered, pause = threading.Event(), RETRY_SECONDS[0]

    def notified(method: str, _: JsonObject) -> None:
        nonlocal pause
        if method and answered.is_set():
            _guarded(on_change)
        pause = RETRY_SECONDS[0]
        if method:
            answered.set()

    def watch() -> None:
        nonlocal pause
        while not closed.is_set():
            try:
                with suppress(GecError):
                    link.listen({"notifications": {"toolsListChanged": True}}, sign(), notified)
            finally:
                answered.set()
            closed.wait(pause)
            pause = min(2 * pause, RETRY_SECONDS[1])

    threading.Thread(target=watch, daemon=True).start()
    answered.wait()


def _guarded(callback: Callable[..., object], *values: object) -> None:
    """Logs a callback's failure, which must not cost a call its result or end a subscription."""
    try:
        callback(*values)
    except Exception:
        logger.exception("a callback of the gateway failed")
