"""Tests restarting a kernel after `kill -9` under load."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from itertools import cycle, islice

import pytest
from pkcs11 import Attribute

from appliance.client import Client
from appliance.custody.tokens.hsm import HsmKey
from appliance.dev.layout import DevFolder
from appliance.dev.processes import GEC, child
from appliance.dev.seeding import seed
from attestation.errors import Unavailable
from tests.support import forks
from tests.support.commands import alive, children_of, gec, processes_where, serving, spawned
from tests.support.faults import patched
from tests.support.rig import CANCEL, CHECK, LATER_PHASES, REVISE, Cast
from tests.support.waiting import wait_for

AGENTS, MOST_STEPS, KILL_AFTER = 6, 500, 60


def kill_under_load(cast, process):
    """Kills the kernel under load, and returns the permits that the agents received."""
    permits = []

    def work(session):
        with suppress(Unavailable):
            for action in islice(cycle([CHECK, REVISE]), MOST_STEPS):
                permits.append(session.transition(action))
            pytest.fail("the load ended before the kill")

    agent = Client(cast.grpc, cast.trust, cast.key("agent"), allow_simulated=True, timeout=3)
    with closing(agent), ThreadPoolExecutor(AGENTS) as pool:
        results = pool.map(work, [agent.open_session(cast.engage()[1]) for _ in range(AGENTS)])
        wait_for(lambda: len(permits) >= KILL_AFTER)
        process.kill()
        list(results)
    cast.hang_up()
    return permits


def check_kept(cast, permits, path):
    """The audit passes only if every entry has a receipt that verifies."""
    result = cast.audit(path)
    assert result.receipts == result.entries + result.checkpoints
    entries = [json.loads(line) for line in (path / "events.jsonl").read_bytes().splitlines()]
    for permit in permits:
        entry = entries[permit.log_index]
        assert (entry["event_id"], entry["to_state"]) == (permit.event_id, permit.new_state)
    last_states = {entry["so_id"]: entry["to_state"] for entry in entries if "to_state" in entry}
    assert {so_id: cast.auditor.get_object(so_id).current_state for so_id in last_states} == last_states
    cast.hang_up()


@pytest.mark.usefixtures("on_disk")
def test_a_killed_kernel_keeps_every_acknowledged_transition(provision, tmp_path):
    """The TPM stays up, as in a machine where only the process dies."""
    permits = []
    with provision() as (folder, _):
        for crash in range(2):
            with serving(folder.config) as (process, at):
                if not crash:
                    seed(folder, at["grpc"])
                permits += kill_under_load(Cast(folder, at["grpc"]), process)
        with serving(folder.config) as (_, at):
            check_kept(Cast(folder, at["grpc"]), permits, tmp_path / "audit")


@pytest.mark.usefixtures("on_disk")
def test_a_killed_development_appliance_takes_its_parts_along_and_recovers(tmp_path):
    folder = DevFolder(tmp_path / ("a long name, with = and # " * 5))
    with spawned(folder) as (process, ready):
        parts = children_of(process.pid)
        assert len(alive(parts)) == 2
        assert "another process" in gec("dev", "--dir", folder.path).stderr
        permits = kill_under_load(Cast(folder, ready.grpc), process)
        wait_for(lambda: not alive(parts), 10)
    with spawned(folder, cold=True) as (process, ready):
        check_kept(Cast(folder, ready.grpc), permits, tmp_path / "audit")
        parts = children_of(process.pid)
    assert (process.returncode, alive(parts), folder.ready.exists()) == (0, [], False)


def test_a_kill_while_the_tpm_is_being_made_leaves_no_process(tmp_path):
    folder = DevFolder(tmp_path)

    def working_there():
        return processes_where(lambda process: (process / "cwd").readlink() == folder.tpm)

    with child([*GEC, "dev", "--dir", str(tmp_path)]) as process:
        # The three processes are timeout, swtpm_setup and its swtpm.
        wait_for(lambda: len(working_there()) >= 3)
        process.kill()
    wait_for(lambda: not working_there(), 10)
    with spawned(folder) as (process, _):
        assert process.poll() is None


DIES_AT_THE_KEY = """
import os, signal, sys
from appliance.cli import main
from appliance.custody.tokens.object_keys import ObjectKeys

destroy, when = ObjectKeys.destroy, sys.argv.pop()

def die(*arguments):
    if when == "after":
        destroy(*arguments)
    os.kill(os.getpid(), signal.SIGKILL)

ObjectKeys.destroy = die
main()
"""


def test_an_erasure_finishes_after_a_kill_before_or_after_the_key_is_destroyed(provision, tmp_path):
    with provision() as (folder, config):
        for when in "before", "after":
            words = "serve", f"--config={folder.config}", "--json", when
            with forks.child(*words, function=partial(exec, DIES_AT_THE_KEY, {})) as process:
                cast = Cast(folder, json.loads(process.stdout.readline())["grpc"])
                seed(folder, cast.grpc)
                target, _, session = cast.engage(cast.booking(cast.variant(lifecycle={})))
                cast.principal.attachments(target.so_id).attach("consent_record", b"yes")
                session.transition(CANCEL)
                for phase in LATER_PHASES[:2]:
                    cast.principal.advance_phase(target.so_id, phase)
                with patched(cast.principal._connection, "timeout", 1), pytest.raises(Unavailable):
                    cast.principal.advance_phase(target.so_id, LATER_PHASES[2])
                assert process.wait(10) == -signal.SIGKILL
                cast.hang_up()
            assert has_key(config, target) == (when == "before")

            with serving(folder.config) as (_, at):
                cast = Cast(folder, at["grpc"])
                wait_for(
                    lambda cast=cast, target=target: cast.current(target).current_phase == LATER_PHASES[2]
                )
                assert cast.kinds(target)[-3:] == [
                    "ERASURE_INITIATED",
                    "ERASURE_COMPLETED",
                    "PHASE_TRANSITIONED",
                ]
                assert cast.audit(tmp_path / when)
                cast.hang_up()
            assert not has_key(config, target)


def has_key(config, target):
    with closing(HsmKey(config.hsm)) as token:
        return token.use(
            lambda session: any(list(session.get_objects({Attribute.LABEL: f"zb:{target.so_id}"})))
        )


def test_a_token_that_a_login_left_empty_is_mended_at_the_next_start(dev_folder, tmp_path):
    with spawned(folder := dev_folder(tmp_path)) as (_, ready):
        target = (cast := Cast(folder, ready.grpc)).booking()
        name = cast.principal.attachments(target.so_id).attach("consent_record", b"yes").attachment_id
        cast.hang_up()
    next(folder.hsm.glob("tokens/*/token.object")).write_bytes(b"")
    with spawned(folder) as (_, ready):
        cast = Cast(folder, ready.grpc)
        assert cast.principal.attachments(target.so_id).read(name) == b"yes"
        cast.hang_up()
