"""The public HTTPS routes: disclosures, manifests and evidence."""

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from appliance.api.backend import Backend
from appliance.api.challenges import Challenges
from appliance.disclosure.acd import CheckFailed
from appliance.ledger.transaction import Transaction
from appliance.wire import routes
from appliance.wire.status import HTTP_STATUS_OF
from attestation.encoding import base64url, canonical
from attestation.encoding.canonical import JsonObject
from attestation.errors import GecError, Malformed, NotFound
from attestation.records import acd, events

JSON = "application/json"
HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}


def make_app(backend: Backend, challenges: Challenges) -> Starlette:
    async def disclose(request: Request) -> Response:
        # ACD §7.1. It also keeps crawlers and link previews from causing entries.
        if acd.MEDIA_TYPE not in request.headers.get("Accept", "").lower():
            raise HTTPException(406, f"ask with the header Accept: {acd.MEDIA_TYPE}")
        _require_get(request)
        answer = await backend.run(lambda turn: backend.acd.answer(turn, request.path_params.get("session")))
        if isinstance(answer, CheckFailed):
            return _json(answer, 403)
        await backend.await_receipts(backend.ledger.log.head.size)
        return Response(answer, headers=HEADERS, media_type=acd.MEDIA_TYPE)

    async def describe_policy(request: Request) -> Response:
        _require_get(request)
        body = await backend.run(lambda turn: backend.ptd.answer(turn, request.path_params["jurisdiction"]))
        return Response(body, headers=HEADERS, media_type=JSON)

    async def current_manifest(_: Request) -> Response:
        return _json((await challenges.manifest()).document)

    async def earlier_manifest(request: Request) -> Response:
        return _json(await backend.run(lambda turn: _find_manifest(turn, request.path_params["hash"])))

    async def challenge(request: Request) -> Response:
        if "nonce" not in request.query_params:
            raise Malformed("add ?nonce= with 16 to 64 fresh random bytes in base64url")
        manifest, evidence = await challenges.answer(
            base64url.decode(request.query_params["nonce"], "the nonce")
        )
        return _json({"manifest": manifest.document, "evidence": evidence.to_cmw()})

    app = Starlette(
        routes=[
            Route(acd.WELL_KNOWN_PATH, disclose),
            Route(routes.SESSIONS + "/{session}" + acd.WELL_KNOWN_PATH, disclose),
            Route(routes.POLICY + "/{jurisdiction}", describe_policy),
            Route(routes.MANIFEST, current_manifest),
            Route(routes.MANIFESTS + "/{hash}", earlier_manifest),
            Route(routes.ATTESTATION, challenge),
        ],
        exception_handlers={GecError: _error, HTTPException: _error},
    )
    # A redirect would be built from the Host header, which is the caller's text.
    app.router.redirect_slashes = False
    return app


def _require_get(request: Request) -> None:
    """Starlette answers HEAD with the GET handler, which would record a disclosure that nobody got."""
    if request.method != "GET":
        raise HTTPException(405, "only GET is served here", {"Allow": "GET"})


def _find_manifest(transaction: Transaction, manifest_hash: str) -> JsonObject:
    place = transaction.state.manifests.get(manifest_hash)
    if place is None:
        raise NotFound("this kernel issued no manifest with that hash")
    return transaction.entry(place).event_as(events.ManifestIssued).manifest


def _json(value: object, status: int = 200) -> Response:
    return Response(canonical.encode(value), status, HEADERS, JSON)


async def _error(_: Request, error: Exception) -> Response:
    if not isinstance(error, HTTPException):
        return _json({"error": str(error)}, HTTP_STATUS_OF.get(type(error), 503))
    response = _json({"error": error.detail}, error.status_code)
    response.headers.update(error.headers or {})
    return response
