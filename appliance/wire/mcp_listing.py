"""A tool's definition in the form that one version of MCP allows. It needs the mcp package."""

from mcp.types import methods

from appliance.wire.mcp_binding import for_protocol_version
from attestation.encoding.canonical import JsonObject


def for_listing(definition: JsonObject, version: str) -> JsonObject:
    """Raises `ValueError` if a client would reject the definition, and with it the whole list."""
    tools = [for_protocol_version(definition, version)]
    listing = {"tools": tools, "resultType": "complete", "ttlMs": 0, "cacheScope": "private"}
    found: JsonObject = methods.serialize_server_result("tools/list", version, listing)["tools"][0]
    return found
