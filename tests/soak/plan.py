"""The setup and the faults of each run of the soak test."""

import multiprocessing
import random
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from appliance.dev.simulators import simulated_tpm
from tests.soak import harness
from tests.soak.deployment import Setup
from tests.support.power import MountedDisk, RecordedDisk, can_mount
from tests.support.tools import Shop

# A run has a setup by its seed, and a mounted disk if its setup and this machine allow one.
SETUPS = [
    (Setup("sqlite", "hsm", "entry"), MountedDisk),
    (Setup("postgres", "hsm", "batch", shadows=3), MountedDisk),
    (Setup("sqlite", "tpm", "batch"), RecordedDisk),
    (Setup("postgres", "tpm", "entry"), MountedDisk),
    (Setup("sqlite", "hsm", "batch"), RecordedDisk),
    (Setup("postgres", "hsm", "entry", shadows=3), MountedDisk),
]
# How often each fault occurs in a run. A cluster also has a failover for each of its shadows.
FAULTS = {
    "power_cut": 4,
    "power_cut_at_a_step": 5,
    "power_cut_in_a_cascade": 1,
    "clock_ahead_by_minutes": 2,
    "clock_ahead_by_a_day": 2,
    "clock_ahead_by_ten_years": 2,
    "clock_back": 3,
    "clock_confirmed": 1,
    "kill": 2,
    "kill_at_a_call": 3,
    "kill_at_a_step": 3,
    "kill_in_a_cascade": 1,
    "full_disk": 1,
    "store_fails": 1,
    "signing_fails": 1,
    "no_tpm": 1,
    "no_service": 1,
}


def processes(jobs):
    """Returns a pool with a new process for each run, whose fork server must have its disk's environment."""
    return ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), max_tasks_per_child=1)


def manufacture_tpms(home):
    folders = [home / f"tpm-{number}" for number in range(2 + max(each.shadows for each, _ in SETUPS))]
    for folder in folders:
        with simulated_tpm(folder):
            pass
    return folders


def run_seed(tpms, faults, first, defect, seed):
    setup, disk_kind = SETUPS[seed % len(SETUPS)]
    disk_kind, began = disk_kind if can_mount() else RecordedDisk, time.monotonic()
    if not faults:
        faults = [*Counter(FAULTS, failover=setup.shadows).elements()]
        random.Random(seed).shuffle(faults)  # noqa: S311
    with tempfile.TemporaryDirectory(prefix="gec-soak-") as name:
        # PostgreSQL runs as another user.
        (home := Path(name)).chmod(0o711)
        (home / "shop").mkdir()
        with Shop(home / "shop").serving() as shop:
            options = {"number": seed, "disk_kind": disk_kind, "defect": defect}
            result = harness.run(home, setup, faults[:first], tpms, shop, **options)
    print(
        f"seed {seed} passed in {time.monotonic() - began:.0f} s: {setup}, {disk_kind.__name__}", flush=True
    )
    return result
