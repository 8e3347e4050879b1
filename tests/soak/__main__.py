"""Runs the soak test (`make soak`). The seed of a run determines its setup and the order of its faults."""

import argparse
import os
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

from tests.soak.defects import DEFECTS, SEED
from tests.soak.plan import FAULTS, manufacture_tpms, processes, run_seed

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--runs", type=int, default=10)
parser.add_argument("--seed", type=int, default=0, help="The first run's. Timing still differs each time.")
parser.add_argument("--jobs", type=int, default=3, help="How many runs take place at once.")
parser.add_argument("--first", type=int, help="Stops each run after this many faults.")
parser.add_argument("--faults", nargs="+", choices=[*FAULTS, "failover"], help="Injects these, in order.")
parser.add_argument("--defect", choices=DEFECTS, help="Plants a defect in the kernels, so that a run fails.")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
options, began = parser.parse_args(), time.monotonic()
faults, counts, failed = Counter(), Counter(), []
if planted := DEFECTS.get(options.defect):
    options.runs, options.seed, options.faults = 1, SEED, planted.faults
with tempfile.TemporaryDirectory(prefix="gec-soak-") as name, processes(options.jobs) as pool:
    one = partial(run_seed, manufacture_tpms(Path(name)), options.faults, options.first, options.defect)
    runs = {seed: pool.submit(one, seed) for seed in range(options.seed, options.seed + options.runs)}
    for seed, run in runs.items():
        if error := run.exception():
            failed.append(seed)
            print(f"seed {seed} failed:", error.__cause__ or error, flush=True)
        else:
            faults.update(run.result()[0])
            counts.update(run.result()[1])
for title, tally in (f"{faults.total()} faults", faults), ("load and checks", counts):
    print(f"\n{title}", *(f"{count:8,}  {what}" for what, count in sorted(tally.items())), sep="\n")
minutes = (time.monotonic() - began) / 60
print(f"\n{len(runs) - len(failed)} of {len(runs)} runs passed, in {minutes:.1f} minutes")
sys.exit(f"These seeds failed: {failed}" if failed else 0)
