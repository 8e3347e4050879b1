"""Measures cMCP's gateway in its own environment. Run it as `python peer_cmcp.py SECONDS FOLDER`."""

import hashlib
import json
import os
import secrets
import socket
import sqlite3
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler
from importlib.metadata import version
from pathlib import Path
from socketserver import ThreadingTCPServer

import httpx
from cmcp_runtime.mcp.tls_pinning import PLACEHOLDER_FINGERPRINT

LOOPBACK = "127.0.0.1"
# cMCP refuses a session's eleventh call, and has no setting for that.
CALLS_PER_SESSION = 10
# The gateway has one session at a time, so this is as near to our 16 callers as it allows.
CALLERS = CALLS_PER_SESSION
# Calling one tool four times in a row adds an audit entry, so each call in a session uses a different tool.
PERMITTED = [f"confirm{n}" for n in range(CALLS_PER_SESSION)]
FORBIDDEN = "cancel"
TOOLS = [*PERMITTED, FORBIDDEN]
POLICY = f"""
permit (principal, action, resource);
forbid (principal, action, resource == Resource::"{FORBIDDEN}");
"""
DEFINITION = {"description": "Changes a booking", "input_schema": {"type": "object"}}
INCLUDES = (
    "One tool call through the software-only HTTP gateway, with no TLS or HSM: a bearer token, Cedar on "
    "request and response, the upstream call, an unsigned fsynced audit entry, and a tenth of closing a "
    "session with a signed claim, since a session allows ten calls. For that reason it has ten callers."
)


class Upstream(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if request["method"] == "tools/list":
            result = {"tools": [{"name": name, **DEFINITION} for name in TOOLS]}
        else:
            result = {"content": [{"type": "text", "text": "done"}]}
        body = json.dumps({"jsonrpc": "2.0", "id": request["id"], "result": result}).encode()
        self.send_response_only(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


def configure(folder: Path, port: int, upstream_port: int) -> None:
    digest = hashlib.sha256(json.dumps(DEFINITION, sort_keys=True, separators=(",", ":")).encode())
    date = "2026-01-01T00:00:00Z"
    entry = {
        "server": {
            "display_name": "bookings",
            "url": f"http://{LOOPBACK}:{upstream_port}/mcp",
            "transport": "streamable-http",
            "tls_fingerprint": PLACEHOLDER_FINGERPRINT,
        },
        "approved_definition": DEFINITION,
        "definition_hash": f"sha256:{digest.hexdigest()}",
        "added_at": date,
        "approved_by": "bench",
    }
    manifest = {"version": "1.0.0", "authored_at": date, "author_identity": "bench", "commit_sha": "0"}
    # The defaults would listen on every interface, and probe for a TEE whose provider may call its vendor.
    config = {
        "listen_addr": f"{LOOPBACK}:{port}",
        "attestation": {"provider": "software-only", "enforcement_mode": "enforcing"},
    }
    (folder / "policy").mkdir()
    (folder / "policy/bench.cedar").write_text(POLICY)
    (folder / "policy/schema.cedarschema").write_text("{}")
    (folder / "policy/manifest.json").write_text(json.dumps(manifest))
    (folder / "catalog.json").write_text(json.dumps([{"tool_name": name, **entry} for name in TOOLS]))
    (folder / "config.yaml").write_text(json.dumps(config))


@contextmanager
def gateway(folder: Path, upstream_port: int) -> Iterator[tuple[int, httpx.Client]]:
    with socket.create_server((LOOPBACK, 0)) as free:
        port = free.getsockname()[1]
    configure(folder, port, upstream_port)
    token = secrets.token_hex()
    # The environment is not inherited, because variables can enable NVIDIA's attestation service, telemetry
    # and proxies.
    environment = {
        "HOME": str(folder),
        "CMCP_DEV_MODE": "1",
        "CMCP_BEARER_TOKEN": token,
        "CMCP_SPIRE_SOCKET": str(folder / "absent"),
        # Otherwise every session parses the whole CA bundle again, for an upstream that has no TLS.
        "SSL_CERT_DIR": str(folder),
    }
    command = [Path(sys.executable).absolute().with_name("cmcp"), "start", "--config", "config.yaml"]
    log = folder / "gateway.log"
    with log.open("w") as output:
        child = subprocess.Popen(command, cwd=folder, env=environment, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + 60
        while "Uvicorn running" not in log.read_text():
            if child.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"cMCP did not start:\n{log.read_text()}")
            time.sleep(0.05)
        url, headers = f"http://{LOOPBACK}:{port}", {"Authorization": f"Bearer {token}"}
        with httpx.Client(base_url=url, headers=headers, timeout=30, trust_env=False) as client:
            yield child.pid, client
    finally:
        child.kill()
        child.wait()


def cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def call(client: httpx.Client, tool: str) -> httpx.Response:
    params = {"name": tool, "arguments": {"booking": f"eu-west-{secrets.token_hex(6)}"}}
    return client.post("/mcp", json={"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params})


def run_session(client: httpx.Client, callers: ThreadPoolExecutor) -> None:
    for reply in callers.map(lambda tool: call(client, tool), PERMITTED):
        result = reply.raise_for_status().json()["result"]
        if result["content"][0]["text"] != "done":
            sys.exit(f"cMCP did not relay the upstream's answer: {reply.text}")
    client.post(f"/sessions/{result['_cmcp']['session_id']}/close").raise_for_status()


def check_log(path: Path, allowed: int) -> None:
    with closing(sqlite3.connect(path)) as log:
        rows = log.execute("SELECT payload FROM audit_entries WHERE entry_type = 'tool_call'")
        decisions = [json.loads(payload)["policy_decision"] for (payload,) in rows]
    if decisions != ["allow"] * allowed + ["deny"]:
        sys.exit(f"cMCP's audit log does not hold {allowed} allowed calls and then a denied one")


def main(seconds: float, folder: Path) -> None:
    ThreadingTCPServer.request_queue_size = 64
    upstream = ThreadingTCPServer((LOOPBACK, 0), Upstream)
    threading.Thread(target=upstream.serve_forever, daemon=True).start()
    with gateway(folder, upstream.server_address[1]) as (pid, client), ThreadPoolExecutor(CALLERS) as callers:
        # The first session is not timed, because it triggers lazy imports.
        run_session(client, callers)
        operations, began, cpu_began = 0, time.perf_counter(), cpu_seconds(pid)
        while time.perf_counter() - began < seconds:
            run_session(client, callers)
            operations += CALLS_PER_SESSION
        elapsed, cpu = time.perf_counter() - began, cpu_seconds(pid) - cpu_began
        refusal = call(client, FORBIDDEN)
        if refusal.status_code != 403 or refusal.json()["error"]["data"]["error_code"] != "POLICY_DENY":
            sys.exit(f"cMCP's policy did not refuse a forbidden call: {refusal.text}")
    upstream.shutdown()
    check_log(folder / "audit.db", CALLS_PER_SESSION + operations)

    figures = {
        "name": "cMCP",
        "version": version("cmcp-runtime"),
        "operations": operations,
        "operations_per_cpu_second": round(operations / cpu, 1),
        "operations_per_second": round(operations / elapsed, 1),
        "includes": INCLUDES,
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main(float(sys.argv[1]), Path(sys.argv[2]).absolute())
