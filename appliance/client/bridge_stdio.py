"""
Serves the bridge on standard input and output.

Some clients start a new bridge for each call, and importing the mcp package would double the time for that.
This module therefore reads and writes the few JSON-RPC messages of a server that has only tools.
"""

import json
import logging
import os
import threading
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import msgspec
from msgspec import UNSET, Struct, UnsetType, field

from appliance.client.bridge import NAME, Bridge
from appliance.client.mcp_link import VERSION as STATELESS
from appliance.wire import mcp_binding as binding
from attestation.encoding.canonical import JsonObject
from attestation.errors import GecError

HANDSHAKE_VERSIONS = "2024-11-05", "2025-03-26", "2025-06-18", "2025-11-25"
PARSE_ERROR, INVALID_REQUEST, METHOD_NOT_FOUND, INVALID_PARAMS = -32700, -32600, -32601, -32602
INTERNAL_ERROR, UNSUPPORTED_VERSION = -32603, -32022
PREFIX = "io.modelcontextprotocol/"
SERVER, CAPABILITIES = {"name": NAME, "version": ""}, {"tools": {"listChanged": True}}
UNCACHED = {"ttlMs": 0, "cacheScope": "private"}

Id = int | str

logger = logging.getLogger(__name__)


class _Message(Struct, frozen=True):
    # A response has no method. The bridge sends no requests, so it ignores one.
    method: str | None = None
    id: Id | UnsetType = UNSET
    params: Any = None


class _Meta(Struct, frozen=True):
    version: str | None = field(default=None, name=f"{PREFIX}protocolVersion")
    progress_token: Id | None = field(default=None, name="progressToken")


class _Params(Struct, frozen=True, rename="camel"):
    """The parameters of all the methods that the bridge has."""

    meta: _Meta | None = field(default=None, name="_meta")
    protocol_version: str | None = None
    name: str | None = None
    arguments: dict[str, Any] | None = None
    notifications: dict[str, Any] = {}
    request_id: Id | None = None


class _Failure(Exception):
    def __init__(self, code: int, message: str, **more: object) -> None:
        self.fields = {"code": code, "message": message, **more}


