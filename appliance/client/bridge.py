"""An MCP server on standard input and output that signs each request and forwards it to the gateway."""

import asyncio
import json
import logging
import threading
import time
from collections.abc import Callable, Coroutine
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from typing import Any

import anyio
from mcp import MCPError, types
from mcp.server.lowlevel import NotificationOptions, Server
from mcp.server.stdio import stdio_server
from mcp.server.subscriptions import InMemorySubscriptionBus, ListenHandler, ToolsListChanged

from appliance.client.gateway import Gateway
from appliance.client.site import NoEffect
from appliance.wire import mcp_binding as binding
from appliance.wire.mcp_listing import for_listing
from attestation.encoding import canonical
from attestation.encoding.canonical import JsonObject
from attestation.errors import (
    Escalated,
    GecError,
    NotExecuted,
    OutcomeUnknown,
    Overloaded,
    Unavailable,
)

RETRY_ADVICE = (
    "The tool has not run. After a human approves, call the tool again with exactly the same arguments."
)
NOT_EXECUTED_ADVICE = "The tool has not run, so it is safe to call it again."
# While the bridge waits for a human, it reports progress and notices a cancellation at this interval.
WAIT_STEP_SECONDS = 2.0

logger = logging.getLogger(__name__)


class Bridge:
    """
    Connects an ordinary MCP client to the gateway.

    MCP clients have no concept of approval, so a client repeats a held call, and the kernel matches it. The
    bridge can also wait up to `wait_seconds` for the decision, and then repeat the call itself.
    """

    def __init__(
        self, gateway: Gateway, on_receipt: Callable[[str], object] | None, *, wait_seconds: float = 0
    ) -> None:
        self._gateway, self._on_receipt, self._wait_seconds = gateway, on_receipt, wait_seconds
        # The event that cancels each call in progress, by the id of the client's request.
        self._running: dict[str, threading.Event] = {}
        self._changes, self._is_watching = InMemorySubscriptionBus(), False
        self._subscriptions = ListenHandler(self._changes)
        # The session of a client from before 2026, which is told of changes without a subscription.
        self._session: Any = None

    def run(self) -> None:
        """Serves requests until standard input is closed."""
        anyio.run(self._serve)

    def server(self) -> Server[Any]:
        """Returns the MCP server, for any transport."""
        server = Server(
            "soos-gec",
            on_list_tools=self._list_tools,
            on_call_tool=self._call_tool,
            on_subscriptions_listen=self._listen,
        )
        # A call is cancelled only on request. If the client just exits, its calls run to their end.
        server.add_notification_handler(
            "notifications/cancelled", types.CancelledNotificationParams, self._cancel
        )
        return server

    async def _serve(self) -> None:
        server = self.server()
        options = server.create_initialization_options(NotificationOptions(tools_changed=True))
        async with stdio_server() as (reader, writer):
            await server.run(reader, writer, options)

    async def _list_tools(self, context: Any, _: object) -> types.ListToolsResult:
        if context.protocol_version < "2026":
            self._session = context.session
            await self._watch()
        try:
            tools = await anyio.to_thread.run_sync(self._gateway.list_tools)
        except GecError as error:
            # Log the error as well, because few MCP clients show their users why a listing failed.
            logger.error("%s", error)
            raise MCPError(binding.ERROR_CODE, str(error)) from error
        fitted = []
        for tool in tools:
            try:
                fitted.append(types.Tool.model_validate(for_listing(tool, context.protocol_version)))
            except ValueError:
                logger.warning(
                    "%s is left out, as it is not valid in the client's version of MCP", tool["name"]
                )
        return types.ListToolsResult(tools=fitted)

    async def _listen(
        self, context: Any, params: types.SubscriptionsListenRequestParams
    ) -> types.SubscriptionsListenResult:
        await self._watch()
        return await self._subscriptions(context, params)

    async def _watch(self) -> None:
        async def announce() -> None:
            await self._changes.publish(ToolsListChanged())
            if self._session:
                await self._session.send_tool_list_changed()

        if not self._is_watching:
            self._is_watching = True
            await asyncio.to_thread(self._gateway.watch_tools, _from_any_thread(announce))

    async def _cancel(self, _: object, params: types.CancelledNotificationParams) -> None:
        if cancel := self._running.get(str(params.request_id)):
            cancel.set()

    async def _call_tool(self, context: Any, params: types.CallToolRequestParams) -> types.CallToolResult:
        cancel = self._running.setdefault(name := str(context.request_id), threading.Event())
        progress, version = _Progress(context), context.protocol_version
        call = partial(
            self._call,
            params.name,
            params.arguments or {},
            on_progress=_from_any_thread(progress.of_tool) if progress.is_wanted else None,
            cancel=cancel,
            protocol_version=version,
        )
        try:
            # This waits for the thread even after a cancellation, so that the call's receipts are kept.
            fields = await anyio.to_thread.run_sync(call)
            held = fields["_meta"].get(binding.DENIAL)
            if held and await self._await_decision(held, progress, cancel):
                # With `resume`, several requests that wait for one approval open no new escalation.
                fields = await anyio.to_thread.run_sync(partial(call, resume=held["call_id"]))
        finally:
            self._running.pop(name, None)
        return types.CallToolResult.model_validate(binding.for_protocol_version(fields, version))

    async def _await_decision(self, held: JsonObject, progress: "_Progress", cancel: threading.Event) -> bool:
        """Returns whether the escalation ended in time, and before the client cancelled."""
        deadline = time.monotonic() + self._wait_seconds
        while (step := min(deadline - time.monotonic(), WAIT_STEP_SECONDS)) > 0 and not cancel.is_set():
            await progress.of_waiting(f"Waiting for a human to decide the escalation {held['hem_id']}")
            wait = partial(self._gateway.wait, held["call_id"], step)
            try:
                if await anyio.to_thread.run_sync(wait, abandon_on_cancel=True):
                    return not cancel.is_set()
            except (Overloaded, Unavailable):
                await anyio.sleep(step)
            except GecError as error:
                logger.error("cannot wait for the escalation %s: %s", held["hem_id"], error)
                break
        return False

    def _call(self, tool: str, arguments: JsonObject, **options: Any) -> JsonObject:
        """Calls a tool. A denial is returned as a tool result, so that the model can read the reason."""
        try:
            result = self._gateway.call(tool, arguments, **options)
        except GecError as error:
            return self._error_result(error)
        structured = (
            {} if result.structured_content is None else {"structuredContent": result.structured_content}
        )
        return {
            "content": result.content,
            "isError": result.is_error,
            **structured,
            **self._record_receipts(result.receipts),
        }

    def _error_result(self, error: GecError) -> JsonObject:
        text, fields = str(error), self._record_receipts(getattr(error, "receipts", ()))
        if isinstance(error, Escalated):
            text = f"{error}. {RETRY_ADVICE}"
            held = binding.Refusal(error.code, error.reason, error.hem_id, error.timeout_at, error.call_id)
            fields["_meta"][binding.DENIAL] = canonical.to_object(held)
        elif isinstance(error, NotExecuted | Overloaded | NoEffect):
            text = f"NOT_EXECUTED: {text.removeprefix(binding.NOT_EXECUTED_NOTE)}. {NOT_EXECUTED_ADVICE}"
        elif isinstance(error, OutcomeUnknown):
            text = binding.unknown_outcome(str(error), error.call_id)
        return {"content": [{"type": "text", "text": text}], "isError": True, **fields}

    def _record_receipts(self, receipts: tuple[str, ...]) -> JsonObject:
        if self._on_receipt and receipts:
            self._on_receipt("\n".join(receipts))
        return {"_meta": {binding.RECEIPTS: [*map(json.loads, receipts)]}}


class _Progress:
    """One request's progress. MCP requires that it increases, so the tool's continues from the wait's."""

    def __init__(self, context: Any) -> None:
        self._session, self._steps = context.session, 0
        self.is_wanted = (context.meta or {}).get("progress_token") is not None

    async def of_waiting(self, message: str) -> None:
        await self._session.report_progress(self._steps, None, message)
        self._steps += 1

    async def of_tool(self, progress: float, total: float | None, message: str | None) -> None:
        steps = self._steps
        await self._session.report_progress(
            steps + progress, None if total is None else steps + total, message
        )


def _from_any_thread(notify: Callable[..., Coroutine[Any, Any, None]]) -> Callable[..., None]:
    """Returns a function that runs `notify` on the current event loop and waits, which keeps the order."""
    loop = asyncio.get_running_loop()

    def run(*values: object) -> None:
        # The loop may have ended with the client's connection.
        with suppress(RuntimeError, CancelledError):
            asyncio.run_coroutine_threadsafe(notify(*values), loop).result()

    return run
