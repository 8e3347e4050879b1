"""An MCP server on standard input and output that signs each request and forwards it to the gateway."""

import asyncio
import json
import logging
import threading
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
from attestation.encoding.canonical import JsonObject
from attestation.errors import (
    Denied,
    Escalated,
    GecError,
    NotExecuted,
    OutcomeUnknown,
    Overloaded,
)
from attestation.records.aps.arguments import arguments_sha256
from attestation.rules.deny_codes import DenyCode

RETRY_ADVICE = (
    "The tool has not run. After a human approves, call the tool again with exactly the same arguments."
)
NOT_EXECUTED_ADVICE = "The tool has not run, so it is safe to call it again."
# An approval remains usable after these denials, so the bridge keeps the held call's id.
TRANSIENT_DENIALS = (DenyCode.HEM_PENDING_ACTIVE, DenyCode.APS_UPSTREAM_UNAVAILABLE)

logger = logging.getLogger(__name__)


class Bridge:
    """
    Connects an ordinary MCP client to the gateway.

    MCP clients have no concept of approval. When a client repeats a call that was held for human approval,
    the bridge therefore resumes the held call instead of starting a new one.
    """

    def __init__(self, gateway: Gateway, on_receipt: Callable[[str], object] | None) -> None:
        self._gateway, self._on_receipt = gateway, on_receipt
        self._held: dict[tuple[str, str], str] = {}
        # The event that cancels each call in progress, by the id of the client's request.
        self._running: dict[str, threading.Event] = {}
        self._changes, self._is_watching = InMemorySubscriptionBus(), False
        self._subscriptions = ListenHandler(self._changes)
        # The session of a client from before 2026, which is told of changes without a subscription.
        self._session: Any = None

    def run(self) -> None:
        """Serves requests until standard input is closed."""
        anyio.run(self._serve)

    async def _serve(self) -> None:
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
        wants_progress = (context.meta or {}).get("progress_token") is not None
        call = partial(
            self._call,
            params.name,
            params.arguments or {},
            on_progress=_from_any_thread(context.session.report_progress) if wants_progress else None,
            cancel=self._running.setdefault(name := str(context.request_id), threading.Event()),
            protocol_version=context.protocol_version,
        )
        try:
            # This waits for the thread even after a cancellation, so that the call's receipts are kept.
            fields = await anyio.to_thread.run_sync(call)
        finally:
            self._running.pop(name, None)
        return types.CallToolResult.model_validate(
            binding.for_protocol_version(fields, context.protocol_version)
        )

    def _call(self, tool: str, arguments: JsonObject, **options: Any) -> JsonObject:
        """Calls a tool. A denial is returned as a tool result, so that the model can read the reason."""
        request = tool, ""
        try:
            request = tool, arguments_sha256(arguments)
            result = self._gateway.call(tool, arguments, resume=self._held.get(request), **options)
        except GecError as error:
            return self._error_result(request, error)
        self._held.pop(request, None)
        structured = (
            {} if result.structured_content is None else {"structuredContent": result.structured_content}
        )
        return {
            "content": result.content,
            "isError": result.is_error,
            **structured,
            **self._record_receipts(result.receipts),
        }

    def _error_result(self, request: tuple[str, str], error: GecError) -> JsonObject:
        text = str(error)
        if isinstance(error, Escalated):
            self._held[request], text = str(error.call_id), f"{error}. {RETRY_ADVICE}"
        elif isinstance(error, NotExecuted | Overloaded | NoEffect):
            text = f"NOT_EXECUTED: {text.removeprefix(binding.NOT_EXECUTED_NOTE)}. {NOT_EXECUTED_ADVICE}"
        elif isinstance(error, OutcomeUnknown):
            self._held.pop(request, None)
            text = binding.unknown_outcome(str(error), error.call_id)
        elif isinstance(error, Denied) and error.code not in TRANSIENT_DENIALS:
            self._held.pop(request, None)
        content = [{"type": "text", "text": text}]
        return {"content": content, "isError": True, **self._record_receipts(getattr(error, "receipts", ()))}

    def _record_receipts(self, receipts: tuple[str, ...]) -> JsonObject:
        if self._on_receipt and receipts:
            self._on_receipt("\n".join(receipts))
        return {"_meta": {binding.RECEIPTS: [*map(json.loads, receipts)]}}


def _from_any_thread(notify: Callable[..., Coroutine[Any, Any, None]]) -> Callable[..., None]:
    """Returns a function that runs `notify` on the current event loop and waits, which keeps the order."""
    loop = asyncio.get_running_loop()

    def run(*values: object) -> None:
        # The loop may have ended with the client's connection.
        with suppress(RuntimeError, CancelledError):
            asyncio.run_coroutine_threadsafe(notify(*values), loop).result()

    return run
