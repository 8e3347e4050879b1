"""The servers behind the gateway."""

import json
import secrets
from dataclasses import dataclass
from typing import Any

from appliance.client.connection import Connection
from appliance.wire import upstream_pb2 as wire
from attestation.errors import Malformed


@dataclass(frozen=True)
class UpstreamTool:
    name: str
    definition_sha256: str
    definition: dict[str, Any]


class Upstreams:
    """From `Client.upstreams`, for operators."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def set_credential(self, upstream: str, secret: str | None) -> None:
        """None takes it away."""
        if secret == "":
            raise Malformed("the credential is empty")
        self._connection.call(
            wire.SetCredentialRequest(upstream=upstream, secret=secret, salt=secrets.token_bytes(32))
        )

    def tools(self, upstream: str) -> list[UpstreamTool]:
        """As it defines them now, with the hash that a catalogue pins."""
        replies = self._connection.stream(wire.ListUpstreamToolsRequest(upstream=upstream))
        return [
            UpstreamTool(each.name, each.definition_sha256, json.loads(each.definition_json))
            for each in replies
        ]
