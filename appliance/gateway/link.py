"""One connection to an upstream, on which the gateway lists tools and calls them."""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from mcp import types

from appliance.gateway.channel import CLOSED, Cancelled, Channel, Rejected
from appliance.gateway.handshake import WITH_HANDSHAKE
from appliance.gateway.messages import definitions, responses, results
from appliance.gateway.messages.arguments import Arguments
from appliance.gateway.messages.definitions import Definition, Listing, Page
from appliance.gateway.messages.responses import Session
from appliance.gateway.messages.results import Output
from appliance.gateway.oauth import Token
from appliance.gateway.regulated import Presentation
from appliance.gateway.transports import Outgoing
from appliance.gateway.workers import is_large
from appliance.wire.mcp_binding import Progress
from attestation.errors import GecError, Unavailable
from attestation.rules.deny_codes import DenyCode

# The time for a whole listing, and for the pages after the first. With the second, a page that never comes
# does not make an agent's listing give up on the earlier ones.
LIST_SECONDS, LATER_PAGES_SECONDS = 20, 10
MAX_PAGES = 100
MAX_PROGRESS_CHARACTERS = 1024
# JSON-RPC and MCP define these errors as refusals of a request that was not processed. Three others are left
# out, because a server can also send them after a tool has started: INVALID_PARAMS for an invalid result,
# and INVALID_REQUEST or METHOD_NOT_FOUND when the tool's own request to the client fails.
REFUSALS = (
    types.PARSE_ERROR,
    types.HEADER_MISMATCH,
    types.MISSING_REQUIRED_CLIENT_CAPABILITY,
    types.UNSUPPORTED_PROTOCOL_VERSION,
    types.URL_ELICITATION_REQUIRED,
)

Pages = dict[tuple[Session, bytes], Page]


@dataclass(frozen=True)
class Failure:
    """The reason why a call has no result."""

    reason: str
    # The code with which the call is recorded as not executed, or None if the tool may have run.
    deny_code: DenyCode | None
    # The text of the upstream's error, without the credential. It is for the agent, and is never logged.
    text: str = ""


@dataclass(frozen=True)
class Follower:
    """How an agent follows its call while that runs."""

    cancelled: asyncio.Event = field(default_factory=asyncio.Event)
    on_progress: Callable[[Progress], None] | None = None


@dataclass(frozen=True)
class RecentListing:
    """A connection's last listing, on which calls may rely for a short time."""

    listing: Listing
    # The end of that time, on the monotonic clock.
    until: float
    # The number of the upstream's changes when the listing was requested.
    changes: int