class StdioServer:
    """Reads requests in order, and answers each one that needs the kernel in a thread of its own."""

    def __init__(self, bridge: Bridge, output: int) -> None:
        self._bridge, self._output, self._writing = bridge, output, threading.Lock()
        # The version that `initialize` agreed on. A client from 2026 on names its own in each request.
        self._agreed: str | None = None
        # The event that cancels each request in progress, and the open subscriptions, by the request's id.
        self._running: dict[Id, threading.Event] = {}
        self._subscriptions: set[Id] = set()
        self._threads: list[threading.Thread] = []

    def serve(self, lines: Iterable[bytes]) -> None:
        """Serves until the input ends. The calls in progress are not cancelled, and run to their end."""
        try:
            for line in filter(bytes.strip, lines):
                self._receive(line)
        finally:
            self._bridge.stop()
            for thread in self._threads:
                thread.join()

    def _receive(self, line: bytes) -> None:
        try:
            # Arguments with invalid text are refused later, in a response that has the request's id.
            message = msgspec.convert(json.loads(line.decode(errors="surrogateescape")), _Message)
        except msgspec.ValidationError as error:
            return self._fail(None, _Failure(INVALID_REQUEST, f"this is not a JSON-RPC request: {error}"))
        except (ValueError, RecursionError):
            return self._fail(None, _Failure(PARSE_ERROR, "the line is not JSON"))
        try:
            params = msgspec.convert(message.params or {}, _Params)
            if message.id is UNSET and message.method == "notifications/cancelled":
                if params.request_id is not None:
                    self._cancel(params.request_id)
            elif message.id is not UNSET and message.method is not None:
                self._dispatch(message.id, message.method, params)
        except (msgspec.ValidationError, UnicodeError) as error:
            self._fail(message.id, _Failure(INVALID_PARAMS, f"the parameters are invalid: {error}"))
        except _Failure as failure:
            self._fail(message.id, failure)
        return None

    def _cancel(self, request_id: Id) -> None:
        self._subscriptions.discard(request_id)
        if cancel := self._running.get(request_id):
            cancel.set()

    def _dispatch(self, request_id: Id, method: str, params: _Params) -> None:
        if method == "initialize":
            wanted = params.protocol_version
            self._agreed = wanted if wanted in HANDSHAKE_VERSIONS else HANDSHAKE_VERSIONS[-1]
            result = {"protocolVersion": self._agreed, "capabilities": CAPABILITIES, "serverInfo": SERVER}
            self._send(id=request_id, result=result)
        elif method == "ping":
            self._send(id=request_id, result={})
        elif method in ("server/discover", "subscriptions/listen", "tools/list", "tools/call"):
            version = self._version_of(params, needs_stateless=not method.startswith("tools/"))
            if method == "subscriptions/listen":
                self._listen(request_id, params)
                return
            self._running[request_id] = cancel = threading.Event()
            work = request_id, method, params, version, cancel
            thread = threading.Thread(target=self._answer, args=work, daemon=True)
            thread.start()
            self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]
        else:
            raise _Failure(METHOD_NOT_FOUND, "Method not found", data=method)

    def _version_of(self, params: _Params, *, needs_stateless: bool) -> str:
        named = params.meta.version if params.meta else None
        if self._agreed and named != STATELESS and not needs_stateless:
            return self._agreed
        if named is None:
            raise _Failure(INVALID_PARAMS, f"the request needs `initialize` or {PREFIX}protocolVersion")
        if named != STATELESS:
            data = {"supported": [STATELESS], "requested": named}
            raise _Failure(UNSUPPORTED_VERSION, "Unsupported protocol version", data=data)
        return named

    def _listen(self, request_id: Id, params: _Params) -> None:
        """Opens a subscription, which gets no response. Later requests wait, so they miss no change."""
        wanted = {"toolsListChanged": True} if params.notifications.get("toolsListChanged") else {}
        if wanted:
            self._bridge.watch(self._announce)
        fields = {"notifications": wanted, "_meta": {f"{PREFIX}subscriptionId": request_id}}
        self._send(method="notifications/subscriptions/acknowledged", params=fields)
        if wanted:
            self._subscriptions.add(request_id)

    def _announce(self) -> None:
        method = "notifications/tools/list_changed"
        if self._agreed:
            self._send(method=method)
        for each in list(self._subscriptions):
            self._send(method=method, params={"_meta": {f"{PREFIX}subscriptionId": each}})

    def _answer(
        self, request_id: Id, method: str, params: _Params, version: str, cancel: threading.Event
    ) -> None:
        try:
            result = self._result(method, params, version, cancel)
            if version == STATELESS:
                meta = result.get("_meta", {}) | {f"{PREFIX}serverInfo": SERVER}
                result |= {"resultType": "complete", "_meta": meta}
            reply = {"result": result}
        except _Failure as failure:
            reply = {"error": failure.fields}
        except GecError as error:
            reply = {"error": _Failure(binding.ERROR_CODE, str(error)).fields}
        except Exception:
            logger.exception("%s failed", method)
            reason = "the bridge failed; see its standard error"
            if method == "tools/call":
                reason = (
                    f"{binding.MAY_HAVE_RUN_NOTE}{reason}. Find out whether it ran before you call it again."
                )
            reply = {"error": _Failure(INTERNAL_ERROR, reason).fields}
        self._running.pop(request_id, None)
        if not cancel.is_set():
            self._send(id=request_id, **reply)

    def _result(self, method: str, params: _Params, version: str, cancel: threading.Event) -> JsonObject:
        if method == "server/discover":
            return {"supportedVersions": [STATELESS], "capabilities": CAPABILITIES, **UNCACHED}
        if method == "tools/list":
            if version != STATELESS:
                self._bridge.watch(self._announce)
            return {"tools": self._bridge.list_tools(version), **(UNCACHED if version == STATELESS else {})}
        if params.name is None:
            raise _Failure(INVALID_PARAMS, "the call names no tool")
        token = params.meta.progress_token if params.meta else None

        def report(progress: float, total: float | None, message: str | None) -> None:
            fields = {"progressToken": token, "progress": progress, "total": total, "message": message}
            if not cancel.is_set():
                given = {name: each for name, each in fields.items() if each is not None}
                self._send(method="notifications/progress", params=given)

        on_progress = None if token is None else report
        return self._bridge.call_tool(params.name, params.arguments or {}, version, on_progress, cancel)

    def _fail(self, request_id: Id | UnsetType | None, failure: _Failure) -> None:
        if request_id is not UNSET:
            self._send(id=request_id, error=failure.fields)

    def _send(self, **fields: object) -> None:
        rest = memoryview(json.dumps({"jsonrpc": "2.0", **fields}, separators=(",", ":")).encode() + b"\n")
        # The client may have exited, and its calls must still end and keep their receipts.
        with self._writing, suppress(OSError):
            while rest:
                rest = rest[os.write(self._output, rest) :]
