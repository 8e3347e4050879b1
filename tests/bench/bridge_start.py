"""
Measures one tool call through a newly started stdio bridge, against `gec dev` and mcp-server-time.

Each run starts the bridge, initializes it, lists the tools and calls one, as a client without a lasting
session does. The CPU time is that of the bridge's whole process, and leaves out the kernel's.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from appliance.dev.processes import GEC, child

RUNS = 7
HELLO = {"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": {"name": "bench", "version": "1"}}


def children_cpu():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def measure(entry, environment):
    """Returns the seconds until the call's result, and the bridge's CPU seconds."""
    command, pipe = [entry["command"], *entry["args"]], subprocess.PIPE
    start, cpu = time.monotonic(), children_cpu()
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, text=True) as bridge:

        def send(method, **fields):
            print(json.dumps({"jsonrpc": "2.0", "method": method} | fields), file=bridge.stdin, flush=True)

        def ask(method, **params):
            send(method, id=method, params=params)
            return next(each for each in map(json.loads, bridge.stdout) if "id" in each)["result"]

        ask("initialize", **HELLO)
        send("notifications/initialized")
        name = next(each["name"] for each in ask("tools/list")["tools"] if "current" in each["name"])
        result = ask("tools/call", name=name, arguments={"timezone": "UTC"})
        seconds = time.monotonic() - start
        assert not result["isError"], result
    return seconds, children_cpu() - cpu


def main(folder):
    upstream = sys.executable, "-m", "mcp_server_time"
    subprocess.run([*GEC, "mcp", "init", "--dir", folder / "dev", "--", *upstream], check=True, stdout=2)
    with child([*GEC, "dev", "--dir", str(folder / "dev"), "--json"]) as kernel:
        [entry] = json.loads(Path(json.loads(kernel.stdout.readline())["mcp_config"]).read_text())[
            "mcpServers"
        ].values()
        # An installed package has compiled modules. The first run writes them here, and is not counted.
        compiled = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder / "compiled")}
        environment = os.environ | entry.get("env", {}) | compiled
        _, *runs = (measure(entry, environment) for _ in range(RUNS + 1))
    seconds, cpu = (round(statistics.median(each), 2) for each in zip(*runs, strict=True))
    print(json.dumps({"runs": RUNS, "median_seconds": seconds, "median_bridge_cpu_seconds": cpu}))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
