"""The header in which a caller says how long it waits, where gRPC's own deadline does not apply."""

import re

from attestation.errors import Malformed

# It is an HTTP header for /v1/calls and MCP. In a transition stream's metadata, it applies to each call.
KEY = "gec-timeout"


def encode(seconds: float) -> str:
    return f"{min(max(seconds, 0), 10**8):.3f}"


def decode(value: object) -> float | None:
    if value is None:
        return None
    if not re.fullmatch(r"[0-9]{1,9}(\.[0-9]{1,9})?", str(value)):
        raise Malformed(f"{KEY} must be a number of seconds, such as 2.5")
    return float(str(value))
