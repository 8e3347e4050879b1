"""
Turns an upstream's responses into encoded tool definitions and results, with their hashes.

The mcp package parses a small response. A worker reads a large one with `read_output` or `read_page`, which
must give the same values.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import msgspec
from mcp import types
from mcp.shared.inbound import find_invalid_x_mcp_header, mcp_param_headers, x_mcp_header_map
from mcp.types import methods
from msgspec import Raw

from appliance.gateway import credentials, pieces
from appliance.gateway.workers import Body
from appliance.wire import mcp_binding as binding
from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import sha256_hex
from attestation.errors import Unavailable
from attestation.records.aps.catalogue import PINNED, digest_of

# These errors mean that the tool did not run. After any other error, it may have run.
REFUSALS = (types.INVALID_PARAMS, types.METHOD_NOT_FOUND)
RELAYED = {"content", "structured_content", "is_error"}
# MCP versions from this year on are stateless, and allow any value as structured content.
MODERN = "2026"
MAX_TOOLS = 10_000
TOO_MANY_TOOLS = f"it lists more than {MAX_TOOLS} tools"
INVALID = "its response is not valid MCP"

# This maps the path of an argument to the name under which MCP repeats it in an HTTP header.
HeaderMap = dict[tuple[str, ...], str]


@dataclass(frozen=True)
class Session:
    """What is needed to read the responses on one connection."""

    version: str
    secret: str | None


@dataclass(frozen=True)
class Output:
    """A tool's result, without the credential."""

    sha256: str
    is_error: bool
    # The JSON of each member for the agent, or None if the agent's MCP version cannot express the result.
    members: dict[str, bytes] | None


@dataclass(frozen=True)
class Definition:
    """The pinned members of a tool's definition, without the credential."""

    name: str
    sha256: str
    json: bytes
    headers: HeaderMap


@dataclass(frozen=True)
class Page:
    definitions: list[Definition]
    next_cursor: str | None


def output_of(result: types.CallToolResult, session: Session, agent_version: str) -> Output:
    fields, members = _relayed(result, session), None
    with suppress(ValueError):
        members = {name: pieces.encode(each) for name, each in _for_agent(fields, agent_version).items()}
    return Output(digest_of(fields), result.is_error, members)


def output_of_error(error: types.ErrorData, session: Session, agent_version: str) -> Output:
    """Returns a refusal as a failed result. Raises `Unavailable` for any other error."""
    if error.code not in REFUSALS:
        raise Unavailable(f"it returned the JSON-RPC error {error.code}")
    result = types.CallToolResult(content=[types.TextContent(text=error.message)], is_error=True)
    return output_of(result, session, agent_version)


def read_output(message: Body, session: Session, agent_version: str) -> Output:
    with _reading():
        if isinstance(found := _open(message), types.ErrorData):
            return output_of_error(found, session, agent_version)
        content, structured = found.pop("content"), found.pop("structuredContent", Raw(b"null"))
        is_object = bytes(memoryview(structured)[:1]) == b"{"
        if session.version < MODERN and not is_object and structured != Raw(b"null"):
            raise ValueError("structured content must be an object in this version")
        rest = {name: pieces.parse(each) for name, each in found.items()}
        is_error = _validated_result(rest | {"content": []}, session).is_error
        hashed, sent = _read_content(content, session, agent_version)
        flag = pieces.encode(is_error)
        form, members = [b'{"content":', hashed, b',"isError":', flag], {"content": sent, "isError": flag}
        if structured != Raw(b"null"):
            text = pieces.rewritten(structured, partial(credentials.redact, secret=session.secret))
            form += b',"structuredContent":', pieces.hashed_form(text)
            members |= {"structuredContent": text} if is_object or agent_version >= MODERN else {}
        return Output(sha256_hex(b"".join([*form, b"}"])), is_error, members if sent else None)


def page_of(result: types.ListToolsResult, session: Session) -> Page:
    return Page([*_definitions(result.tools, session)], result.next_cursor)


def read_page(message: Body, session: Session) -> Page:
    with _reading():
        if isinstance(found := _open(message), types.ErrorData):
            raise Unavailable(f"it returned the JSON-RPC error {found.code}")
        tools, definitions = found.pop("tools"), list[Definition]()
        rest = {name: pieces.parse(each) for name, each in found.items()}
        for batch in pieces.batches(tools):
            definitions += _definitions(_validated_page(rest, batch, session).tools, session)
            if len(definitions) > MAX_TOOLS:
                raise Unavailable(TOO_MANY_TOOLS)
        return Page(definitions, _validated_page(rest, [], session).next_cursor)


