"""
The client for one upstream MCP server.

Failure messages from the server or from the mcp package are never logged or passed on.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext

from mcp import Client, MCPError, types

from appliance.gateway import framing, transports
from appliance.gateway.link import Link
from appliance.gateway.programs import Launcher
from appliance.gateway.responses import Definition, Page, Session
from appliance.gateway.settings import UpstreamSettings
from appliance.gateway.workers import Workers
from appliance.host.remote import Remote
from appliance.host.tasks import OpenContext
from appliance.host.tls import client_context
from attestation.errors import GecError, Unavailable

START_SECONDS = 60
MAX_IDLE = 16
# The number of an upstream's large responses that are in memory at once. The others stay in its socket.
LARGE_RESPONSES = 3
# For this long after a failed use, the status reports the failure even if the server responds to a probe.
FAILURE_SECONDS = 30

logger = logging.getLogger(__name__)
# These loggers quote upstream responses, which may contain a credential or a tool's result.
for _name in "mcp", "client", "httpx2", "httpcore2":
    logging.getLogger(_name).propagate = False
    logging.getLogger(_name).addHandler(logging.NullHandler())


class Upstream:
    """
    An upstream server, which is connected on first use. Only the event loop's thread may use this class.

    All calls to a program share one connection. Over HTTP each call has its own connection, because one
    failure would close a shared connection for all calls.
    """

    def __init__(
        self,
        name: str,
        settings: UpstreamSettings,
        launcher: Launcher,
        unseal: Callable[[str], str],
        workers: Workers,
    ) -> None:
        self._name, self._settings, self._launcher, self._unseal = name, settings, launcher, unseal
        self._tls = client_context(settings.ca_file) if settings.url else None
        self._workers, self._slots = workers, asyncio.Semaphore(LARGE_RESPONSES)
        self._pages: dict[tuple[Session, bytes], Page] = {}
        self._links: list[Link] = []
        self._starting = asyncio.Lock()
        self._last_error: str | None = None
        self._failed_at = 0.0
        self._remote = (
            Remote(f"the upstream {name}", settings.url, settings.ca_file) if settings.url else None
        )
        # The status code of the last HTTP response.
        self._status = 200

    @asynccontextmanager
    async def borrow(self, credential_id: str | None) -> AsyncIterator[tuple[Link, dict[str, Definition]]]:
        """
        Yields a connection and the upstream's current tool definitions.

        Raises `Unavailable` with a message that is meant for the operator.
        """
        try:
            link, definitions = await self._look(credential_id)
        except Exception as error:  # noqa: BLE001 (the package's errors have no common base)
            reason = self._explain(error)
            if (trouble := f"cannot use the upstream {self._name}: {reason}") != self._last_error:
                logger.error("%s", trouble)
            self._last_error, self._failed_at = trouble, time.monotonic()
            raise Unavailable(trouble) from None
        self._last_error = None
        try:
            yield link, definitions
        finally:
            link.users -= 1

    async def definitions(self, credential_id: str | None) -> dict[str, Definition]:
        async with self.borrow(credential_id) as (_, found):
            return found

    async def probe(self) -> str:
        """
        Returns a description of a working upstream, or raises `Unavailable`.

        It starts no program and opens no MCP session, because either could have side effects.
        """
        if self._remote:
            # Some servers create a session for any request to their MCP path, and never delete it.
            await self._remote.probe(whole_server=True)
        if self._last_error and (not self._remote or time.monotonic() - self._failed_at < FAILURE_SECONDS):
            raise Unavailable(self._last_error)
        return self._remote.name if self._remote else await self._probe_program()

    async def _probe_program(self) -> str:
        name = f"the upstream {self._name}"
        if not self._links:
            return f"{name} starts on first use"
        if not (link := self._links[-1]).is_open:
            raise Unavailable(f"{name} has exited; the next call starts it again")
        # A program that serves one request at a time could not answer during a call.
        if not link.users:
            try:
                await link.definitions()
            except Exception as error:  # noqa: BLE001 (the package's errors have no common base)
                raise Unavailable(f"{name} does not list its tools: {self._explain(error)}") from None
        return f"{name} is running"

    async def close(self) -> None:
        if self._remote:
            self._remote.close()
        links, self._links = self._links, []
        await asyncio.gather(*(link.close() for link in links))

    async def _look(self, credential_id: str | None) -> tuple[Link, dict[str, Definition]]:
        while True:
            link, is_new = await self._take(credential_id)
            try:
                return link, await link.definitions()
            except BaseException as error:
                link.users -= 1
                # The connection stays open while other calls use it: the program may only be busy.
                if not link.users:
                    link.broken.set()
                # A reused connection that broke is retried, because the server may have restarted.
                if (
                    is_new
                    or link.is_open
                    or isinstance(error, TimeoutError)
                    or not isinstance(error, Exception)
                ):
                    raise

    async def _take(self, credential_id: str | None) -> tuple[Link, bool]:
        shared = self._tls is None
        async with asyncio.timeout(START_SECONDS), self._starting if shared else nullcontext():
            await self._prune(credential_id)
            usable = (each for each in self._links if each.is_open and each.credential_id == credential_id)
            if link := next((each for each in usable if shared or not each.users), None):
                link.users += 1
                return link, False
            if shared and any(each.is_open for each in self._links):
                raise Unavailable("its new credential takes effect once its calls in progress have ended")
            self._links.append(link := await self._connect(credential_id))
            return link, True

    async def _prune(self, credential_id: str | None) -> None:
        idle = [each for each in self._links if not each.users]
        kept = [each for each in idle if each.is_open and each.credential_id == credential_id][:MAX_IDLE]
        if unwanted := [each for each in idle if each not in kept]:
            self._links = [each for each in self._links if each not in unwanted]
            await asyncio.gather(*(each.close() for each in unwanted))

    async def _connect(self, credential_id: str | None) -> Link:
        secret, broken = None, asyncio.Event()
        if self._settings.takes_credential:
            if credential_id is None:
                raise Unavailable("it has no credential; run `gec mcp credential`")
            secret = await asyncio.to_thread(self._unseal, credential_id)
        boxes = inbox, outbox = framing.Inbox(self._slots, self._workers), transports.Outbox()
        if self._tls:
            http = transports.HttpClient(self._settings, self._tls, secret, boxes, self._note_status)
            transport = transports.over_http(str(self._settings.url), http)
        else:
            transport = transports.over_socket(self._launcher.start(self._name, secret), *boxes, broken.set)
        try:
            client = await OpenContext.open(Client(transport, cache=None, validate_tool_results=False))
        except Exception:
            if inbox.close():
                raise Unavailable(framing.HANDSHAKE_TOO_LARGE) from None
            raise
        inbox.in_handshake = False
        session = Session(str(client.value.session.protocol_version), secret)
        return Link(client, credential_id, session, inbox, outbox, self._workers, self._pages, broken)

    def _note_status(self, status: int) -> None:
        self._status = status

    def _explain(self, error: BaseException) -> str:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        if isinstance(error, GecError):
            return str(error)
        if not isinstance(error, MCPError):
            return type(error).__name__
        if error.code == types.CONNECTION_CLOSED:
            return "it has closed the connection" + "; run its command by hand to see why" * (
                self._tls is None
            )
        if self._status >= 300:
            return f"it returned HTTP {self._status}; check its url and its credential"
        return f"it returned the JSON-RPC error {error.code}"
