"""The gateway's MCP server, through which agents list and call tools (APS §7.1)."""

import asyncio
from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import aclosing, asynccontextmanager, contextmanager
from functools import cache
from typing import Any

from mcp import MCPError, types
from mcp.server.context import ServerRequestContext
from mcp.server.lowlevel import Server
from mcp.server.streamable_http_manager import StreamableHTTPASGIApp, StreamableHTTPSessionManager
from starlette.routing import Route

from appliance.api.admission import AdmissionControl
from appliance.api.grpc.server import MAX_REQUEST_BYTES
from appliance.api.http.responses import peer_of, within_timeout
from appliance.api.mcp_bodies import EXCHANGE, Bodies, Exchange
from appliance.gateway import responses
from appliance.gateway.arguments import Arguments
from appliance.host.tasks import OpenContext
from appliance.service.backend import Backend
from appliance.service.tool_execution import Answer, MayHaveRun, ToolCall, ToolCalls
from appliance.wire import mcp_binding as binding
from appliance.wire import routes
from attestation.encoding import canonical, times
from attestation.encoding.canonical import JsonObject
from attestation.errors import GecError, Malformed, Unauthenticated, checking
from attestation.records import events
from attestation.records.aps import claims, receipts
from attestation.records.aps.catalogue import Tool
from attestation.records.governance.proof import Proof, ProofClaims, verify_proof
from attestation.rules.deny_codes import DenyCode

UNSIGNED = "each request must be signed; connect through `gec mcp connect`"
OUTCOME_UNKNOWN = "The outcome of this call is unknown. Check whether the tool ran before you call it again."


@asynccontextmanager
async def serving(backend: Backend, admission: AdmissionControl) -> AsyncIterator[Route]:
    async def list_tools(context: ServerRequestContext[Any], _: object) -> types.ListToolsResult:
        delegation_id = str((context.meta or {}).get(binding.DELEGATION))

        def authenticate() -> Proof:
            token = str(_meta(context, binding.PROOF)[binding.PROOF])
            return verify_proof(token, admission.audience, binding.LIST, delegation_id.encode())

        with (
            _as_error(is_call=False),
            admission.metering("tools/list"),
            admission.authenticated(_peer(context), authenticate) as proof,
        ):
            found = await calls.listing(proof, delegation_id)
            tools = [await describe(name, *each, context.protocol_version) for name, each in found.items()]
        exchange = _exchange(context)
        exchange.caller, exchange.members = proof.caller, {"tools": b"[%b]" % b",".join(tools)}
        return types.ListToolsResult(tools=[])

    async def describe(name: str, tool: Tool, definition: responses.Definition, version: str) -> bytes:
        await asyncio.sleep(0)
        own = {"name": name, "_meta": _terms(tool)}
        return await backend.gateway.workers.read(responses.describe, definition.json, own, version)

    async def call_tool(
        context: ServerRequestContext[Any], params: types.CallToolRequestParams
    ) -> types.CallToolResult:
        exchange, read = _exchange(context), cache(lambda: _authenticate(context, params, admission.audience))
        with (
            _as_error(is_call=True),
            admission.metering("tools/call"),
            within_timeout(context.request),
            admission.authenticated(_peer(context), lambda: read().proof) as proof,
        ):
            answer = await calls.call(read())
            try:
                record = await backend.record_of(answer.entries[-1].header.log_index)
            except GecError as error:
                if _refusal(answer) and not answer.repeated:
                    raise
                raise MayHaveRun(f"the call is recorded, but its record cannot be read: {error}") from error
            exchange.caller = proof.caller
            return _encode(answer, record, exchange)

    server = Server(
        "soos-gec", on_list_tools=list_tools, on_call_tool=call_tool, get_tool_input_schema=lambda _: None
    )
    # Each request is signed, so the server needs no sessions and no check of the Host or Origin header.
    sessions = StreamableHTTPSessionManager(
        server, json_response=True, stateless=True, max_request_body_size=MAX_REQUEST_BYTES
    )
    manager = await OpenContext.open(sessions.run())
    try:
        async with aclosing(ToolCalls(backend)) as calls:
            app = Bodies(StreamableHTTPASGIApp(sessions), backend.gateway.workers.requests)
            yield Route(routes.MCP, app, methods=["POST"])
    finally:
        await manager.close()


