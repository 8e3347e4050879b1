"""Serves the bridge over streamable HTTP on loopback, for MCP clients that cannot start a program."""

import asyncio
import hmac
import os
import re
import secrets
import socket
import stat
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from mcp import MCPError, types
from mcp.server.lowlevel import NotificationOptions, Server
from mcp.server.models import InitializationOptions
from mcp.server.streamable_http_manager import StreamableHTTPSessionManager
from mcp.server.subscriptions import InMemorySubscriptionBus, ListenHandler, ToolsListChanged
from mcp.server.transport_security import TransportSecuritySettings
from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse
from starlette.types import Receive, Scope, Send

from appliance.client.bridge import NAME, Bridge
from appliance.host import http
from appliance.wire import mcp_binding as binding
from appliance.wire import routes
from appliance.wire.address import Address, is_loopback
from attestation.encoding import durable, files
from attestation.errors import GecError, Malformed

T = TypeVar("T")

# This leaves room for a client that escapes more of the kernel's largest request than the bridge does.
MAX_REQUEST_BYTES = 4 << 20
MAX_SESSIONS = 1024
MIN_TOKEN_LENGTH = 32


def bind(text: str) -> socket.socket:
    """Listens on HOST:PORT, which must be a loopback address because the connection is not encrypted."""
    if not is_loopback((address := Address.parse(text)).host):
        raise Malformed(f"--listen takes a loopback address, such as 127.0.0.1:8765, and not {text!r}")
    # The name is not looked up, because a resolver could answer with another address.
    return http.bind(address._replace(host="127.0.0.1") if address.host == "localhost" else address)


def load_token(path: Path) -> str:
    """Returns the bearer token in a private file. If there is no such file, writes a new token to it."""
    with suppress(FileExistsError), durable.opened(path, "xb", 0o600) as new:
        new.write(f"{secrets.token_urlsafe(32)}\n".encode())
    token, found = files.read_text(path).strip(), path.stat()
    # Windows has neither of these attributes of a file.
    if os.name == "posix" and (found.st_uid != os.geteuid() or stat.S_IMODE(found.st_mode) & 0o077):
        raise Malformed(f"{path} must belong to you, and no one else may have access; use chmod 600")
    if not re.fullmatch(f"[A-Za-z0-9._~+/-]{{{MIN_TOKEN_LENGTH},}}=*", token):
        raise Malformed(
            f"{path} must contain only a token of at least {MIN_TOKEN_LENGTH} letters and digits; "
            "name a file that does not exist to get a new token"
        )
    return token


async def serve(bridge: Bridge, listener: socket.socket, token: str, on_ready: Callable[[str], None]) -> None:
    """
    Serves until a signal arrives, and then lets the calls in progress end. `on_ready` gets the URL.

    Those calls keep their receipts, but a client gets only the results that come before the HTTP server has
    stopped. The mcp package ends a session after 30 idle minutes.
    """
    stop, address = http.stop_on_signals(), Address(*listener.getsockname()[:2])
    # A web page can reach loopback through a name of its own (DNS rebinding). No page may use the bridge, so
    # no Origin is allowed. Any port is, because a client may come through a forwarded one.
    names = "localhost", "127.0.0.1", "[::1]", str(address).rpartition(":")[0]
    security = TransportSecuritySettings(allowed_hosts=[*names, *(f"{each}:*" for each in names)])
    threads = ThreadPoolExecutor(http.MAX_CONNECTIONS)
    sessions = StreamableHTTPSessionManager(
        BridgeServer(bridge, threads),
        security_settings=security,
        max_request_body_size=MAX_REQUEST_BYTES,
        max_sessions=MAX_SESSIONS,
    )

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        await (_refusal(scope, token) or sessions.handle_request)(scope, receive, send)

    try:
        async with sessions.run(), http.serving(app, listener, None):
            on_ready(f"http://{address}{routes.MCP}")
            await stop.wait()
            bridge.stop()
    finally:
        await asyncio.to_thread(threads.shutdown)


