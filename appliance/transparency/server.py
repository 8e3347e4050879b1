"""The embedded service's process."""

import asyncio
import ssl
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from appliance.host import disk, http
from appliance.host.rate_limit import RateLimit
from appliance.transparency import REQUESTS_PER_SECOND
from appliance.transparency.policy import RegistrationPolicy
from appliance.transparency.routes import make_app
from appliance.transparency.service import TransparencyService
from appliance.wire.address import Address, is_loopback
from appliance.wire.tls_identity import load_identity
from attestation.errors import Malformed


@dataclass(frozen=True)
class Listening:
    address: Address
    requests_per_second: int = REQUESTS_PER_SECOND
    tls: ssl.SSLContext | None = None
    polling: bool = False


def read_tls(certificate: Path, key: Path) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    load_identity(context, certificate, key, prompt=True)
    return context


def serve(
    folder: Path,
    listening: Listening,
    policy: RegistrationPolicy,
    on_ready: Callable[[str], None],
    until: Callable[[], Awaitable[object]] = lambda: http.stop_on_signals().wait(),
) -> None:
    host, tls = listening.address.host, listening.tls
    if tls is None and not is_loopback(host):
        raise Malformed("without --tls-cert and --tls-key, the service listens only on a loopback address")

    async def run() -> None:
        stopped = until()
        app = make_app(service, RateLimit(listening.requests_per_second), polling=listening.polling)
        async with http.serving(app, listener, tls):
            on_ready(f"{'https' if tls else 'http'}://{Address(host, listener.getsockname()[1])}")
            await stopped

    with (
        disk.exclusive(folder),
        http.bind(listening.address) as listener,
        closing(TransparencyService(folder, policy)) as service,
    ):
        asyncio.run(run())


@contextmanager
def in_background(folder: Path, address: Address, policy: RegistrationPolicy) -> Iterator[None]:
    stop, ready = threading.Event(), Future[str]()
    with ThreadPoolExecutor(1) as thread:
        ended = thread.submit(
            serve, folder, Listening(address), policy, ready.set_result, lambda: asyncio.to_thread(stop.wait)
        )
        try:
            next(as_completed(list[Future[Any]]([ready, ended]))).result()
            yield
        finally:
            stop.set()
