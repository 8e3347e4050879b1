"""Measures how long 100 clients take to attest at once, when the TEE needs two seconds for a report.

The earliest clients share the first report, and all that arrive while it is being produced share the second.
"""

import json
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from appliance.client import Client
from attestation.verify import load_trust
from tests.support.cloud import FakeCloud
from tests.support.cloud_steps import deployed

CLIENTS, REPORT_SECONDS = 100, 2


def measure(kind):
    with (
        tempfile.TemporaryDirectory() as name,
        FakeCloud(kind).serving(Path(name)) as cloud,
        deployed(Path(name), cloud) as (deployer, guest),
    ):
        trust, key = load_trust(deployer.folder.trust), deployer.folder.key("agent")
        cloud.report_seconds, before, together = (
            REPORT_SECONDS,
            cloud.calls["hardware"],
            threading.Barrier(CLIENTS + 1),
        )

        def connect(_):
            together.wait()
            with Client(guest.address, trust, key, allow_simulated=True) as client:
                return client.kernel.level

        with ThreadPoolExecutor(CLIENTS) as pool:
            levels = pool.map(connect, range(CLIENTS))
            together.wait()
            start = time.monotonic()
            at_level_3 = list(levels).count(3)
        seconds = round(time.monotonic() - start, 1)
        return {
            "tee": kind,
            "at_level_3": at_level_3,
            "seconds": seconds,
            "reports": cloud.calls["hardware"] - before,
        }


if __name__ == "__main__":
    for kind in sys.argv[1:] or ("azure-snp", "azure-tdx", "snp", "tdx"):
        print(json.dumps(measure(kind)), flush=True)
