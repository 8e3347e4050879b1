"""Kills a follower and its kernel under load, and compares the collector's rows with those of the log."""

import json
import secrets
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from appliance.client import Client
from appliance.dev.seeding import seed
from attestation.errors import Denied, Unavailable
from tests.support import forks
from tests.support.collector import collecting
from tests.support.commands import gec, serving
from tests.support.ports import free_port
from tests.support.rig import CHECK, REVISE, Cast
from tests.support.waiting import wait_for

KILLS, RANDOM = 10, secrets.SystemRandom()


def load(cast, mandate, stop):
    """Asks for permitted and for denied transitions, across restarts, until `stop` is set."""
    while not stop.wait(0.05):
        with (
            suppress(Unavailable),
            Client(cast.grpc, cast.trust, cast.key("agent"), allow_simulated=True, timeout=3) as agent,
        ):
            session = agent.open_session(mandate)
            while not stop.wait(0.05):
                with suppress(Denied):
                    session.transition(RANDOM.choice([CHECK, REVISE]))


@pytest.mark.usefixtures("on_disk")
def test_the_collector_has_every_row_after_ten_kills_of_each_side(provision, tmp_path):
    address, stop = f"127.0.0.1:{free_port()}", threading.Event()
    with provision() as (folder, _), collecting() as collector, ExitStack() as running:
        config = folder.config.read_text()
        folder.config.write_text(config.replace('grpc = "127.0.0.1:0"', f'grpc = "{address}"'))
        options = "--trust", folder.trust, "--allow-simulated"
        words = (
            "audit",
            "follow",
            address,
            *options,
            "--key",
            folder.keys / "auditor.pem",
            "--interval=PT0.1S",
        )
        words += "--state", tmp_path / "state", "--to", collector.url

        def start_kernel():
            return running.enter_context(serving(folder.config))[0]

        def start_follower():
            return running.enter_context(forks.child(*words))

        def wait_for_rows():
            count = len(collector.rows)
            wait_for(lambda: len(collector.rows) > count or follower.poll() is not None)
            assert follower.poll() is None

        kernel, cast = start_kernel(), Cast(folder, address)
        seed(folder, address)
        mandate, follower = cast.engage()[1], start_follower()
        with ThreadPoolExecutor(1) as pool, ExitStack() as loading:
            work = pool.submit(load, cast, mandate, stop)
            loading.callback(stop.set)
            for number in range(KILLS):
                wait_for_rows()
                time.sleep(RANDOM.uniform(0, 0.5))
                kernel.kill()
                kernel.wait()
                kernel = start_kernel()
                # Every second kill comes after the collector has stored the rows, and before it has answered.
                if number % 2:
                    collector.on_rows = follower.kill
                else:
                    wait_for_rows()
                    time.sleep(RANDOM.uniform(0, 0.5))
                    follower.kill()
                assert follower.wait(60) == -signal.SIGKILL
                collector.on_rows, follower = lambda: None, start_follower()
        work.result()
        cast.hang_up()
        # This row can come only from the last follower.
        cast.engage()[2].transition(CHECK)
        cast.auditor.export_audit(tmp_path / "whole")
        cast.hang_up()
        lines = gec("audit", "query", tmp_path / "whole", *options, "--format=jsonl").stdout.splitlines()
        expected = {row["log_index"]: row for row in map(json.loads, lines)}
        wait_for(lambda: {row["log_index"] for row in collector.rows} == expected.keys())
        follower.terminate()
        assert follower.wait(15) == 0
    assert [row for row in collector.rows if row != expected[row["log_index"]]] == []
    assert len(collector.rows) - KILLS // 2 >= len(expected) > 2 * KILLS
    assert {row["outcome"] for row in expected.values()} >= {"permit", "deny"}
    assert list((tmp_path / "state.work").glob(".export-*")) == []
    print(f"{len(expected)} rows, and {len(collector.rows) - len(expected)} repeats")
