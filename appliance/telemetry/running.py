"""Startup of the configured telemetry. Each library is imported only if it is needed."""

import asyncio
import socket
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, nullcontext

from appliance.api.admission import Meter
from appliance.host import http
from appliance.host.remote import Remote
from appliance.ledger.writer import Ledger
from appliance.service.health import Health
from appliance.telemetry.settings import TelemetrySettings


@asynccontextmanager
async def observing(
    settings: TelemetrySettings, listener: socket.socket | None, ledger: Ledger, health: Health
) -> AsyncIterator[Meter | None]:
    async with AsyncExitStack() as parts:
        meter = None
        if settings.otlp_url:
            from appliance.telemetry.exporter import Exporter
            from appliance.telemetry.spans import Spans

            collector = Remote("the collector", settings.otlp_url, settings.ca_file)
            spans = Spans(Exporter(collector, settings.authorization_file), ledger.log.state)
            parts.push_async_callback(asyncio.to_thread, spans.close)
            ledger.observers.append(spans.observe)
        if listener:
            from appliance.telemetry.metrics import Metrics

            metrics = Metrics(ledger.log, health)
            await parts.enter_async_context(http.serving(metrics.app(), listener, None))
            ledger.observers.append(metrics.observe)
            meter = metrics.meter
        yield meter


def observing_wait(
    settings: TelemetrySettings, *, is_shadow: bool = False
) -> AbstractAsyncContextManager[None]:
    if settings.listen is None:
        return nullcontext()
    from appliance.telemetry.waiting import reporting_wait

    return reporting_wait(settings.listen, is_shadow=is_shadow)
