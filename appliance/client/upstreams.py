"""The calls that manage upstreams, which are the MCP servers behind the gateway."""

import json
import secrets
from dataclasses import dataclass
from typing import Any

from appliance.client.connection import Connection
from appliance.wire import upstream_pb2 as wire
from attestation.errors import Malformed


@dataclass(frozen=True)
class UpstreamTool:
    """
    A tool that an upstream offers.

    `definition` is the tool's Model Context Protocol (MCP) definition, and `definition_sha256` is its hash,
    which you put in the policy bundle's list of tools (the tool catalogue) to pin that definition.
    """

    name: str
    definition_sha256: str
    definition: dict[str, Any]


class Upstreams:
    """
    The calls with which an operator manages the gateway's upstreams, available as `Client.upstreams`.

    An upstream is a Model Context Protocol (MCP) server, identified by its name in the kernel's
    configuration.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def set_credential(self, upstream: str, secret: str | None) -> None:
        """
        Stores the credential that the kernel presents to an upstream, or removes it if `secret` is None.

        No call can read a credential back. Raises `Malformed` if `secret` is an empty string.
        """
        if secret == "":
            raise Malformed("the credential is empty")
        request = wire.SetCredentialRequest(upstream=upstream, secret=secret, salt=secrets.token_bytes(32))
        self._connection.call(request, withdraws=secret is None)

    def tools(self, upstream: str) -> list[UpstreamTool]:
        """Returns the tools that an upstream currently offers, with the hash of each definition."""
        replies = self._connection.stream(wire.ListUpstreamToolsRequest(upstream=upstream))
        return [
            UpstreamTool(each.name, each.definition_sha256, json.loads(each.definition_json))
            for each in replies
        ]
