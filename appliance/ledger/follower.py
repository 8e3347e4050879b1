"""What keeps something outside the kernel up with the durable log."""

import logging
import random
import threading
from abc import ABC, abstractmethod
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress

from appliance.host.remote import Postponed
from appliance.ledger.log import Log
from attestation.errors import GecError, LogDamaged, Unavailable

FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS = 0.1, 5.0

logger = logging.getLogger(__name__)


class Follower(ABC):
    """It has a thread of its own, which rests for `pause` seconds after each step unless somebody waits."""

    def __init__(self, log: Log, name: str, pause: float = 0) -> None:
        self.name = name
        # The log up to this size has arrived.
        self.position = 0
        # Why the last step failed, until one succeeds.
        self.failure: GecError | None = None
        self._log = log
        self._pause = pause
        self._changed = threading.Condition()
        self._waiting: list[tuple[int, Future[None]]] = []
        self._stopping = False
        self._thread = threading.Thread(target=self._work, name=name)

    @abstractmethod
    def _step(self) -> int:
        """Returns the new position."""

    def start(self) -> None:
        self._thread.start()

    def wake(self) -> None:
        with self._changed:
            self._changed.notify()

    def reaches(self, size: int) -> Future[None]:
        with self._changed:
            self._waiting.append((size, arrival := Future[None]()))
            self._move_to(self.position)
            self._changed.notify()
        return arrival

    def close(self) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify()
        if self._thread.is_alive():
            self._thread.join()

    def _work(self) -> None:
        delay = FIRST_RETRY_SECONDS
        while self._await_work():
            try:
                reached = self._step()
            except LogDamaged as error:
                self.failure = error
                self._log.halt(error)
                return
            except Exception as error:  # noqa: BLE001 (no answer from outside may end this thread)
                surprise = Unavailable(f"{self.name} fails: {error!r:.200}")
                self._back_off(error if isinstance(error, Unavailable) else surprise, delay)
                delay = min(delay * 2, LAST_RETRY_SECONDS)
                continue
            self.failure, delay = None, FIRST_RETRY_SECONDS
            self._move_to(reached)
            with self._changed:
                self._changed.wait_for(
                    lambda: self._stopping or self._waiting or self._is_behind(), self._pause
                )

    def _is_behind(self) -> bool:
        """So far that it must not rest."""
        return False

    def _await_work(self) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._stopping or self.position < self._log.head.size)
            return not (self._stopping or self._log.halted)

    def _back_off(self, error: Unavailable, delay: float) -> None:
        if str(error) != str(self.failure) and not self._stopping:
            logger.warning("%s", error)
        self.failure = error
        # Kernels that lost a service together must not all come back at the same instant.
        seconds = max(delay * random.uniform(0.5, 1), error.seconds if isinstance(error, Postponed) else 0)  # noqa: S311
        with self._changed:
            self._changed.wait_for(lambda: self._stopping, seconds)

    def _move_to(self, position: int) -> None:
        with self._changed:
            self.position = max(self.position, position)
            for size, arrival in self._waiting:
                if size <= self.position:
                    # Its caller may have given up.
                    with suppress(InvalidStateError):
                        arrival.set_result(None)
            self._waiting = [each for each in self._waiting if not each[1].done()]
