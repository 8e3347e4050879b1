"""Helpers that all HTTPS routes use to read requests and build responses."""

import asyncio
from contextlib import AbstractContextManager

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from appliance.ledger import call_deadline
from appliance.wire import timeouts
from appliance.wire.status import HTTP_STATUS_OF
from attestation.encoding import canonical
from attestation.errors import Malformed, Overloaded

BODY_SECONDS = 10
JSON = "application/json"
HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


def json_response(value: object, status: int = 200) -> Response:
    return Response(canonical.encode(value), status, HEADERS, JSON)


async def error_response(_: Request, error: Exception) -> Response:
    if not isinstance(error, HTTPException):
        return json_response({"error": str(error)}, HTTP_STATUS_OF.get(type(error), 503))
    response = json_response({"error": error.detail}, error.status_code)
    response.headers.update(error.headers or {})
    return response


def within_timeout(request: Request | None) -> AbstractContextManager[None]:
    """Applies the timeout that the request's header states, if it has one."""
    return call_deadline.within(timeouts.decode(request.headers.get(timeouts.KEY)) if request else None)


def peer_of(request: Request) -> str:
    return request.client.host if request.client else ""


async def body_of(request: Request, limit: int, what: str) -> bytes:
    body = b""
    try:
        async with asyncio.timeout(BODY_SECONDS):
            async for chunk in request.stream():
                if len(body := body + chunk) > limit:
                    raise Malformed(f"{what} must be at most {limit} bytes")
    except TimeoutError as error:
        raise Overloaded(f"{what} did not arrive within {BODY_SECONDS} s") from error
    return body
