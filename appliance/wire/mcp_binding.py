"""The names by which signatures and receipts travel in MCP's `_meta`."""

from msgspec import Struct

from appliance.wire.status import ERROR_OF, code_of
from attestation.encoding.canonical import JsonObject
from attestation.encoding.times import Time
from attestation.errors import GecError, Unavailable

LIST, CALL = "mcp:tools/list", "mcp:tools/call"
# Of requests.
PROOF, DELEGATION, INTENT = "soos-gec/proof", "soos-gec/delegation", "soos-gec/intent"
# Of a listed tool, and of results.
TERMS, RECEIPTS, RECORD, DENIAL = (
    "soos-gec/terms",
    "soos-gec/receipts",
    "soos-gec/record",
    "soos-gec/denial",
)
HELD = "HEM_PENDING"
# Outside the range that JSON-RPC reserves. Its data has the name of the gRPC status.
ERROR_CODE = -31000


class Terms(Struct, frozen=True):
    scopes: tuple[str, ...] = ()
    timeout_seconds: int = 0


class Refusal(Struct, frozen=True, omit_defaults=True):
    deny_code: str
    deny_reason: str
    hem_id: str | None = None
    timeout_at: Time | None = None


def fitted(fields: JsonObject, version: str) -> JsonObject:
    """A tool or a result. Before 2026, structured content could only be an object."""
    misfits = {
        "structuredContent": not isinstance(fields.get("structuredContent"), dict),
        "outputSchema": fields.get("outputSchema", {}).get("type") != "object",
    }
    return {name: value for name, value in fields.items() if version >= "2026" or not misfits.get(name)}


def status_of(error: GecError) -> str:
    return str(code_of(error).name)


def error_of(status: object) -> type[GecError]:
    return next((error for code, error in ERROR_OF.items() if code.name == status), Unavailable)
