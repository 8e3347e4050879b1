"""What all HTTPS routes answer alike."""

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from appliance.wire.status import HTTP_STATUS_OF
from attestation.encoding import canonical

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