def _peer(context: ServerRequestContext[Any]) -> str:
    return peer_of(context.request) if context.request else ""


def _exchange(context: ServerRequestContext[Any]) -> Exchange:
    request: Any = context.request
    found: Exchange = request.scope[EXCHANGE]
    return found


def _meta(context: ServerRequestContext[Any], needed: str) -> JsonObject:
    if needed not in (meta := dict(context.meta or {})):
        raise Unauthenticated(UNSIGNED)
    return meta


def _authenticate(
    context: ServerRequestContext[Any], params: types.CallToolRequestParams, kernel_ids: Collection[str]
) -> ToolCall:
    """Verifies the intent, which serves as the call's proof. Returns the arguments exactly as hashed."""
    document = _meta(context, binding.INTENT)[binding.INTENT]
    arguments = _exchange(context).arguments or Arguments.of(params.arguments or {})
    if isinstance(arguments, Malformed):
        raise arguments
    with checking("the intent", Unauthenticated):
        intent = receipts.verified(document, claims.Intent)
    declared, [(_, key)] = intent.claims, intent.signers
    if declared.aud not in kernel_ids:
        raise Unauthenticated("the intent was made for another kernel")
    if (declared.tool, declared.arguments_sha256) != (params.name, arguments.sha256):
        raise Unauthenticated("the intent was made for another tool or other arguments")
    at = int(times.parse(intent.envelope.issued_at).timestamp())
    proof = Proof(key.fingerprint, ProofClaims(1, declared.aud, binding.CALL, intent.id, declared.nonce, at))
    return ToolCall(proof, intent, arguments, context.protocol_version)


def _terms(tool: Tool) -> JsonObject:
    return {binding.TERMS: canonical.to_object(binding.Terms(tool.scopes, tool.timeout_seconds))}


def _encode(answer: Answer, record: str, exchange: Exchange) -> types.CallToolResult:
    found = [entry.event for entry in answer.entries]
    issued = [canonical.to_object(each.receipt) for each in found if isinstance(each, events.ReceiptEvent)]
    meta: JsonObject = {binding.RECEIPTS: issued, binding.RECORD: record}
    if answer.output:
        if answer.output.members is None:
            raise MayHaveRun("the tool has run, but its result is not a valid MCP tool result")
        exchange.members = answer.output.members
        return types.CallToolResult(content=[], _meta=meta)
    refusal = _refusal(answer)
    meta |= _terms(answer.tool) if answer.tool else {}
    text = f"{refusal.deny_code}: {refusal.deny_reason}" if refusal else OUTCOME_UNKNOWN
    if answer.failure and not refusal:
        text, meta[binding.FAILURE] = f"{text} Cause: {answer.failure}.", answer.failure
    meta |= {binding.DENIAL: canonical.to_object(refusal)} if refusal else {}
    return types.CallToolResult(content=[types.TextContent(text=text)], is_error=True, _meta=meta)


def _refusal(answer: Answer) -> binding.Refusal | None:
    if answer.repeated:
        return binding.Refusal(DenyCode.APS_REPLAY, "this intent was already used; its receipts are attached")
    for event in (entry.event for entry in answer.entries):
        if isinstance(event, events.UnprovenCallerDenied):
            return binding.Refusal(event.deny_code, event.deny_reason)
        if isinstance(event, events.HemEscalated):
            reason = "a human must approve this call; it has not run"
            return binding.Refusal(binding.HELD, reason, event.hem_id, event.timeout_at)
        if isinstance(event, events.CallDecided | events.CallEnded) and event.decoded.claims.deny_code:
            reason = getattr(event, "reason", "the call was permitted, but was stopped before it ran")
            reason += f": {answer.failure}" if answer.failure else ""
            return binding.Refusal(event.decoded.claims.deny_code, reason)
    return None


@contextmanager
def _as_error(*, is_call: bool) -> Iterator[None]:
    try:
        yield
    except GecError as error:
        data = binding.error_data(error, not_executed=is_call and not isinstance(error, MayHaveRun))
        note = binding.NOT_EXECUTED_NOTE if "outcome" in data else ""
        raise MCPError(binding.ERROR_CODE, f"{note}{error}", data) from error
