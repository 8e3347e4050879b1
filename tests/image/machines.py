"""Drives `gec image run` from a test."""

import json
import secrets
import subprocess
import time
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from types import SimpleNamespace

from appliance.dev.processes import GEC, child
from tests.support.commands import gec_json
from tests.support.deployer import succeeded
from tests.support.rig import CHECK, Cast
from tests.support.tools import ToolRig

BOOT_SECONDS = 400


def command(deployer, disk, *options):
    places = "--config-disk", deployer.path / "config.img", "--dir", deployer.path / "vm"
    return [
        # SIGHUP is reset to its default, because the tests may be running under nohup.
        *("env", "--default-signal=HUP", *GEC),
        *map(str, ["image", "run", disk, *places, "--grpc-port=0", "--https-port=0", "--json", *options]),
    ]


class Machine:
    def __init__(self, folder, process):
        self.folder, self.process = folder, process
        self.ready = json.loads(process.stdout.readline())
        assert self.ready["ok"], (self.ready, self.console)
        self.grpc = self.ready["grpc"]

    @property
    def console(self):
        return (self.folder / "console.log").read_text()

    def wait_for(self, phase):
        deadline = time.monotonic() + BOOT_SECONDS
        while json.loads((self.folder / "ready.json").read_text())["phase"] != phase:
            assert time.monotonic() < deadline, self.console
            time.sleep(0.2)


@contextmanager
def booted(deployer, disk, *options):
    with child(command(deployer, disk, *options)) as process:
        yield (machine := Machine(deployer.path / "vm", process))
    assert "Traceback" not in machine.console


def fails_to_boot(deployer, disk, *options):
    """Checks that the machine fails to boot, and returns the reason."""
    with child(command(deployer, disk, *options), stderr=subprocess.DEVNULL) as process:
        report = json.loads(process.stdout.readline())
        assert not report["ok"]
        assert process.wait() == 2
    return report["reason"]


def act(deployer, machine):
    """Makes a transition as an agent, and verifies the exported log."""
    cast, package = Cast(deployer.folder, machine.grpc), deployer.path / f"audit-{secrets.token_hex(4)}"
    try:
        target, _, session = cast.engage()
        permit = session.transition(CHECK)
        cast.auditor.export_audit(package)
    finally:
        cast.hang_up()
    audit = succeeded(
        gec_json("verify", "audit", package, "--trust", deployer.folder.trust, "--allow-simulated")
    )
    return SimpleNamespace(
        target=target, permit=permit, audit=audit, log=(package / "events.jsonl").read_bytes()
    )


def call_tool(deployer, machine):
    """Calls a tool, and returns the text of its result."""
    cast = Cast(deployer.folder, machine.grpc, machine.ready["https"])
    try:
        with closing(ToolRig(cast, None)) as tools:
            agent = tools.hire()
            # The delegation starts by this machine's clock, and an emulated machine's clock is behind that.
            time.sleep(max(0, (datetime.now(UTC) - agent.target.created_at).total_seconds()) + 1)
            return agent.call().content[0]["text"]
    finally:
        cast.hang_up()
