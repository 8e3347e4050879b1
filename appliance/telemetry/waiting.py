"""The health check and the metric of a machine that runs, but waits for its operator instead of serving."""

import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Gauge, generate_latest
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from appliance.host import http
from appliance.wire.address import Address
from attestation.errors import Unavailable

logger = logging.getLogger(__name__)


@asynccontextmanager
async def reporting_wait(listen: str, *, is_shadow: bool) -> AsyncIterator[None]:
    """Serves /health and /metrics during the block, and then frees the address for the kernel."""
    async with AsyncExitStack() as parts:
        try:
            listener = parts.enter_context(http.bind(Address.parse(listen)))
        except Unavailable as error:
            # A primary on the same host may have the address until its shadow takes over.
            logger.warning("/health and /metrics are not served while this machine waits: %s", error)
        else:
            scrape = partial(_scrape, is_shadow)
            app = Starlette(routes=[Route("/metrics", scrape), Route("/health", _report)])
            await parts.enter_async_context(http.serving(app, listener, None))
        yield


async def _scrape(is_shadow: bool, _: Request) -> Response:
    registry = CollectorRegistry()
    if is_shadow:
        # Waiting is a shadow's normal state, so it must not match an alert on `gec_serving == 0`.
        Gauge("gec_standby", "1 while this machine is a shadow.", registry=registry).set(1)
    else:
        Gauge("gec_serving", "1 if the kernel is serving, otherwise 0.", registry=registry).set(0)
    return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)


async def _report(_: Request) -> Response:
    return PlainTextResponse("waiting\n", 503)