def _refusal(scope: Scope, token: str) -> PlainTextResponse | None:
    """Checks a request before any of its body is read."""
    scheme, _, given = Headers(scope=scope).get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not hmac.compare_digest(given.strip().encode(), token.encode()):
        advice = "Send the header `Authorization: Bearer TOKEN`, with the token from the bridge's token file."
        return PlainTextResponse(advice, 401, {"WWW-Authenticate": "Bearer"})
    if scope["path"].removesuffix("/") != routes.MCP:
        return PlainTextResponse(f"The bridge serves only {routes.MCP}.", 404)
    return None


class BridgeServer(Server[Any]):
    """The bridge as a server of the mcp package, which several clients may use at once."""

    def __init__(self, bridge: Bridge, threads: Executor | None = None) -> None:
        super().__init__(
            NAME,
            on_list_tools=self._list_tools,
            on_call_tool=self._call_tool,
            on_subscriptions_listen=self._listen,
            # The package would otherwise list the tools before each call, to check the call's headers.
            get_tool_input_schema=lambda _: None,
        )
        self._bridge, self._threads = bridge, threads
        self._changes = InMemorySubscriptionBus()
        self._subscriptions = ListenHandler(self._changes)
        # The sessions of clients from before 2026, which are told of changes without a subscription.
        self._sessions: dict[str | None, Any] = {}

    def create_initialization_options(self, *_: Any, **__: Any) -> InitializationOptions:
        return super().create_initialization_options(NotificationOptions(tools_changed=True))

    async def _list_tools(self, context: Any, _: object) -> types.ListToolsResult:
        if context.protocol_version < "2026":
            name = context.request.headers.get("Mcp-Session-Id") if context.request else None
            # The package does not report the end of a session, so only those that listed last are kept.
            self._sessions.pop(name, None)
            self._sessions[name] = context.session
            if len(self._sessions) > MAX_SESSIONS:
                del self._sessions[next(iter(self._sessions))]
            await self._watch()
        try:
            tools = await self._in_thread(self._bridge.list_tools, context.protocol_version)
        except GecError as error:
            raise MCPError(binding.ERROR_CODE, str(error)) from error
        return types.ListToolsResult(tools=[*map(types.Tool.model_validate, tools)])

    async def _listen(
        self, context: Any, params: types.SubscriptionsListenRequestParams
    ) -> types.SubscriptionsListenResult:
        await self._watch()
        return await self._subscriptions(context, params)

    async def _watch(self) -> None:
        async def announce() -> None:
            await self._changes.publish(ToolsListChanged())
            told = [each.send_tool_list_changed() for each in self._sessions.values()]
            await asyncio.gather(*told, return_exceptions=True)

        await self._in_thread(self._bridge.watch, _from_any_thread(announce))

    async def _call_tool(self, context: Any, params: types.CallToolRequestParams) -> types.CallToolResult:
        # The package sends a report only if the client has asked for progress.
        report, cancel = _from_any_thread(context.session.report_progress), threading.Event()
        call = params.name, params.arguments or {}, context.protocol_version, report, cancel
        try:
            return types.CallToolResult.model_validate(await self._in_thread(self._bridge.call_tool, *call))
        except asyncio.CancelledError:
            # The thread goes on either way, so the call's receipts are kept.
            if not self._bridge.is_stopping:
                cancel.set()
            raise

    async def _in_thread(self, work: Callable[..., T], *values: object) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, partial(work, *values))


def _from_any_thread(notify: Callable[..., Coroutine[Any, Any, None]]) -> Callable[..., None]:
    """Returns a function that runs `notify` on the current event loop and waits, which keeps the order."""
    loop = asyncio.get_running_loop()

    def run(*values: object) -> None:
        # The loop may have ended.
        with suppress(RuntimeError, CancelledError):
            asyncio.run_coroutine_threadsafe(notify(*values), loop).result()

    return run
