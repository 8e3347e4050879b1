"""Sends MCP requests to an attested kernel, and attests the kernel again after it restarts."""

import json
import re
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from appliance.client.connection import RECONNECT_SECONDS
from appliance.client.site import NoEffect, Site
from appliance.wire import mcp_binding as binding
from appliance.wire import routes, timeouts
from attestation.appraisal.kernel import AttestedKernel
from attestation.encoding.canonical import JsonObject
from attestation.errors import FailedPrecondition, GecError, Malformed, Unavailable, VerificationError

# Requests in this MCP version are stateless, so the base installation can send them without the mcp package.
VERSION = "2026-07-28"
ENVELOPE = {
    "io.modelcontextprotocol/protocolVersion": VERSION,
    "io.modelcontextprotocol/clientCapabilities": {},
}
# This allows for an upstream's largest response after JSON escaping.
MAX_REPLY_BYTES = 64 << 20
# These JSON-RPC error codes mean that the request did not reach a handler.
INVALID_REQUEST_CODES = (-32700, -32600, -32602)
# The kernel's HTTP server gives this answer without reading the request.
TOO_MANY_CONNECTIONS = 503, b"Service Unavailable"
KEEP_ALIVE_SECONDS, MAX_NOTIFICATION_BYTES = 15, 64 << 10
# This is how the kernel writes a notification or a keep-alive. It is not a parser for any event stream.
_EVENT = b"event: message\r\ndata: "
_NOTIFICATION = re.compile(rb'(?:%b(\{"jsonrpc":"2\.0","method":[^\r]*)|:[^\r]*)\r\n\r\n' % _EVENT)

# This gets a notification's method and parameters. A keep-alive has an empty method.
OnNotification = Callable[[str, JsonObject], None]


class McpLink:
    def __init__(self, attest: Callable[[], Site], timeout: float) -> None:
        self._attest, self._timeout, self._lock = attest, timeout, threading.Lock()
        # The previous connection stays open, because other threads may still have calls on it.
        self._sites = [attest()]
        self._listening: list[Site] = []
        self.kernel: AttestedKernel = self._sites[0].kernel

    def request(
        self,
        method: str,
        params: JsonObject,
        meta: JsonObject,
        extra_timeout: float = 0,
        on_notification: OnNotification = lambda *_: None,
    ) -> JsonObject:
        """
        Sends a request, and resends it once if the connection breaks.

        Resending is safe, because the kernel acts on a signed request at most once.
        """
        send = _sender(method, params, meta, self._timeout + extra_timeout, on_notification)
        site = self._current()
        try:
            answer = send(site)
        except (Unavailable, VerificationError) as first_error:
            if isinstance(first_error, NoEffect):
                return _result(*self._send_first(send, site))
            try:
                return _result(*send(self._reconnect(site)))
            except GecError as error:
                # The first attempt may have arrived, so report Unavailable however the retry failed.
                cause = "" if str(error) == str(first_error) else f": {error}"
                raise Unavailable(f"{first_error}; the retry also failed{cause}") from error
        return _result(*answer)

    def listen(self, params: JsonObject, meta: JsonObject, on_notification: OnNotification) -> None:
        """Follows a subscription until it ends. After `close`, it ends at the kernel's next keep-alive."""

        def notified(method: str, fields: JsonObject) -> None:
            self._current()
            on_notification(method, fields)

        send = _sender("subscriptions/listen", params, meta, self._timeout + KEEP_ALIVE_SECONDS, notified)
        with self._lock:
            self._listening.append(site := self._current())
        try:
            _result(*send(site))
        except NoEffect:
            self._reconnect(site)
        finally:
            with self._lock:
                self._listening.remove(site)
                if site not in self._sites:
                    self._retire(site)

    def close(self) -> None:
        with self._lock:
            while self._sites:
                self._retire(self._sites.pop())

    def _retire(self, site: Site) -> None:
        # A thread that waits on a closed socket could read from the next one that gets its descriptor.
        if site not in self._listening:
            site.close()

    def _current(self) -> Site:
        if not self._sites:
            raise FailedPrecondition("the gateway's client is closed")
        return self._sites[-1]

    def _send_first(self, send: Callable[[Site], tuple[int, bytes]], used: Site) -> tuple[int, bytes]:
        """Sends a request that has not left this process yet."""
        try:
            site = self._reconnect(used)
        except GecError as error:
            raise NoEffect(str(error)) from error
        try:
            return send(site)
        except VerificationError as error:
            raise Unavailable(str(error)) from error

    def _reconnect(self, used: Site) -> Site:
        deadline = time.monotonic() + self._timeout
        with self._lock:
            while self._current() is used:
                try:
                    fresh = self._attest()
                except Unavailable:
                    if time.monotonic() > deadline:
                        raise
                    time.sleep(RECONNECT_SECONDS)
                    continue
                if used.kernel.certificate.kernel_key not in fresh.kernel.certificate.lineage:
                    fresh.close()
                    raise VerificationError("another kernel now answers at this address")
                self._sites.append(fresh)
                self.kernel = fresh.kernel
                if len(self._sites) > 2:
                    self._retire(self._sites.pop(0))
            return self._current()


def _sender(
    method: str, params: JsonObject, meta: JsonObject, timeout: float, on_notification: OnNotification
) -> Callable[[Site], tuple[int, bytes]]:
    message = {"jsonrpc": "2.0", "id": 1, "method": method, "params": params | {"_meta": ENVELOPE | meta}}
    headers = {
        "Accept": f"application/json, {binding.EVENT_STREAM}",
        "Content-Type": "application/json",
        "MCP-Protocol-Version": VERSION,
        "Mcp-Method": method,
        timeouts.KEY: timeouts.encode(timeout),
        **({"Mcp-Name": params["name"]} if "name" in params else {}),
    }
    sent, consume = json.dumps(message, ensure_ascii=False).encode(), partial(_consume, on_notification)
    send = partial(Site.exchange, method="POST", path=routes.MCP, content=sent, headers=headers)
    return partial(send, timeout=timeout, limit=MAX_REPLY_BYTES, consume=consume)


def _consume(on_notification: OnNotification, body: bytearray) -> None:
    """Takes the notifications from the start of an event stream, and leaves the reply."""
    while found := _NOTIFICATION.match(body, 0, MAX_NOTIFICATION_BYTES):
        try:
            message = json.loads(found[1] or "{}")
        except ValueError as error:
            raise Unavailable("the gateway sent an unreadable notification") from error
        del body[: found.end()]
        on_notification(message.get("method", ""), message.get("params", {}))


def _result(status: int, body: bytes) -> JsonObject:
    if status == 404:
        raise FailedPrecondition(
            "this kernel has no gateway: its configuration defines no upstream; "
            "the operator must define one, then restart the kernel"
        )
    if status == 413:
        raise Malformed("the call is too large for the gateway")
    if (status, body) == TOO_MANY_CONNECTIONS:
        raise NoEffect("the kernel has too many connections")
    try:
        reply: dict[str, Any] = json.loads(body.removeprefix(_EVENT))
        if "result" in reply:
            return dict(reply["result"])
        error = reply["error"]
        if error["code"] in INVALID_REQUEST_CODES:
            raise Malformed(f"the gateway cannot read the request: {error['message']}")
        data = error.get("data") or {}
        kind = binding.error_of(data.get("status"))
        if kind is Unavailable and data.get("outcome") == binding.NOT_EXECUTED:
            kind = NoEffect
        raise kind(error["message"])
    except (ValueError, KeyError, AttributeError) as fault:
        raise Unavailable(f"the gateway sent an unreadable response with HTTP status {status}") from fault
