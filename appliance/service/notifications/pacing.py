"""How often a destination is sent to: the allowance of messages, and the delay after a failure."""

import random
import time

from appliance.host.remote import RetryLater
from appliance.notifications.destination import Destination
from appliance.notifications.messages import Message
from attestation.errors import GecError

FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS = 1.0, 300.0


class Pacing:
    def __init__(self, destination: Destination) -> None:
        self._destination, self._settings = destination, destination.settings
        self._allowance, self._counted_at = float(self._settings.burst), time.monotonic()
        self._delay, self._retry_at, self._deliveries = FIRST_RETRY_SECONDS, 0.0, 0

    @property
    def allowance(self) -> int:
        """The number of new messages that may be sent now."""
        now = time.monotonic()
        earned = (now - self._counted_at) / self._settings.interval_seconds
        self._allowance, self._counted_at = min(self._settings.burst, self._allowance + earned), now
        return int(self._allowance)

    def spend(self, messages: int) -> None:
        self._allowance = max(0, self._allowance - messages)

    @property
    def is_backing_off(self) -> bool:
        return time.monotonic() < self._retry_at and self._destination.deliveries == self._deliveries

    async def attempt(self, message: Message) -> bool:
        """Returns whether the message was delivered. The destination itself reports a failure."""
        try:
            await self._destination.deliver(message)
        except GecError as error:
            asked = error.seconds if isinstance(error, RetryLater) else 0
            self._retry_at = time.monotonic() + max(self._delay * random.uniform(0.5, 1), asked)  # noqa: S311
            self._delay = min(2 * self._delay, LAST_RETRY_SECONDS)
            self._deliveries = self._destination.deliveries
            return False
        self._delay = FIRST_RETRY_SECONDS
        return True
