"""
The transports that connect the mcp package to an upstream.

The package handles only small messages: `framing` holds back large responses, and a call's arguments are
added to its request here.
"""

import asyncio
import secrets
import socket
import ssl
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator
from contextlib import aclosing, asynccontextmanager, closing, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import anyio
import httpx2
from mcp import types
from mcp.client.streamable_http import streamable_http_client
from mcp.shared.message import SessionMessage
from msgspec import Raw, json

from appliance.gateway import framing
from appliance.gateway.framing import Inbox
from appliance.gateway.settings import UpstreamSettings
from attestation.encoding.canonical import JsonObject
from attestation.errors import Unavailable

CONNECT_SECONDS = 10
CHUNK_BYTES = 64 << 10


@dataclass(eq=False)
class Outgoing:
    """A tool call's encoded arguments and their HTTP headers."""

    arguments: bytes
    headers: dict[str, str]
    ticket: str = field(default_factory=lambda: secrets.token_hex(16))
    # While this is false, the upstream has certainly not received the call.
    may_have_arrived: bool = False


class Outbox:
    """The calls that may be sent on one connection. The mcp package gets a ticket as a call's arguments."""

    def __init__(self) -> None:
        self._calls: dict[str, Outgoing] = {}

    @contextmanager
    def offering(self, call: Outgoing) -> Iterator[JsonObject]:
        """Yields the arguments for the mcp package. After the block, the call can no longer be sent."""
        self._calls[call.ticket] = call
        try:
            yield {"ticket": call.ticket}
        finally:
            self._calls.pop(call.ticket, None)

    def encode(self, message: JsonObject) -> tuple[bytes, Outgoing | None]:
        """Encodes a message that is about to be sent. Raises `Unavailable` for a call that has ended."""
        if message.get("method") != "tools/call":
            return json.encode(message), None
        if (call := self._calls.pop(message["params"]["arguments"]["ticket"], None)) is None:
            raise Unavailable("the call ended before it was sent")
        call.may_have_arrived = True
        return json.encode(message | {"params": message["params"] | {"arguments": Raw(call.arguments)}}), call


@asynccontextmanager
async def over_socket(
    connection: socket.socket, inbox: Inbox, outbox: Outbox, on_end: Callable[[], None]
) -> AsyncIterator[Any]:
    """
    Provides MCP's stdio framing over a socket.

    The mcp package's own stdio transport would start the program itself, as the kernel's user.
    """
    reader, writer = await asyncio.open_unix_connection(sock=connection)
    received, incoming = anyio.create_memory_object_stream[SessionMessage](0)
    outgoing, to_send = anyio.create_memory_object_stream[SessionMessage](0)

    async def chunks() -> AsyncIterator[bytes]:
        while chunk := await reader.read(CHUNK_BYTES):
            yield chunk
        # This ends a last message that has no line feed.
        yield b"\n"

    async def read() -> None:
        with received, suppress(OSError, anyio.BrokenResourceError):
            async with aclosing(framing.read_lines(chunks(), inbox)) as lines:
                async for line in lines:
                    # A malformed line is dropped, so that other calls can continue.
                    with suppress(ValueError):
                        await received.send(SessionMessage(types.jsonrpc_message_adapter.validate_json(line)))
        on_end()

    async def write() -> None:
        with to_send, suppress(OSError):
            async for each in to_send:
                with suppress(Unavailable):
                    message = each.message.model_dump(mode="json", by_alias=True, exclude_unset=True)
                    writer.write(outbox.encode(message)[0] + b"\n")
                    await writer.drain()

    with closing(writer), incoming, outgoing:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(read)
            tasks.start_soon(write)
            yield incoming, outgoing
            tasks.cancel_scope.cancel()


@asynccontextmanager
async def over_http(url: str, http: "HttpClient") -> AsyncIterator[Any]:
    async with http, streamable_http_client(url, http_client=http) as streams:
        yield streams


class HttpClient(httpx2.AsyncClient):
    """The client for MCP over HTTP. Only same-origin redirects are followed, and proxies are ignored."""

    def __init__(
        self,
        settings: UpstreamSettings,
        tls: ssl.SSLContext,
        credential: str | None,
        boxes: tuple[Inbox, Outbox],
        on_status: Callable[[int], None],
    ) -> None:
        headers = {"Accept-Encoding": "identity"}
        if settings.credential_header and credential:
            headers[settings.credential_header] = credential
        timeout = httpx2.Timeout(None, connect=CONNECT_SECONDS)
        super().__init__(headers=headers, verify=tls, trust_env=False, timeout=timeout)
        (self._inbox, self._outbox), self._on_status = boxes, on_status
        self._unsent: dict[httpx2.Request, Outgoing] = {}

    def build_request(self, method: str, url: httpx2.URL | str, **options: Any) -> httpx2.Request:
        call = None
        if (message := options.pop("json", None)) is not None:
            options["content"], call = self._outbox.encode(message)
        request = super().build_request(method, url, **options)
        if call:
            request.headers.update(call.headers)
            self._unsent[request] = call
        return request

    async def send(self, request: httpx2.Request, **options: Any) -> httpx2.Response:
        # A redirected call is a new request, so a failure to connect for it proves nothing.
        call = self._unsent.pop(request, None)
        try:
            response = await super().send(request, **options)
        except (httpx2.ConnectError, httpx2.ConnectTimeout):
            if call:
                call.may_have_arrived = False
            raise
        if request.method == "POST":
            self._on_status(response.status_code)
        if response.headers.get("Content-Encoding", "identity") != "identity":
            await response.aclose()
            raise Unavailable("the response is compressed, which the gateway does not accept")
        is_stream = response.headers.get("Content-Type", "").lower().startswith("text/event-stream")
        read, stream = framing.read_events if is_stream else framing.read_body, response.stream
        if isinstance(stream, httpx2.AsyncByteStream):
            response.stream = _Framed(stream, read(stream, self._inbox))
        return response


class _Framed(httpx2.AsyncByteStream):
    def __init__(self, stream: httpx2.AsyncByteStream, framed: AsyncGenerator[bytes, None]) -> None:
        self._stream, self._framed = stream, framed

    def __aiter__(self) -> AsyncIterator[bytes]:
        return self._framed

    async def aclose(self) -> None:
        try:
            await self._framed.aclose()
        finally:
            await self._stream.aclose()
