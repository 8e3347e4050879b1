"""Tests notifications on real parts, while the kernel's parts fail and its process is killed."""

from datetime import timedelta

import httpx
import pytest
from msgspec.structs import replace

from appliance.runtime.config import ListenSettings
from appliance.service.notifications import alerts
from appliance.telemetry.settings import TelemetrySettings
from attestation.errors import LogDamaged, Unavailable
from tests.support.authority import Authority, with_public_name
from tests.support.cluster import cluster_of
from tests.support.commands import gec_json, spawned
from tests.support.escalations import ASK
from tests.support.faults import fail, patched
from tests.support.notifications import quickly, receiving  # noqa: F401
from tests.support.outcomes import held
from tests.support.ports import free_port
from tests.support.rig import CHECK, Cast, reasoning
from tests.support.waiting import wait_for


def ask(cast):
    return held(cast.engage()[2], CHECK, reasoning(), **ASK)


@pytest.mark.usefixtures("quickly")
def test_failures_and_recoveries_are_reported_even_when_nothing_can_be_written(
    own_rig, tmp_path, monkeypatch
):
    monkeypatch.setattr(alerts, "DEGRADED_SECONDS", 0.1)
    rig, metrics = own_rig, f"127.0.0.1:{free_port()}"
    with receiving(tmp_path) as ops, receiving(tmp_path) as broken:
        settings = {
            "notifications": {"ops": ops.settings(), "broken": broken.settings(kinds=("request",))},
            "telemetry": TelemetrySettings(listen=metrics),
            "listen": ListenSettings("127.0.0.1:0", "127.0.0.1:0", public_url="https://gec.bank.example"),
        }
        rig.restart(**settings)
        with patched(rig.log.store, "append", fail), patched(rig.kernel.backend.vault, "replace", fail):
            with pytest.raises(Unavailable):
                rig.wait(rig.kernel.backend.run(rig.kernel.backend.attester.issue))
            report = ops.wait("part.failing")
        assert (report["parts"], report["serving"]) == ({"store": "failed"}, False)
        assert report["url"] == "https://gec.bank.example/console/#status"
        record = alerts.Progress(rig.kernel.backend.vault, "ops", "alerts", alerts.Reported)
        wait_for(lambda: rig.wait(record.load()) == alerts.Reported({"store": "failed"}))
        rig.restart(**settings)
        assert ops.wait("part.recovered")["parts"] == {"store": "ok"}

        broken.status = 403
        ask(rig)
        assert ops.wait("part.failing", 2)["parts"] == {"notification 2": "degraded"}
        status = rig.operator.get_status()
        [part] = [each for each in status.parts if each.condition != "ok"]
        assert (status.serving, part.detail) == (True, "the destination broken is failing: it answered 403")
        assert part.backlog
        scraped = httpx.get(f"http://{metrics}/metrics", trust_env=False).text
        assert 'gec_part_ok{number="2",part="notification"} 0.0' in scraped

        rig.log.halt(LogDamaged("an injected fault"))
        rig.stop()
        assert "The kernel has stopped" in [each["title"] for each in ops.accepted("part.failing")]


@pytest.mark.usefixtures("quickly")
def test_the_end_of_each_certificate_is_announced_once_at_each_stage(own_rig, tmp_path, skip_ahead):
    rig = own_rig
    with receiving(tmp_path) as ops:
        configured = {"ops": ops.settings(kinds=("expiry",))}
        rig.config = replace(with_public_name(None, rig.config), notifications=configured)
        rig.restart()
        end = Authority(tmp_path).certify(rig.operator).not_after
        # Its life is shorter than 30 days, so the first message is due only in the last third.
        [period] = (each[2] for each in rig.kernel.health.expiries() if each[0] == "web_certificate")
        assert timedelta(days=6) < period < timedelta(days=7)
        skip_ahead(seconds=(end - rig.now() - timedelta(days=6)).total_seconds())
        assert ops.wait()["title"] == "The console's certificate expires soon"
        rig.restart()
        skip_ahead(days=5.5)
        wait_for(lambda: len(set(ops.ids("expiry.near"))) == 2)
        left = rig.log.state.require_identity().certificate.not_after - rig.now()
        skip_ahead(seconds=(left - timedelta(days=29)).total_seconds())
        wait_for(lambda: len(set(ops.ids("expiry.near"))) == 4)
        assert {each["title"] for each in ops.accepted()[-2:]} == {
            "The console's certificate has expired",
            "The kernel's certificate expires soon",
        }


@pytest.mark.usefixtures("on_disk")
def test_gec_dev_sends_the_same_message_again_after_kill_9(dev_folder, tmp_path):
    with receiving(tmp_path) as receiver:
        receiver.configure_dev(folder := dev_folder(tmp_path / "dev"))
        receiver.behave = lambda _: receiver.closing.wait()
        with spawned(folder) as (process, ready):
            first = ask(cast := Cast(folder, ready.grpc))
            wait_for(lambda: receiver.requests)
            second = ask(cast)
            process.kill()
            cast.hang_up()
        receiver.behave = None
        with spawned(folder) as (_, ready):
            receiver.wait("request.waiting", 2)
            assert [each["url"] for each in receiver.accepted("request.waiting")] == [
                f"{ready.https}/console/#waiting/{each}" for each in (first, second)
            ]
            assert len(set(receiver.ids("request.waiting"))) == 2
            key = folder.keys / "operator.pem"
            options = ready.grpc, "--trust", ready.trust, "--key", key, "--allow-simulated"
            assert gec_json("notification", "test", *options)[1]["destinations"] == {"receiver": None}
            receiver.status = 404
            assert gec_json("notification", "test", *options, "receiver")[0] == 1


def test_a_promoted_shadow_continues_where_the_primary_stopped(
    provision, postgres, manufactured_tpm, tmp_path
):
    with receiving(tmp_path) as receiver:
        configured, tpms = (
            {"ops": receiver.settings(kinds=("request",))},
            [manufactured_tpm(tmp_path / "tpm", 1)],
        )
        with cluster_of(provision, postgres, tpms, notifications=configured) as cluster:
            delivered = ask(cluster)
            receiver.wait()
            receiver.status = 503
            refused = ask(cluster)
            wait_for(lambda: len(receiver.requests) > 1)
            cluster.primary.process.kill()
            cluster.primary.process.wait(30)
            receiver.status = 204
            assert cluster.promote(cluster.shadows[0])[0] == 0
            receiver.wait(number=2)
            assert [each["hem_id"] for each in receiver.accepted()] == [delivered, refused]
            assert len(set(receiver.ids("request.waiting"))) == 2