def describe(definition: Body, own: JsonObject, agent_version: str) -> bytes:
    """Returns a definition as an agent sees it. `own` has the members that the gateway sets."""
    with _reading():
        fields = binding.for_protocol_version(pieces.parse(definition), agent_version) | own
        listing = _dump(types.ListToolsResult(tools=[types.Tool.model_validate(fields)]))
        return pieces.encode(
            methods.serialize_server_result("tools/list", agent_version, listing)["tools"][0]
        )


def argument_headers(arguments: bytes, headers: HeaderMap) -> dict[str, str]:
    """Returns the headers for encoded arguments. It is fast, because it parses only their own values."""
    return mcp_param_headers(headers, pieces.selected(Raw(arguments), headers)) if headers else {}


@contextmanager
def _reading() -> Iterator[None]:
    """Replaces a parser's error, whose message would quote the response."""
    try:
        yield
    except (ValueError, KeyError, RecursionError, msgspec.DecodeError):
        raise Unavailable(INVALID) from None


def _open(message: Body) -> dict[str, Raw] | types.ErrorData:
    """Returns the unparsed members of a response's result, or its error."""
    try:
        found = pieces.members(message)
    except msgspec.DecodeError:
        # The mcp package also accepts NaN and Infinity, which are not JSON.
        found = pieces.members(pieces.encode(pieces.parse(message)))
    if pieces.parse(found["jsonrpc"]) != "2.0":
        raise ValueError("the message is not JSON-RPC")
    if found.get("error", Raw(b"null")) == Raw(b"null"):
        return pieces.members(found["result"])
    error = pieces.members(found["error"])
    return types.ErrorData(code=pieces.parse(error["code"]), message=pieces.parse(error["message"]))


def _read_content(content: Raw, session: Session, agent_version: str) -> tuple[bytes, bytes]:
    """Returns the content in its hashed form, and in the agent's form, which is empty if there is none."""
    hashed, sent, expressible = [], [], True
    for batch in pieces.batches(content):
        fields = _relayed(_validated_result({"content": batch, "resultType": "complete"}, session), session)
        hashed.append(pieces.hashed_form(pieces.encode(fields["content"])))
        try:
            sent.append(pieces.encode(_for_agent(fields, agent_version)["content"]))
        except ValueError:
            expressible = False
    return pieces.joined(hashed), pieces.joined(sent) if expressible else b""


def _validated_result(fields: JsonObject, session: Session) -> types.CallToolResult:
    methods.validate_server_result("tools/call", session.version, fields)
    if session.version >= MODERN and fields.get("resultType") == "input_required":
        raise ValueError("the gateway cannot give a tool more input")
    known = {name: fields[name] for name in ("content", "isError") if name in fields}
    return types.CallToolResult.model_validate(known, by_name=False)


def _validated_page(rest: JsonObject, tools: list[Any], session: Session) -> types.ListToolsResult:
    # The gateway does not cache by a page's lifetime, so it accepts any.
    fields = rest | {"tools": tools, "ttlMs": 0}
    methods.validate_server_result("tools/list", session.version, fields)
    known = {"tools": tools, "nextCursor": rest.get("nextCursor")}
    return types.ListToolsResult.model_validate(known, by_name=False)


def _definitions(tools: Sequence[types.Tool], session: Session) -> Iterator[Definition]:
    modern = session.version >= MODERN
    for tool in tools:
        # MCP requires a client to ignore a tool whose header annotations are invalid.
        if not (modern and find_invalid_x_mcp_header(tool.input_schema)):
            fields = _dump(tool)
            pinned = credentials.redact(
                {name: fields[name] for name in PINNED if name in fields}, session.secret
            )
            headers = x_mcp_header_map(tool.input_schema) if modern else {}
            yield Definition(tool.name, digest_of(pinned), pieces.encode(pinned), headers)


def _relayed(result: types.CallToolResult, session: Session) -> JsonObject:
    fields: JsonObject = credentials.redact(_dump(result, RELAYED), session.secret)
    return fields


def _for_agent(fields: JsonObject, version: str) -> JsonObject:
    result = types.CallToolResult.model_validate(binding.for_protocol_version(fields, version))
    found = methods.serialize_server_result("tools/call", version, _dump(result))
    return {name: found[name] for name in ("content", "structuredContent", "isError") if name in found}


def _dump(model: types.Result | types.Tool, include: set[str] | None = None) -> JsonObject:
    return model.model_dump(mode="json", by_alias=True, exclude_none=True, include=include)