@dataclass(eq=False)
class Link:
    """A connection to an upstream. A call uses the connection on which its tool's definition was read."""

    channel: Channel
    credential_id: str | None
    session: Session
    # The pages of the upstream's last listing, which all of its connections share. A page with the same
    # bytes need not be read again.
    pages: Pages
    # Whether several calls use this connection at once.
    is_shared: bool
    users: int = 1
    # The access token that this connection sends, if the upstream uses OAuth.
    token: Token | None = None
    recent: RecentListing | None = None

    def __post_init__(self) -> None:
        if self.session.version < WITH_HANDSHAKE:
            # A cancellation ends a program on an early Python SDK, and with it the calls of other agents.
            self.channel.outbox.delays_cancellations = lambda: self.users > 0

    @property
    def is_open(self) -> bool:
        return self.channel.is_open

    async def definitions(self, until_tool: str | None = None) -> Listing:
        """
        Lists the tools, or only the pages up to the one with the tool `until_tool`.

        Raises `GecError` or `TimeoutError` if the first page fails. A later failure only ends the list.
        """
        found, seen, cursors = Listing(), Pages(), set[object]()
        deadline = time.monotonic() + LIST_SECONDS
        found.add(page := await self._page(None, deadline, seen))
        deadline = min(deadline, time.monotonic() + LATER_PAGES_SECONDS)
        while found.is_complete and (cursor := page.next_cursor) is not None:
            if until_tool in found:
                return found
            rest = f"the pages from number {len(cursors) + 2} on"
            try:
                if cursor in cursors or len(cursors) + 1 == MAX_PAGES:
                    raise Unavailable(f"it repeats a cursor, or has more than {MAX_PAGES} pages")
                cursors.add(cursor)
                found.add(page := await self._page(cursor, deadline, seen))
            except (GecError, TimeoutError) as error:
                # Some servers end their list with an empty cursor, although MCP takes that for another page.
                if cursor != "":
                    found.cut_short(rest, str(error) or "it did not respond in time")
                break
        self.pages.clear()
        self.pages.update(seen)
        return found

    async def call(
        self,
        tool: Definition,
        arguments: Arguments,
        seconds: float,
        agent_version: str,
        follower: Follower | None = None,
        presentation: Presentation | None = None,
    ) -> Output | Failure:
        """Sends the call at most once."""
        call, unsent = Outgoing(arguments.json, {}, presentation), DenyCode.APS_UPSTREAM_UNAVAILABLE
        try:
            if not self.is_open:
                raise Unavailable(CLOSED)
            # This must not wait for a worker, because the kernel has made its last check of the call.
            call.headers = definitions.argument_headers(arguments.json, tool.headers)
            deadline = time.monotonic() + seconds
            return await self._call(tool.name, call, deadline, agent_version, follower or Follower())
        except Rejected as rejected:
            # The tool, the session or the token may be gone, which the next call then finds out in time.
            self.recent = None
            return _outcome_of(rejected, call)
        except Cancelled as error:
            reason, unsent = str(error), DenyCode.APS_CALL_CANCELLED
        except GecError as error:
            reason = str(error)
        except TimeoutError:
            reason = f"it did not respond within {seconds} s"
        except Exception:  # noqa: BLE001 (the package's errors have no common base)
            reason = responses.INVALID if self.is_open else CLOSED
        self.recent = None
        if not self.is_shared:
            # A server need not end the HTTP response of an abandoned request, so its connection is closed.
            self.channel.broken.set()
        if call.refused_with:
            return Failure(f"it returned HTTP {call.refused_with}", DenyCode.APS_UPSTREAM_REFUSED)
        return Failure(reason, None if call.may_have_arrived else unsent)

    async def _call(
        self, name: str, call: Outgoing, deadline: float, agent_version: str, follower: Follower
    ) -> Output:
        session = self.session
        if call.presentation:
            # An error page may echo the request's headers.
            session = session.hiding(*call.presentation.headers.values())

        async def report(progress: float, total: float | None, message: str | None) -> None:
            if follower.on_progress and math.isfinite(progress + (total or 0)):
                text = message and responses.shortened(message, session, MAX_PROGRESS_CHARACTERS)
                follower.on_progress(Progress(progress, total, text))

        if follower.cancelled.is_set():
            raise Cancelled("the agent cancelled the call")
        with self.channel.outbox.offering(call) as ticket:
            params, on_progress = (
                {"name": name, "arguments": ticket},
                report if follower.on_progress else None,
            )
            async with self.channel.response(
                "tools/call", params, deadline, follower.cancelled, on_progress
            ) as message:
                return await self.channel.read(results.read_output, message, session, agent_version)

    async def _page(self, cursor: object, deadline: float, seen: Pages) -> Page:
        params = {} if cursor is None else {"cursor": cursor}
        async with self.channel.response("tools/list", params, deadline) as message:
            hashed = asyncio.to_thread(message.fingerprint) if is_large(message.body) else None
            key = self.session, await hashed if hashed else message.fingerprint()
            seen[key] = self.pages.get(key) or await self.channel.read(
                definitions.read_page, message, self.session
            )
            return seen[key]


def _outcome_of(rejected: Rejected, call: Outgoing) -> Output | Failure:
    error = rejected.error
    # A sign-in link in the data would let the agent connect its own account to the gateway's credential.
    text = error.message if error.code == types.URL_ELICITATION_REQUIRED else error.text
    # A status from 500 on says that the server failed, whatever the code in its body.
    code = error.code if rejected.status < 500 else None
    if call.refused_with or code in REFUSALS:
        return Failure(str(rejected), DenyCode.APS_UPSTREAM_REFUSED, text)
    if code in (types.INVALID_PARAMS, types.METHOD_NOT_FOUND):
        return Output.of_error(text)
    return Failure(str(rejected), None, text)
