"""The export of spans with OTLP over HTTP, with a credential and retries."""

import logging
import random
import threading
import time
from collections.abc import Sequence
from pathlib import Path

import httpx
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.sdk.trace.export import SpanExporter, SpanExportResult

from appliance.host.remote import Remote, RetryLater, read_authorization
from attestation.errors import Malformed, Unavailable

# OTLP allows a client to retry after these statuses, and after no others.
RETRYABLE = 429, 502, 503, 504
FIRST_PAUSE_SECONDS, LAST_PAUSE_SECONDS, RETRY_SECONDS, CLOSING_SECONDS = 0.5, 30, 300, 2

logger = logging.getLogger(__name__)


class Exporter(SpanExporter):
    """
    An OTLP exporter. The SDK's would take proxies and addresses from the environment, and retry during
    shutdown.
    """

    def __init__(self, remote: Remote, authorization_file: Path | None) -> None:
        # An invalid credential file is reported at startup.
        read_authorization(authorization_file)
        self._remote, self._authorization_file = remote, authorization_file
        self._last_warning = ""
        # The pause after a failure also applies to the next batch, if the failed one is dropped.
        self._next_attempt = 0.0
        self._closing, self._stop_at = threading.Event(), float("inf")

    def export(self, spans: Sequence[ReadableSpan]) -> SpanExportResult:
        """Sends one batch, and retries for a limited time. Later spans wait in the caller's bounded queue."""
        body = encode_spans(spans).SerializeToString()
        pause, deadline = FIRST_PAUSE_SECONDS, time.monotonic() + RETRY_SECONDS
        while time.monotonic() < self._stop_at:
            if (left := self._next_attempt - time.monotonic()) > 0:
                self._closing.wait(left)
            try:
                self._send(body)
            except RetryLater as error:
                wait = max(pause * random.uniform(0.5, 1), error.seconds)  # noqa: S311 (only jitter)
                self._next_attempt = time.monotonic() + wait
                if self._closing.is_set() or time.monotonic() >= deadline:
                    self._warn(f"dropping spans: {error}")
                    break
                self._warn(f"spans are waiting: {error}")
                pause = min(pause * 2, LAST_PAUSE_SECONDS)
            except Unavailable as error:
                self._warn(f"dropping spans: {error}")
                break
            else:
                self._last_warning = ""
                return SpanExportResult.SUCCESS
        return SpanExportResult.FAILURE

    def begin_closing(self) -> None:
        """Ends any pause, and gives each remaining batch one attempt for a short time."""
        self._stop_at = time.monotonic() + CLOSING_SECONDS
        self._closing.set()

    def shutdown(self) -> None:
        self._remote.close()

    def _send(self, body: bytes) -> None:
        remote, headers = self._remote, {"Content-Type": "application/x-protobuf"}
        try:
            # The file is read for each request, so that the credential can be replaced without a restart.
            headers |= read_authorization(self._authorization_file)
            reply = remote.send(remote.at("/v1/traces"), headers, body)
        except Malformed as error:
            raise RetryLater(str(error)) from error
        except Unavailable as error:
            if isinstance(error.__cause__, httpx.TransportError):
                raise RetryLater(str(error)) from error
            raise
        if reply.status in RETRYABLE:
            raise RetryLater(f"{remote.name} answered {reply.status}", reply.retry_after)
        if not 200 <= reply.status < 300:
            advice = "; check telemetry.authorization_file" if reply.status in (401, 403) else ""
            raise Unavailable(f"{remote.name} answered {reply.status}{advice}")

    def _warn(self, warning: str) -> None:
        if warning != self._last_warning:
            logger.warning("%s", warning)
        self._last_warning = warning
