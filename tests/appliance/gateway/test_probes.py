"""Tests that the status shows a stopped service while the kernel is idle, and shows its recovery."""

import asyncio
import json
import threading

import httpx
import pytest

from appliance.gateway.settings import AdvisorSettings, GatewaySettings, UpstreamSettings
from appliance.host.remote import Remote
from appliance.service import health
from attestation.errors import Unavailable
from tests.support.faults import patched
from tests.support.outside import Witness, answering
from tests.support.ports import free_port
from tests.support.tools import DEFINITIONS, SPY
from tests.support.waiting import wait_for


def test_a_probe_accepts_any_response_but_a_server_error(shop):
    statuses, requests = [404, 501, 503], []

    def answer(method, path, _):
        requests.append((method, path))
        return statuses.pop(0), {}, b""

    with answering(answer, probes=True) as url:
        remote = Remote("it", f"{url}/mcp", None)
        asyncio.run(remote.probe())
        asyncio.run(remote.probe(whole_server=True))
        with pytest.raises(Unavailable, match="answered 503"):
            asyncio.run(remote.probe())
    assert requests[:2] == [("OPTIONS", "/mcp"), ("OPTIONS", "*")]
    with pytest.raises(Unavailable, match="cannot reach"):
        asyncio.run(remote.probe())
    with shop.reached(0):
        asyncio.run(Remote("it", shop.url, None).probe(whole_server=True))


def test_the_status_of_an_idle_kernel_follows_each_service(own_rig, shop, tmp_path, monkeypatch):
    monkeypatch.setattr(health, "SERVICE_SECONDS", 0.05)
    rig, witness, released, stream = own_rig, Witness(tmp_path), threading.Event(), httpx.Client.stream
    exits = tmp_path / "exit"
    script = SPY.replace("  case", f"  test -e {exits} && exit\n  case", 1)
    program = UpstreamSettings(
        command=("/bin/sh", "-c", script), environment={"LOOK": json.dumps(DEFINITIONS["look"])}
    )
    absent = UpstreamSettings(url=f"http://127.0.0.1:{free_port()}/mcp")
    upstreams = {"shop": UpstreamSettings(url=shop.url), "program": program, "absent": absent}

    def degraded():
        status = rig.operator.get_status()
        return [each.kind for each in status.parts if each.condition != "ok"] if status.serving else None

    def refused(*_, **__):
        raise httpx.ConnectError("injected")

    def hanging(*arguments, **options):
        released.wait(30)
        return stream(*arguments, **options)

    witness.introduce(rig)
    with witness.serving(), answering(lambda *_: (200, {}, b"")) as advisor:
        rig.restart(
            witnesses=(witness.settings,), gateway=GatewaySettings(upstreams, AdvisorSettings(advisor))
        )
        wait_for(
            lambda: not any(each.backlog for each in rig.operator.get_status().parts if each.kind != "anchor")
        )
        for fault in refused, hanging:
            wait_for(lambda: degraded() == ["upstream"])
            with patched(httpx.Client, "stream", fault), patched(health, "PROBE_TIMEOUT_SECONDS", 0.5):
                wait_for(lambda: degraded() == ["upstream", "upstream", "advisor", "transparency", "witness"])
        released.set()
        rig.operator.upstreams.tools("program")
        wait_for(lambda: degraded() == ["upstream"])
        exits.touch()
        wait_for(lambda: degraded() == ["upstream"] * 2)
        exits.unlink()
        rig.operator.upstreams.tools("program")
        wait_for(lambda: degraded() == ["upstream"])
    wait_for(lambda: degraded() == ["upstream", "advisor", "witness"])
