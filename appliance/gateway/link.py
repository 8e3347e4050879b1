"""One connection to an upstream, on which the gateway lists tools and calls them."""

import asyncio
import time
from collections.abc import Coroutine
from dataclasses import dataclass
from typing import Any, TypeVar

from mcp import Client, MCPError, types

from appliance.gateway import responses
from appliance.gateway.arguments import Arguments
from appliance.gateway.framing import Inbox
from appliance.gateway.responses import Definition, Output, Page, Session
from appliance.gateway.transports import Outbox, Outgoing
from appliance.gateway.workers import Workers
from appliance.host.tasks import OpenContext, ignore_failure
from attestation.errors import GecError, Overloaded, Unavailable

T = TypeVar("T")

LIST_SECONDS = 20
MAX_PAGES, MAX_LIST_BYTES = 100, 16 << 20
# How far a deadline is extended while the gateway itself holds back a large response.
MAX_DELAY_SECONDS, DELAY_STEP_SECONDS = 30, 1
# This is how long the mcp package may take to tell the upstream that a request is abandoned.
CANCEL_SECONDS = 3
CLOSED = "the connection to it has closed"


@dataclass(frozen=True)
class Failure:
    """The reason why a call has no result. It contains no text from the upstream."""

    reason: str
    may_have_run: bool


@dataclass(eq=False)
class Link:
    """A connection to an upstream. A call uses the connection on which its tool's definition was read."""

    client: OpenContext[Client]
    credential_id: str | None
    session: Session
    inbox: Inbox
    outbox: Outbox
    workers: Workers
    # The large pages of the upstream's last listing, which all of its connections share. Each call lists the
    # tools, and a page with the same bytes need not be read again.
    pages: dict[tuple[Session, bytes], Page]
    # This is set when the connection becomes unusable.
    broken: asyncio.Event
    users: int = 1

    @property
    def is_open(self) -> bool:
        return self.client.is_open and not self.broken.is_set()

    async def close(self) -> None:
        await self.client.close()
        self.inbox.close()

    async def definitions(self) -> dict[str, Definition]:
        found, seen = dict[str, Definition](), dict[tuple[Session, bytes], Page]()
        cursor, size, deadline = None, 0, time.monotonic() + LIST_SECONDS
        for _ in range(MAX_PAGES):
            page = await self._page(cursor, deadline, seen)
            for each in page.definitions:
                if each.name in found:
                    raise Unavailable("it lists a tool twice")
                found[each.name], size = each, size + len(each.json)
            if len(found) > responses.MAX_TOOLS:
                raise Unavailable(responses.TOO_MANY_TOOLS)
            if size > MAX_LIST_BYTES:
                raise Overloaded(f"its list of tools is larger than the limit of {MAX_LIST_BYTES >> 20} MiB")
            if (cursor := page.next_cursor) is None:
                self.pages.clear()
                self.pages.update(seen)
                return found
        raise Unavailable("its list of tools has too many pages")

    async def call(
        self, tool: Definition, arguments: Arguments, seconds: float, agent_version: str
    ) -> Output | Failure:
        """Sends the call at most once."""
        call = Outgoing(arguments.json, {})
        try:
            if not self.is_open:
                raise Unavailable(CLOSED)
            # This must not wait for a worker, because the kernel has made its last check of the call.
            call.headers = responses.argument_headers(arguments.json, tool.headers)
            return await self._call(tool.name, call, time.monotonic() + seconds, agent_version)
        except GecError as error:
            reason = str(error)
        except TimeoutError:
            reason = f"it did not respond within {seconds} s"
        except Exception:  # noqa: BLE001 (the package's errors have no common base)
            reason = responses.INVALID if self.is_open else CLOSED
        return Failure(reason, call.may_have_arrived)

    async def _call(self, name: str, call: Outgoing, deadline: float, agent_version: str) -> Output:
        try:
            with self.outbox.offering(call) as ticket:
                # This uses the session's method, because the client's method retries after some responses.
                result = await self._until(deadline, self.client.value.session.call_tool(name, ticket))
        except MCPError as error:
            with self.inbox.claim(error.data) as message:
                if message:
                    read = responses.read_output
                    return await self.workers.read(read, message.body, self.session, agent_version)
            if error.code == types.CONNECTION_CLOSED:
                raise Unavailable(CLOSED) from None
            return responses.output_of_error(error.error, self.session, agent_version)
        return responses.output_of(result, self.session, agent_version)

    async def _page(
        self, cursor: str | None, deadline: float, seen: dict[tuple[Session, bytes], Page]
    ) -> Page:
        try:
            result = await self._until(deadline, self.client.value.list_tools(cursor=cursor))
        except MCPError as error:
            with self.inbox.claim(error.data) as message:
                if message is None:
                    raise
                key = self.session, await asyncio.to_thread(message.fingerprint)
                read = responses.read_page
                seen[key] = self.pages.get(key) or await self.workers.read(read, message.body, self.session)
                return seen[key]
        return responses.page_of(result, self.session)

    async def _until(self, deadline: float, request: Coroutine[Any, Any, T]) -> T:
        """Awaits a response. It is not late if it may be one that the gateway is holding back."""
        task, last = asyncio.create_task(request), deadline + MAX_DELAY_SECONDS
        task.add_done_callback(ignore_failure)
        try:
            await asyncio.wait([task], timeout=max(0, deadline - time.monotonic()))
            while not task.done() and self.inbox.is_delaying and time.monotonic() < last:
                await asyncio.wait([task], timeout=DELAY_STEP_SECONDS)
            if task.done():
                return task.result()
        finally:
            task.cancel()
        await asyncio.wait([task], timeout=CANCEL_SECONDS)
        raise TimeoutError
