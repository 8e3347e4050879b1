"""Reads a tool call's whole arguments or its result, and checks them against their hash in the log."""

import json
from typing import Any

from appliance.client.connection import Connection
from appliance.wire import passport_pb2 as wire
from attestation.encoding.digests import sha256_hex
from attestation.errors import VerificationError
from attestation.records.aps.catalogue import digest_of


def read_arguments(connection: Connection, call_id: str, sha256: str) -> dict[str, Any]:
    content = _read(connection, wire.ReadCallContentRequest(call_id=call_id))
    if sha256_hex(content) != sha256:
        raise VerificationError("the arguments that the kernel sent do not match their hash in the log")
    return dict(json.loads(content))


def read_result(connection: Connection, call_id: str, sha256: str) -> dict[str, Any]:
    result = dict(json.loads(_read(connection, wire.ReadCallContentRequest(call_id=call_id, result=True))))
    if digest_of(result) != sha256:
        raise VerificationError("the result that the kernel sent does not match its hash in the log")
    return result


def _read(connection: Connection, request: wire.ReadCallContentRequest) -> bytes:
    return b"".join(reply.chunk for reply in connection.stream(request))
