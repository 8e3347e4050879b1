"""Runs our benchmarks and those of comparable products in one run (`make bench`).

The argument is a folder for the other products' packages.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from dataclasses import replace
from operator import attrgetter
from pathlib import Path

from rich.console import Console
from rich.table import Table

from appliance.dev import bench, processes

HERE = Path(__file__).parent
SLOW = sys.executable, "-P", HERE / "slow_hsm.py"
BATCH = bench.Load("batch", seconds=8, callers=64, streaming=True)
TOOLS = replace(BATCH, workload="tools", callers=16)
RUNS = {
    "Tool calls, batch": TOOLS,
    "Tool calls, each entry signed": replace(TOOLS, signing="entry"),
    "Tool calls, batch, one caller": replace(TOOLS, callers=1),
    "Transitions, batch": BATCH,
    "Transitions, each entry signed": replace(BATCH, signing="entry"),
    "Transitions, batch, one caller": replace(BATCH, callers=1),
    "Transitions, batch, 3,000 prohibitions": replace(BATCH, prohibitions=3000),
}
# These run only with --all.
MORE_RUNS = {
    "Tool calls, each entry signed, one caller": replace(TOOLS, signing="entry", callers=1),
    "Transitions, each entry signed, one caller": replace(BATCH, signing="entry", callers=1),
    "Transitions, batch, unary calls": replace(BATCH, streaming=False),
    "Transitions, batch, 512 callers": replace(BATCH, callers=512),
    "The same, with a slow HSM": replace(BATCH, callers=512),
}
COLUMNS = {
    "operations_per_cpu_second": "Per CPU-second",
    "operations_per_second": "Per second",
    "p50_ms": "p50, ms",
    "p99_ms": "p99, ms",
    "peak_memory_mb": "MB",
    "audit_entries_per_second": "Entries audited a second",
    "disk_bytes_each": "Bytes on disk",
    "export_bytes_each": "Bytes exported",
    "compressed_export_bytes_each": "Bytes in a zip",
}
INCLUDES = {
    "A transition": "gRPC over TLS, the caller's proof, a child mandate, Cedar with 30 prohibitions, four "
    "entries, SoftHSM, a durable commit, and registration with a SCITT service.",
    "A tool call": "MCP over TLS, the signed intent, a delegation with a budget, Cedar with 30 prohibitions, "
    "the upstream call, five entries, four receipts signed in SoftHSM, two durable commits, and "
    "registration with a SCITT service.",
    "CPU time": "The callers and the upstream are not counted for any product. Our hardware is SIMULATED.",
}


def measure_peer(name, folder, seconds):
    python, lock = folder / name / "bin/python", HERE.parents[1] / f"requirements/bench-{name}.txt"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder / name], check=True)
    install = "install", "--quiet", "--disable-pip-version-check", "--no-deps", "--require-hashes"
    subprocess.run([python, "-m", "pip", *install, "-r", lock], check=True)
    with tempfile.TemporaryDirectory(prefix="gec-bench-") as scratch:
        command = python, HERE / f"peer_{name}.py", str(seconds), scratch
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def targets(ours, tenuo, cmcp):
    tools, _, one_caller, batch, entry, _, many = (ours[name] for name in RUNS)
    rate = attrgetter("operations_per_cpu_second")
    table = Table("Ratio", "Ours", "Compared with", "Result", "Target", "")
    for name, own, other, target in (
        ("Tool calls, batch, to cMCP", rate(tools), cmcp, 1.0),
        ("Transitions, batch, to Tenuo", rate(batch), tenuo, 0.25),
        ("Transitions, each entry signed, to Tenuo", rate(entry), tenuo, 0.10),
        ("Entries audited a second, batch, to Tenuo", batch.audit_entries_per_second, tenuo, 2.0),
        ("3,000 prohibitions to 30", rate(many), rate(batch), 0.5),
    ):
        verdict = "met" if own / other >= target else "MISSED"
        table.add_row(name, str(own), str(other), f"{own / other:.3f}", str(target), verdict)
    through, direct = one_caller.p50_ms, one_caller.direct_p50_ms
    cells = str(through), str(direct), f"{through - direct:.1f}", "10"
    table.add_row("Milliseconds that a tool call adds", *cells, "met" if through - direct <= 10 else "MISSED")
    return table


def main(folder, seconds, runs):
    peers = [measure_peer(name, folder, seconds) for name in ("tenuo", "cmcp")]
    table, ours = Table("", *COLUMNS.values()), {}
    for peer in peers:
        rates = peer["operations_per_cpu_second"], peer["operations_per_second"]
        table.add_row(f"{peer['name']} {peer['version']}", *map(str, rates))
    for name, load in runs.items():
        ours[name] = bench.run(replace(load, seconds=seconds), SLOW if "slow HSM" in name else processes.GEC)
        print(f"{name}: {ours[name].operations_per_cpu_second} per CPU-second", file=sys.stderr)
        table.add_row(name, *(str(getattr(ours[name], each)) for each in COLUMNS))
    console = Console(width=190)
    console.print(table, targets(ours, *(peer["operations_per_cpu_second"] for peer in peers)))
    for name, text in ({peer["name"]: peer["includes"] for peer in peers} | INCLUDES).items():
        console.print(f"{name}: {text}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seconds", type=float, default=BATCH.seconds, help="the length of each load")
    parser.add_argument("--all", action="store_true", help="add unary calls, 512 callers and a slow HSM")
    given = parser.parse_args()
    main(given.folder.absolute(), given.seconds, RUNS | (MORE_RUNS if given.all else {}))
