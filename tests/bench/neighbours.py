"""Measures revocations and memory beside each kind of heavy load (`make bench-neighbours`).

Each case gets a new development appliance. The load runs in this process. A second process revokes one
mandate after another, so that the load's own client does not delay it.

A case is a subclass of `Case` in a module of `tests/bench/loads`. Give the names of cases to run only those.
"""

import importlib
import json
import multiprocessing
import pkgutil
import re
import statistics
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from appliance.client import Client, mandate_id
from appliance.dev import usage
from appliance.dev.appliance import starting, wait_until_ready
from appliance.dev.layout import DevFolder
from tests.bench import loads
from tests.bench.loads import Case
from tests.support.rig import Cast

# The number of mandates that are bound in advance, and the pause between two revocations.
PROBES, PAUSE_SECONDS = 600, 0.15


class PatientCast(Cast):
    def connect(self, key):
        return Client(self.grpc, self.trust, key, allow_simulated=True, timeout=120)


def revoke_until_stopped(path, address, pipe):
    cast, seconds = PatientCast(DevFolder(path), address), []
    mandates = [cast.mandate(cast.booking()) for _ in range(PROBES)]
    for mandate in mandates:
        cast.principal.bind_mandate(mandate)
    pipe.send("ready")
    pipe.recv()
    while mandates and not pipe.poll(PAUSE_SECONDS):
        began = time.monotonic()
        cast.principal.revoke_mandate(mandate_id(mandates.pop()), "Measured")
        seconds.append(time.monotonic() - began)
    pipe.send(seconds)


def peak_megabytes(pid):
    """Returns the sum of the peaks of the kernel and its workers, without the services beside it."""
    total = usage.peak_megabytes(pid)
    for child in usage.with_children(pid)[1:]:
        with suppress(OSError):
            command = Path(f"/proc/{child}/cmdline").read_bytes()
            if re.search(rb"appliance\.|multiprocessing", command) and b"transparency" not in command:
                total += usage.peak_megabytes(child)
    return total


def measure(case):
    with tempfile.TemporaryDirectory(prefix="gec-neighbours-") as name:
        folder = DevFolder(Path(name))
        with case.configured(folder), starting(folder, *case.options) as process:
            ready = wait_until_ready(folder, process)
            cast = PatientCast(folder, ready.grpc, ready.https)
            cast.pid = process.pid
            ours, theirs = (spawn := multiprocessing.get_context("spawn")).Pipe()
            prober = spawn.Process(target=revoke_until_stopped, args=(folder.path, ready.grpc, theirs))
            prober.start()
            theirs.close()
            try:
                ours.recv()
                case.prepare(cast)
                ours.send("start")
                began = time.monotonic()
                figures = case.load(cast) or {}
                elapsed = time.monotonic() - began
                with suppress(BrokenPipeError):
                    ours.send("stop")
                seconds = ours.recv()
            finally:
                prober.kill()
                cast.hang_up()
            return {
                "case": case.name,
                "seconds": round(elapsed, 1),
                "revocations": len(seconds),
                "median_ms": round(statistics.median(seconds) * 1000),
                "slowest_ms": round(max(seconds) * 1000),
                "peak_memory_mb": round(peak_megabytes(process.pid)),
            } | figures


def main(names):
    for module in pkgutil.iter_modules(loads.__path__):
        importlib.import_module(f"{loads.__name__}.{module.name}")
    if unknown := set(names) - Case.known.keys():
        sys.exit(f"there is no case {unknown.pop()}; the cases are {', '.join(Case.known)}")
    for name in names or Case.known:
        print(json.dumps(measure(Case.known[name]())), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
