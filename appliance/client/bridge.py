"""An MCP server on standard input and output that signs each request and forwards it to the gateway."""

import json
import logging
from collections.abc import Callable
from typing import Any

import anyio
from mcp import MCPError, types
from mcp.server.lowlevel import Server
from mcp.server.stdio import stdio_server

from appliance.client.gateway import Gateway
from appliance.client.site import NoEffect
from appliance.wire import mcp_binding as binding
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
UNKNOWN_OUTCOME_ADVICE = "Find out whether the tool ran before you call it again."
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

    def run(self) -> None:
        """Serves requests until standard input is closed."""
        anyio.run(self._serve)

    async def _serve(self) -> None:
        server = Server("soos-gec", on_list_tools=self._list_tools, on_call_tool=self._call_tool)
        async with stdio_server() as (reader, writer):
            await server.run(reader, writer, server.create_initialization_options())

    async def _list_tools(self, context: Any, _: object) -> types.ListToolsResult:
        try:
            tools = await anyio.to_thread.run_sync(self._gateway.list_tools)
        except GecError as error:
            # Log the error as well, because few MCP clients show their users why a listing failed.
            logger.error("%s", error)
            raise MCPError(binding.ERROR_CODE, str(error)) from error
        fitted = (binding.for_protocol_version(tool, context.protocol_version) for tool in tools)
        return types.ListToolsResult(tools=[*map(types.Tool.model_validate, fitted)])

    async def _call_tool(self, context: Any, params: types.CallToolRequestParams) -> types.CallToolResult:
        fields = await anyio.to_thread.run_sync(self._call, params.name, params.arguments or {})
        return types.CallToolResult.model_validate(
            binding.for_protocol_version(fields, context.protocol_version)
        )

    def _call(self, tool: str, arguments: JsonObject) -> JsonObject:
        """Calls a tool. A denial is returned as a tool result, so that the model can read the reason."""
        request = tool, ""
        try:
            request = tool, arguments_sha256(arguments)
            result = self._gateway.call(tool, arguments, resume=self._held.get(request))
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
            text = f"OUTCOME_UNKNOWN: {error}. {UNKNOWN_OUTCOME_ADVICE} Its call_id is {error.call_id}."
        elif isinstance(error, Denied) and error.code not in TRANSIENT_DENIALS:
            self._held.pop(request, None)
        content = [{"type": "text", "text": text}]
        return {"content": content, "isError": True, **self._record_receipts(getattr(error, "receipts", ()))}

    def _record_receipts(self, receipts: tuple[str, ...]) -> JsonObject:
        if self._on_receipt and receipts:
            self._on_receipt("\n".join(receipts))
        return {"_meta": {binding.RECEIPTS: [*map(json.loads, receipts)]}}
