"""The calls that manage upstreams, which are the MCP servers behind the gateway."""

import json
import secrets
from dataclasses import dataclass
from typing import Any

from appliance.client.connection import Connection
from appliance.wire import upstream_pb2 as wire
from attestation.errors import FailedPrecondition, Malformed

ERROR_OUTPUT = "; its standard error ends with:\n"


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


@dataclass(frozen=True)
class UpstreamListing:
    """
    What the gateway finds at an upstream.

    - `tools` are the tools that you can add to the policy bundle's list of tools (the tool catalogue).
    - `left_out` maps each tool that the gateway cannot offer to the reason. If the gateway did not read the
      upstream's whole list, one more item says why. It does not name the unread tools.
    - `error_output` applies to an upstream that is a local program. It is the end of the standard error from
      the last failed run, with the upstream's credential removed. It is empty if no run has failed since the
      kernel started.
    """

    tools: list[UpstreamTool]
    left_out: dict[str, str]
    error_output: str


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
        return self.listing(upstream).tools

    def listing(self, upstream: str) -> UpstreamListing:
        """
        Returns the tools that an upstream currently offers, and those that the gateway leaves out.

        Raises `FailedPrecondition` if the upstream cannot be used. For a local program, the message ends with
        its standard error.
        """
        request = wire.ListUpstreamToolsRequest(upstream=upstream, include_problems=True)
        tools, left_out, error_output = [], {}, ""
        try:
            for each in self._connection.stream(request):
                if each.error_output:
                    error_output = each.error_output
                elif each.left_out_reason:
                    left_out[each.name] = each.left_out_reason
                else:
                    tools.append(
                        UpstreamTool(each.name, each.definition_sha256, json.loads(each.definition_json))
                    )
        except FailedPrecondition as error:
            if not error_output:
                raise
            raise FailedPrecondition(f"{error}{ERROR_OUTPUT}{error_output}") from error
        return UpstreamListing(tools, left_out, error_output)
