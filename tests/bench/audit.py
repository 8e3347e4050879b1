"""Measures the memory and the speed of `gec audit query` over logs of several sizes (`make bench-audit`).

It fills one log as `tests.bench.scale` does, and exports it at each size. With `--trust`, it measures the
given packages instead. Each query runs in a new process, and writes every row as JSON lines.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

ENTRIES_PER_OBJECT = 12


def export_after(folder, objects, package):
    """Adds objects to the log, exports it, and returns the path of its trust file."""
    # A child's peak memory includes its parent's, so the measuring process must not import these.
    from appliance.client import Client
    from appliance.dev.appliance import starting, wait_until_ready
    from appliance.dev.layout import AUDITOR, DevFolder
    from attestation.verify import load_trust

    dev = DevFolder(folder)
    if not dev.trust.exists():
        with starting(dev, "--signing=batch") as process:
            wait_until_ready(dev, process)
    fill = [sys.executable, "-m", "tests.bench.scale", str(objects), folder]
    subprocess.run(fill, check=True, stdout=subprocess.DEVNULL)
    with starting(dev, "--signing=batch") as process:
        address = wait_until_ready(dev, process).grpc
        with Client(address, load_trust(dev.trust), dev.key(AUDITOR), allow_simulated=True) as auditor:
            auditor.export_audit(package)
    return dev.trust


def measure(package, trust):
    command = [Path(sys.executable).with_name("gec"), "audit", "query", package, "--trust", trust]
    began = time.monotonic()
    with subprocess.Popen([*command, "--allow-simulated", "--format=jsonl"], stdout=subprocess.PIPE) as query:
        rows = sum(1 for _ in query.stdout)
        _, status, used = os.wait4(query.pid, 0)
    seconds = time.monotonic() - began
    if status:
        sys.exit(f"the query over {package} failed")
    with (package / "events.jsonl").open("rb") as events:
        entries = sum(1 for _ in events)
    found = {
        "entries": entries,
        "rows": rows,
        "seconds": round(seconds, 1),
        "entries_per_second": round(entries / seconds),
        "entries_per_cpu_second": round(entries / (used.ru_utime + used.ru_stime)),
        "peak_memory_mb": round(used.ru_maxrss * 1024 / 1e6),
    }
    print(json.dumps(found), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("packages", nargs="*", type=Path, help="The folders of existing packages.")
    parser.add_argument("--trust", type=Path, help="The trust file for those packages.")
    parser.add_argument("--entries", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    given = parser.parse_args()
    if bool(given.packages) != bool(given.trust):
        parser.error("give both packages and --trust, or neither")
    for package in given.packages:
        measure(package, given.trust)
    with tempfile.TemporaryDirectory(prefix="gec-audit-") as name, ProcessPoolExecutor(1) as builder:
        made = 0
        for entries in () if given.packages else sorted(given.entries):
            # The log is filled a hundred objects at a time.
            objects, package = -(-entries // ENTRIES_PER_OBJECT // 100) * 100, Path(name, str(entries))
            measure(
                package, builder.submit(export_after, Path(name, "dev"), objects - made, package).result()
            )
            made = objects


if __name__ == "__main__":
    main()
