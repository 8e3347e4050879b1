"""The configuration's [telemetry]."""

from pathlib import Path
from typing import Literal

from msgspec import Struct

from appliance.host.remote import check_url
from appliance.wire.address import Address
from attestation.errors import Malformed


class TelemetrySettings(Struct, frozen=True, forbid_unknown_fields=True):
    # A collector's OTLP/HTTP address, without /v1/traces.
    otlp_url: str | None = None
    ca_file: Path | None = None
    # Where to serve /metrics and /health, by plain HTTP and to anyone.
    listen: str | None = None
    log_format: Literal["text", "json"] = "text"

    def __post_init__(self) -> None:
        if self.otlp_url is not None:
            check_url(self.otlp_url)
        try:
            if self.listen is not None:
                Address.parse(self.listen)
        except Malformed as error:
            raise ValueError(str(error)) from error
