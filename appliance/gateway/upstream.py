"""
The client for one upstream MCP server.

The text of an upstream's failure is never logged, because it may contain a credential or a tool's result.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from contextlib import asynccontextmanager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial

from appliance.gateway import handshake, transports
from appliance.gateway.changes import ChangeCounter
from appliance.gateway.channel import Channel, Rejected
from appliance.gateway.handshake import START_SECONDS
from appliance.gateway.link import Link, Pages, RecentListing
from appliance.gateway.messages import framing
from appliance.gateway.messages.definitions import Definition, Listing
from appliance.gateway.oauth import Token, Tokens
from appliance.gateway.programs import Launcher
from appliance.gateway.regulated import Regulated
from appliance.gateway.settings import UpstreamSettings
from appliance.gateway.streams import ErrorOutput
from appliance.gateway.workers import Workers
from appliance.host.remote import Remote
from appliance.host.tls import client_context
from attestation.errors import GecError, Unavailable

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


class Unusable(Unavailable):
    """An upstream cannot be used. `detail` is its error text for the operator, with no credential."""

    detail = ""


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
        self._pages: Pages = {}
        self._listing = Listing()
        self._links: list[Link] = []
        self._starting = asyncio.Lock()
        self._last_error: str | None = None
        self._failed_at = 0.0
        self._remote = (
            Remote(f"the upstream {name}", settings.url, settings.ca_file) if settings.url else None
        )
        self._tokens = Tokens(settings.oauth, str(settings.url), unseal) if settings.oauth else None
        self.regulated = Regulated(settings) if settings.acd_required else None
        self.changes = ChangeCounter()
        # The version that the last connection to a server agreed on. Any failure to list the tools clears it.
        self._version: str | None = None
        # The tools of a list that ends in a failing page. A call to one of them does not ask for that page.
        self._before_fault: Collection[str] = ()
        # The standard error of the program's latest run, and of the last run that failed.
        self._errors: ErrorOutput | None = None
        self._failed_run: ErrorOutput | None = None

    @property
    def is_connected(self) -> bool:
        return any(each.is_open for each in self._links)

    @asynccontextmanager
    async def borrow(
        self, credential_id: str | None, tool: str | None = None
    ) -> AsyncIterator[tuple[Link, Listing]]:
        """
        Yields a connection and the upstream's current tool definitions, or at least that of `tool`.

        Raises `Unusable` with a message that is meant for the operator.
        """
        until_tool = tool if tool in self._before_fault else None
        try:
            if self.regulated:
                await self.regulated.discover()
            link, listing = await self._list_with_valid_token(credential_id, until_tool)
        except Exception as error:  # noqa: BLE001 (the package's errors have no common base)
            raise self._unusable(error) from None
        self._last_error = None
        if until_tool not in listing:
            self._before_fault = () if listing.is_complete else set(listing)
            self.changes.compare(listing)
        try:
            yield link, listing
        finally:
            link.users -= 1

    @contextmanager
    def borrow_checked(
        self, credential_id: str | None, tool: str, pin: str
    ) -> Iterator[tuple[Link, Definition] | None]:
        """
        Yields a free connection on which the tool had its pinned definition a moment ago, or None.

        It sends nothing to the upstream.
        """
        token = self._tokens.cached(credential_id) if self._tokens else None
        # A regulated upstream's requirements are discovered before each call.
        for link in () if self.regulated else self._links:
            if (
                (link.is_shared or not link.users)
                and (link.is_open and link.credential_id == credential_id and link.token is token)
                and (recent := link.recent)
                and (time.monotonic() < recent.until and recent.changes == self.changes.count)
                and (found := recent.listing.get(tool))
                and found.hash_for(pin) == pin
            ):
                link.users += 1
                try:
                    yield link, found
                finally:
                    link.users -= 1
                return
        yield None

    async def definitions(self, credential_id: str | None) -> Listing:
        """Lists the tools, or raises `Unavailable` with the upstream's own error. Do not log that."""
        try:
            async with self.borrow(credential_id) as (_, found):
                return found
        except Unusable as error:
            raise Unavailable(str(error) + (error.detail and f": {error.detail}")) from None

    async def error_output(self) -> str:
        """Returns the end of the standard error of the program's last run that failed, for the operator."""
        return await self._failed_run.text() if self._failed_run else ""

    async def watch(self) -> None:
        """Has a connected upstream announce its changes. This opens no connection and starts no program."""
        # Over HTTP, a failure to subscribe would also end a call on the same connection.
        if link := next((k for k in self._links if k.is_open and (k.is_shared or not k.users)), None):
            await self.changes.subscribe(link)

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
            # This listing may differ from the last one, or fail.
            link.recent = None
            try:
                await link.definitions(next(iter(self._before_fault), None))
            except Exception as error:  # noqa: BLE001 (the package's errors have no common base)
                raise Unavailable(f"{name} does not list its tools: {self._explain(error)}") from None
        return f"{name} is running"

    async def close(self) -> None:
        if self._remote:
            self._remote.close()
        if self._tokens:
            self._tokens.close()
        if self.regulated:
            self.regulated.close()
        self.changes.close()
        links, self._links = self._links, []
        await asyncio.gather(*(link.channel.close() for link in links))
        if self._errors:
            await self._errors.close()

    async def _list_with_valid_token(
        self, credential_id: str | None, until_tool: str | None
    ) -> tuple[Link, Listing]:
        """Lists the tools again if the upstream refuses a cached token. This precedes any call."""
        cached = self._tokens and self._tokens.cached(credential_id)
        try:
            return await self._list_tools(credential_id, until_tool)
        except Rejected as error:
            if not cached or error.status != 401:
                raise
        return await self._list_tools(credential_id, until_tool)

    async def _list_tools(self, credential_id: str | None, until_tool: str | None) -> tuple[Link, Listing]:
        is_retry = False
        while True:
            was_known = self._version is not None and not is_retry
            link, is_new = await self._acquire_link(credential_id)
            until, changes = time.monotonic() + self._settings.recheck_seconds, self.changes.count
            try:
                listing = await link.definitions(until_tool)
            except BaseException as error:
                link.recent = None
                link.users, self._version, is_retry = link.users - 1, None, is_new
                # The connection stays open while other calls use it: the program may only be busy.
                if not link.users:
                    link.channel.broken.set()
                    self._failed_run = self._errors
                # A server may have restarted, so a broken connection or a remembered version gets a retry.
                if (
                    (is_new and not was_known)
                    or link.is_open
                    or isinstance(error, TimeoutError)
                    or not isinstance(error, Exception)
                ):
                    raise
            else:
                self._remember(link, RecentListing(listing, until, changes))
                return link, listing

    def _remember(self, link: Link, recent: RecentListing) -> None:
        """Keeps one copy of the definitions for all connections, and forgets any listing that differs."""
        if recent.listing != self._listing:
            self._listing = recent.listing
            for other in self._links:
                other.recent = None
        link.recent = replace(recent, listing=self._listing)

    async def _acquire_link(self, credential_id: str | None) -> tuple[Link, bool]:
        shared = self._tls is None
        async with asyncio.timeout(START_SECONDS), self._starting if shared else nullcontext():
            token = await self._tokens.get(credential_id) if self._tokens and credential_id else None

            def is_usable(link: Link) -> bool:
                return link.is_open and link.credential_id == credential_id and link.token is token

            await self._prune(is_usable)
            usable = filter(is_usable, self._links)
            if link := next((each for each in usable if shared or not each.users), None):
                link.users += 1
                return link, False
            if shared and self.is_connected:
                raise Unavailable("its new credential takes effect once its calls in progress have ended")
            link = await self._connect(credential_id, token)
            self._links.append(link)
            return link, True

    async def _prune(self, is_usable: Callable[[Link], bool]) -> None:
        if self._links and not self._links[-1].is_open:
            self._failed_run = self._errors
        idle = [each for each in self._links if not each.users]
        kept = [each for each in idle if is_usable(each)][:MAX_IDLE]
        if unwanted := [each for each in idle if each not in kept]:
            self._links = [each for each in self._links if each not in unwanted]
            await asyncio.gather(*(each.channel.close() for each in unwanted))

    async def _connect(self, credential_id: str | None, token: Token | None) -> Link:
        secret = None
        if self._settings.takes_credential and not token:
            if credential_id is None:
                raise Unavailable("it has no credential; run `gec mcp credential`")
            secret = await asyncio.to_thread(self._unseal, credential_id)
        runs: list[ErrorOutput] = []
        try:
            channel, session = await handshake.connect(
                partial(self._open, secret, token, runs),
                token.secrets if token else secret,
                named=self._settings.protocol_version,
                known=self._version,
                is_program=self._tls is None,
            )
        except BaseException:
            # The first run's output is the useful one, because a later run only tried the stateless version.
            self._failed_run = runs[0] if runs else None
            raise
        self._version = session.version if self._tls else None
        return Link(channel, credential_id, session, self._pages, is_shared=self._tls is None, token=token)

    async def _open(self, secret: str | None, token: Token | None, runs: list[ErrorOutput]) -> Channel:
        boxes, broken = (framing.Inbox(self._slots, self._workers), transports.Outbox()), asyncio.Event()
        if self._tls:
            http = transports.HttpClient(self._settings, self._tls, token or secret, boxes)
            transport = transports.over_http(str(self._settings.url), http)
        else:
            if self._errors:
                self._errors.retire()
            pipes = self._launcher.start(self._name, secret)
            self._errors = ErrorOutput(pipes.stderr, secret)
            runs.append(self._errors)
            transport = transports.over_pipes(pipes, *boxes, broken.set)
        return await Channel.open(transport, boxes, self._workers, broken, self.changes.announce)

    def _unusable(self, error: Exception) -> Unusable:
        failure = Unusable(message := f"cannot use the upstream {self._name}: {self._explain(error)}")
        if isinstance(error, Rejected) and error.status < 300:
            failure.detail = error.error.text
        if message != self._last_error:
            logger.error("%s%s", message, "" if self._tls else "; `gec mcp tools` shows its standard error")
        self._last_error, self._failed_at = message, time.monotonic()
        return failure

    def _explain(self, error: BaseException) -> str:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        if isinstance(error, Rejected) and error.status >= 300:
            return f"{error}; check its url and its credential"
        if isinstance(error, TimeoutError):
            return "it did not respond in time"
        return str(error) if isinstance(error, GecError) else type(error).__name__
