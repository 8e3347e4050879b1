"""Tests that every report of health shows a writer that has hung, and that none mistakes a queue for that."""

import asyncio
import time

from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse

from appliance.runtime import supervisor
from appliance.service import health
from appliance.telemetry.settings import TelemetrySettings
from tests.support.commands import gec
from tests.support.ports import free_port, plain_get
from tests.support.waiting import wait_for


def test_a_hung_writer_fails_every_health_check_and_a_long_queue_fails_none(own_rig, monkeypatch):
    rig, listen = own_rig, f"127.0.0.1:{free_port()}"
    rig.restart(telemetry=TelemetrySettings(listen=listen))
    monkeypatch.setattr(health, "WRITER_SECONDS", 2)
    monkeypatch.setattr(supervisor, "TICK_SECONDS", 0.05)
    operator, checks = rig.operator, rig.kernel._server._health

    def reports():
        checked = rig.wait(checks.Check(HealthCheckRequest(), None)).status == HealthCheckResponse.SERVING
        plain = plain_get(f"http://{listen}/health").strip()
        return operator.get_status().serving, checked, plain

    watching = rig.submit(rig.kernel.watch(asyncio.Event()))
    try:
        queued = [rig.ledger.run(lambda _: time.sleep(0.05)) for _ in range(60)]
        while not queued[-1].done():
            assert reports() == (True, True, "serving")
            time.sleep(0.02)
        release = rig.stall(60)
        try:
            wait_for(lambda: reports() == (False, False, "failed: writer"))
        finally:
            release.set()
        wait_for(lambda: reports() == (True, True, "serving"))
    finally:
        watching.cancel()


def test_gec_status_reports_a_hung_writer_and_does_not_time_out(own_rig, monkeypatch):
    rig = own_rig
    monkeypatch.setattr(health, "WRITER_SECONDS", 2)
    connection = "--trust", rig.folder.trust, "--key", rig.folder.keys / "operator.pem", "--allow-simulated"
    release = rig.stall(60)
    try:
        done = gec("status", rig.grpc, *connection)
    finally:
        release.set()
    assert done.returncode != 0
    assert "the kernel's writer has hung" in done.stderr
    assert gec("status", rig.grpc, *connection).returncode == 0
