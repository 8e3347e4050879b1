"""One configured destination: it delivers a message, and remembers what has failed."""

import asyncio
import logging
import ssl
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import cached_property, partial

from appliance.host.tls import client_context
from appliance.notifications import exchange, mail, webhook
from appliance.notifications.messages import Envelope, Message
from appliance.notifications.settings import DestinationSettings, EmailSettings, WebhookSettings
from attestation.encoding.digests import sha256_hex
from attestation.errors import GecError, Unavailable

# An exchange ends itself in time. This limit is for what it cannot interrupt, such as a name lookup.
SPARE_SECONDS = 5

logger = logging.getLogger(__name__)


class Destination:
    """A destination and the state of its deliveries. Use it only on the event loop's thread."""

    def __init__(self, name: str, settings: DestinationSettings, console: str, log_id: str) -> None:
        self.name, self.settings = name, settings
        self._console, self._log_id = console, log_id
        # The current problems, by the activity that has each.
        self._problems: dict[str, str] = {}
        # The log size up to which everything has been delivered. It is None if the log is not followed.
        self.position: int | None = None
        # The number of deliveries so far. After one, whatever waits for a retry is tried at once.
        self.deliveries = 0

    @property
    def problem(self) -> str | None:
        found = "; ".join(dict.fromkeys(self._problems.values()))
        return f"the destination {self.name} is failing: {found}" if found else None

    def report(self, activity: str, problem: GecError | str | None) -> None:
        """Records an activity's problem, or its end."""
        if problem is None:
            self._problems.pop(activity, None)
            return
        if str(problem) not in self._problems.values():
            logger.warning("the destination %s is failing: %s", self.name, problem)
        self._problems[activity] = str(problem)

    async def deliver(self, message: Message) -> str | None:
        """Makes one attempt, and raises if it fails. Returns a warning if some recipients were refused."""
        message_id = f"msg_{sha256_hex(f'{self._log_id} {self.name} {message.key}'.encode())[:32]}"
        envelope = Envelope(message_id, message, f"{self._console}#{message.page}", self._log_id)
        try:
            warning = await _on_own_thread(partial(self._send, envelope))
        except GecError as error:
            self.report("delivery", error)
            raise
        self.report("delivery", warning)
        self.deliveries += 1
        return warning

    def _send(self, envelope: Envelope) -> str | None:
        if isinstance(self.settings, EmailSettings):
            return mail.send(self.settings, self._tls, envelope)
        webhook.send(self.settings, self._tls, envelope)
        return None

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        return client_context(self.settings.ca_file)


def check_files(settings: DestinationSettings) -> None:
    """Checks the destination's secret files and certificates, and sends nothing. Raises `Malformed`."""
    for path in settings.secret_files.values():
        exchange.read_secret(path)
    if not isinstance(settings, EmailSettings):
        webhook.read_url(settings)
    if isinstance(settings, WebhookSettings):
        webhook.read_keys(settings.secret_file)
    if settings.ca_file:
        client_context(settings.ca_file)


async def _on_own_thread(send: Callable[[], str | None]) -> str | None:
    """Runs a delivery on a daemon thread, which takes none of the kernel's threads and delays no exit."""
    result = Future[str | None]()
    result.set_running_or_notify_cancel()

    def work() -> None:
        try:
            result.set_result(send())
        except GecError as error:
            result.set_exception(error)
        except Exception as error:  # noqa: BLE001 (its text could quote a secret)
            result.set_exception(Unavailable(f"the delivery ended with {type(error).__name__}"))

    threading.Thread(target=work, name="notification", daemon=True).start()
    try:
        async with asyncio.timeout(exchange.TIMEOUT_SECONDS + SPARE_SECONDS):
            return await asyncio.wrap_future(result)
    except TimeoutError:
        raise exchange.timed_out() from None
