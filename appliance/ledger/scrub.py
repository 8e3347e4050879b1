"""Reads back the part of the log that a start from a snapshot has passed over, a little at a time."""

import time

from appliance.ledger.log import Log

SLICE_SECONDS = 0.05


class Scrub:
    def __init__(self, log: Log) -> None:
        self._log = log
        self._position = 0

    @property
    def left(self) -> int:
        return self._log.resumed_at - self._position

    def step(self) -> None:
        """On any thread. Damage halts the kernel."""
        deadline = time.monotonic() + SLICE_SECONDS
        while self.left > 0 and time.monotonic() < deadline:
            self._position = self._log.archive.commit_over(self._position).size
