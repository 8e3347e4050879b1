"""Serves the console's files, and lets a browser call the gRPC handlers over HTTPS."""

import asyncio
from collections.abc import Sequence
from contextlib import aclosing
from functools import partial
from typing import Any

from google.protobuf import json_format
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import Route

from appliance import console
from appliance.api.admission import AdmissionControl
from appliance.api.dispatch import Method, Service
from appliance.api.http.responses import HEADERS, JSON, body_of, json_response, peer_of, within_timeout
from appliance.wire import routes
from attestation.encoding import canonical
from attestation.errors import Malformed, Overloaded
from attestation.records.governance.proof import METADATA_KEY

MAX_REQUEST_BYTES, MAX_REPLY_BYTES = 64 << 10, 16 << 20
MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
PAGE_HEADERS = HEADERS | {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; base-uri 'none'; "
        "form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
}


def page_routes() -> list[Route]:
    """Returns the routes for the console's files, which are read once, just after they are measured."""

    async def send(content: bytes, media_type: str, _: Request) -> Response:
        return Response(content, headers=PAGE_HEADERS, media_type=media_type)

    async def redirect(_: Request) -> Response:
        return RedirectResponse(routes.CONSOLE, headers=HEADERS)

    pages = (
        Route(
            routes.CONSOLE + path.relative_to(console.FOLDER).as_posix().removesuffix("index.html"),
            partial(send, path.read_bytes(), media_type),
        )
        for path in sorted(console.FOLDER.rglob("*"))
        if (media_type := MEDIA_TYPES.get(path.suffix))
    )
    return [Route("/", redirect), Route(routes.CONSOLE.rstrip("/"), redirect), *pages]


def console_routes(services: Sequence[Service], admission: AdmissionControl) -> list[Route]:
    return [
        Route(routes.CALLS + routes.method_path(method.descriptor), partial(_call, method), methods=["POST"])
        for service in services
        for method in service.methods(admission).values()
        if method.rpc.console
    ]


async def _call(method: Method, request: Request) -> Response:
    """Serves one call in protobuf's JSON encoding. A stream of replies is returned as an array."""
    body = await body_of(request, MAX_REQUEST_BYTES, "a request")
    tokens = request.headers.getlist(METADATA_KEY)
    with within_timeout(request), method.admitted(peer_of(request), tokens, body) as proof:
        answer = method.handler(_read(method, body), *proof)
        if not method.descriptor.server_streaming:
            return json_response(_fields(await method.finished(await answer)))
        found, size = [], 0
        async with aclosing(answer) as messages:
            async for message in messages:
                if (size := size + message.ByteSize()) > MAX_REPLY_BYTES:
                    raise Overloaded(f"the reply would be larger than {MAX_REPLY_BYTES >> 20} MiB; use gRPC")
                found.append(canonical.encode(_fields(message)))
                # A handler may yield many messages without waiting for anything.
                await asyncio.sleep(0)
        return Response(b"[%b]" % b",".join(found), headers=HEADERS, media_type=JSON)


def _read(method: Method, body: bytes) -> Message:
    # In binary protobuf, "{" starts a field that no request has, so no proof is valid in both encodings.
    if not body.startswith(b"{"):
        raise Malformed("the request must be a JSON object whose first character is {")
    kind = GetMessageClass(method.descriptor.input_type)
    try:
        request = json_format.ParseDict(canonical.parse_object(body, "the request"), kind())
    except json_format.ParseError as error:
        raise Malformed(f"the request is not a {kind.DESCRIPTOR.name}: {error}") from error
    if getattr(request, "follow", False):
        raise Malformed("follow is supported only over gRPC")
    return request


def _fields(message: Message) -> dict[str, Any]:
    return json_format.MessageToDict(
        message, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
    )
