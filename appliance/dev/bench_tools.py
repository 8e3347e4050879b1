"""The benchmark's tool calls: agents with delegations, and an upstream server that does almost nothing."""

import http.client
import json
import secrets
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import timedelta
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance import examples
from appliance.client import Gateway, aps
from appliance.dev.layout import OPERATOR, PRINCIPAL, DevFolder, Ready
from appliance.dev.provisioning import write_toml
from appliance.dev.seeding import connect, sample_booking
from attestation.encoding.canonical import JsonObject
from attestation.errors import VerificationError
from attestation.records.aps.catalogue import digest_of
from attestation.verify import load_trust

TOOL, UPSTREAM, CENTS, LOOPBACK = "reserve", "benchmark", "iso4217:USD:minor", "127.0.0.1"
DEFINITION = {"name": TOOL, "description": "Changes a booking", "inputSchema": {"type": "object"}}
CATALOGUE = {
    TOOL: {
        "upstream": UPSTREAM,
        "definition_sha256": digest_of(DEFINITION),
        "scopes": ["travel:book"],
        "reversibility": "compensable",
        "inputs": {"supplier_id": "string", "fare_cents": "integer"},
        "spend": {"unit": CENTS, "argument": "fare_cents"},
    }
}
ACTION, MAX_FARE, DIRECT_CALLS = f'action == Action::"soos:tool:{TOOL}"', 20_000, 200
POLICY = f"""
@id("agents-reserve") permit (principal is Agent, {ACTION}, resource);
@id("costly-reservations") forbid (principal, {ACTION}, resource)
when {{ context.call.arguments.fare_cents > {MAX_FARE} }};
"""
RESULTS: dict[str, JsonObject] = {
    "initialize": {
        "protocolVersion": "2025-11-25",
        "capabilities": {"tools": {}},
        "serverInfo": {"name": UPSTREAM, "version": "1"},
    },
    "tools/list": {"tools": [DEFINITION]},
    "tools/call": {"content": [{"type": "text", "text": "done"}]},
}


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self) -> None:
        request, body = json.loads(self.rfile.read(int(self.headers["Content-Length"]))), b""
        if "id" in request:
            result = RESULTS.get(request["method"])
            answer = {"result": result} if result else {"error": {"code": -32601, "message": "unknown"}}
            body = json.dumps({"jsonrpc": "2.0", "id": request["id"]} | answer).encode()
        self.send_response_only(200 if body else 202)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object, **__: object) -> None:
        pass


class _Server(ThreadingHTTPServer):
    request_queue_size = 512


@contextmanager
def upstream(folder: DevFolder) -> Iterator[int]:
    """Serves the tool from this process, so that its CPU time is not the appliance's. Yields its port."""
    with _Server((LOOPBACK, 0), _Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            folder.path.mkdir()
            url = f"http://{LOOPBACK}:{server.server_port}/mcp"
            write_toml(folder.gateway, {"upstreams": {UPSTREAM: {"url": url}}})
            yield server.server_port
        finally:
            server.shutdown()


def direct_seconds(port: int) -> float:
    """Returns the median time of a call that goes straight to the upstream."""
    latencies = []
    with closing(http.client.HTTPConnection(LOOPBACK, port, timeout=30)) as connection:
        for number in range(DIRECT_CALLS):
            began, params = time.perf_counter(), {"name": TOOL, "arguments": _arguments()}
            request = {"jsonrpc": "2.0", "id": number, "method": "tools/call", "params": params}
            connection.request("POST", "/mcp", json.dumps(request).encode())
            json.load(connection.getresponse())
            latencies.append(time.perf_counter() - began)
    return statistics.median(latencies)


def prepare(folder: DevFolder, ready: Ready, count: int, opened: ExitStack) -> list[Callable[[], object]]:
    """Gives each caller its own key, passport, object, delegation with a budget, and connection."""
    root, trust, day = folder.key(PRINCIPAL), load_trust(folder.trust), timedelta(days=1)
    with connect(folder, ready.grpc, OPERATOR) as operator:
        operator.passports.record_standing(aps.did_of(root.public_key()), root_for=PRINCIPAL)
    callers: list[Callable[[], object]] = []
    with connect(folder, ready.grpc, PRINCIPAL) as principal:
        for number in range(count):
            key = Ed25519PrivateKey.generate()
            delegation = aps.issue_delegation(
                root,
                aps.did_of(key.public_key()),
                scopes=["travel:*"],
                lifetime=day,
                budget=aps.Budget(CENTS, 10**12),
                reversibility="compensable",
            )
            passport = aps.issue_passport(key, name=f"agent-{number}", owner="example-tours", lifetime=day)
            booking = principal.create_object(examples.BOOKING_TYPE_ID, sample_booking(number + 2))
            principal.passports.delegate(delegation, so_id=booking.so_id, passport=passport)
            gateway = opened.enter_context(Gateway(ready.https, trust, key, delegation, allow_simulated=True))
            callers.append(partial(_call, gateway))
    return callers


def _arguments() -> JsonObject:
    return {"supplier_id": f"supplier-{secrets.token_hex(6)}", "fare_cents": 1 + secrets.randbelow(MAX_FARE)}


def _call(gateway: Gateway) -> None:
    if gateway.call(TOOL, _arguments()).content != RESULTS["tools/call"]["content"]:
        raise VerificationError("the gateway did not pass on the upstream's result")
