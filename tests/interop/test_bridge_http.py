"""Tests `gec mcp connect --listen` with the mcp package's unmodified client."""

import asyncio
import re
from contextlib import asynccontextmanager, closing, nullcontext
from types import SimpleNamespace

import httpx
import httpx2
import pytest
from mcp import Client, MCPError, types
from mcp.client.streamable_http import streamable_http_client

from appliance.api import bridge_http
from appliance.dev.processes import GEC, child
from attestation.errors import Malformed
from tests.interop.test_mcp import VERSIONS, connect
from tests.support import forks
from tests.support.commands import gec
from tests.support.escalations import waiting
from tests.support.tools import ToolRig, with_gateway
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def served(make_rig, shop, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bridge")
    token, kept = folder / "token", folder / "receipts.jsonl"
    with make_rig(with_gateway(shop)) as rig, closing(ToolRig(rig, shop)) as tools:
        options = "--listen", "127.0.0.1:0", "--token-file", token, "--keep-receipts", kept, "--wait", 60
        command = connect(agent := tools.hire(budget=5000), folder, "--allow-simulated", *options)
        with child([*GEC, *command]) as process:
            url = re.search(r"http://\S+", line := process.stdout.readline())[0]
            secret = token.read_text().strip()
            assert secret not in line
            headers = {"Authorization": f"Bearer {secret}"}
            yield SimpleNamespace(url=url, headers=headers, agent=agent, rig=rig, shop=shop, kept=kept)
            process.terminate()
            assert process.wait(30) == 0


@asynccontextmanager
async def client_of(served, mode, **options):
    async with (
        asyncio.timeout(60),
        httpx2.AsyncClient(headers=served.headers, trust_env=False, timeout=60) as http,
        Client(streamable_http_client(served.url, http_client=http), mode=mode, **options) as client,
    ):
        yield client


@VERSIONS
def test_a_call_waits_for_its_approval_while_another_client_goes_on(served, mode, version):
    async def use():
        held, principal = asyncio.Queue(), served.rig.principal
        async with client_of(served, mode) as first, client_of(served, mode) as second:
            assert first.protocol_version == version
            assert "pay" in [each.name for each in (await first.list_tools()).tools]
            paying = asyncio.create_task(
                first.call_tool("pay", {"amount": 600}, progress_callback=lambda *each: held.put(each))
            )
            assert "Waiting for a human" in (await held.get())[2]
            assert (await second.call_tool("format_disk")).is_error
            principal.escalations.approve(waiting(principal, served.agent.target)[0].hem_id)
            return await paying

    with served.shop.reached(1):
        assert asyncio.run(use()).content[0].text == "done"


@VERSIONS
def test_progress_cancellation_and_changes_pass_through(served, mode, version):
    arguments = {"amount": 10, "id": 2**60 + 7, "then": "work", "until": f"http-{mode}"}
    unknown = served.kept.read_text().count('"outcome":"unknown"')

    async def use():
        changed, reports = asyncio.Event(), asyncio.Queue()

        async def notified(message):
            if isinstance(message, types.ToolListChangedNotification):
                changed.set()

        async with (
            client_of(served, mode, message_handler=notified) as client,
            client.listen(tools_list_changed=True) if version > "2026" else nullcontext(),
        ):
            assert client.server_capabilities.tools.list_changed
            await client.list_tools()
            await client.call_tool("look", {"then": "announce"})
            await changed.wait()
            call = asyncio.create_task(
                client.call_tool("pay", arguments, progress_callback=lambda *each: reports.put(each))
            )
            assert await reports.get() == (1, 2, "Half")
            call.cancel()
            await asyncio.to_thread(wait_for, (served.shop.folder / f"http-{mode}.cancelled").exists)

    asyncio.run(use())
    wait_for(lambda: served.kept.read_text().count('"outcome":"unknown"') > unknown)
    assert served.shop.calls[-1]["arguments"] == arguments


@pytest.mark.parametrize("version", ["2026-07-28", "2025-11-25"])
@pytest.mark.parametrize(
    ("headers", "padding", "status"),
    [
        ({}, 0, 200),
        ({"Host": "localhost:1"}, 0, 200),
        ({"Authorization": ""}, 0, 401),
        ({"Authorization": "Bearer " + "x" * 43}, 0, 401),
        ({"Authorization": b"Bearer \xff"}, 0, 401),
        ({"Host": "rebound.example"}, 0, 421),
        ({"Origin": "http://localhost:3000"}, 0, 403),
        ({}, bridge_http.MAX_REQUEST_BYTES, 413),
    ],
)
def test_only_a_small_local_request_with_the_token_is_served(served, version, headers, padding, status):
    if version > "2026":
        meta = {"protocolVersion": version, "clientCapabilities": {}}
        method = "server/discover"
        params = {"_meta": {f"io.modelcontextprotocol/{name}": each for name, each in meta.items()}}
    else:
        method = "initialize"
        params = {"protocolVersion": version, "capabilities": {}, "clientInfo": {"name": "a", "version": "1"}}
    usual = {"Accept": "application/json, text/event-stream", "MCP-Protocol-Version": version}
    reply = httpx.post(
        served.url,
        json={"jsonrpc": "2.0", "id": 1, "method": method, "params": params | {"padding": "x" * padding}},
        headers=usual | {"Mcp-Method": method} | served.headers | headers,
        trust_env=False,
        verify=False,  # noqa: S501 (the URL is plain HTTP, and loading the system's roots is slow)
    )
    assert reply.status_code == status


def test_the_token_file_is_made_private_and_a_shared_or_weak_one_is_refused(tmp_path):
    token = bridge_http.load_token(path := tmp_path / "token")
    assert (bridge_http.load_token(path), path.stat().st_mode & 0o777) == (token, 0o600)
    path.chmod(0o640)
    with pytest.raises(Malformed, match="chmod 600"):
        bridge_http.load_token(path)
    path.chmod(0o600)
    path.write_text("secret")
    with pytest.raises(Malformed, match="at least 32"):
        bridge_http.load_token(path)
    assert path.read_text() == "secret"


@pytest.mark.parametrize("address", ["0.0.0.0:0", "[::]:0", "gec.example:8765"])
def test_an_address_beyond_loopback_is_refused(monkeypatch, address):
    monkeypatch.setattr(bridge_http.http, "bind", str)
    assert bridge_http.bind("localhost:1") == "127.0.0.1:1"
    with pytest.raises(Malformed, match="loopback"):
        bridge_http.bind(address)


def test_listening_needs_a_token_file(served, tmp_path):
    done = gec(*connect(served.agent, tmp_path, "--allow-simulated", "--listen", "127.0.0.1:0"))
    assert (done.returncode, "--token-file" in done.stderr) == (2, True)


def test_a_bridge_that_is_stopped_lets_its_call_end_and_keeps_the_receipts(served, tmp_path):
    token, kept, until = tmp_path / "token", tmp_path / "receipts.jsonl", served.shop.folder / "stopped"
    options = "--allow-simulated", "--listen", "127.0.0.1:0", "--token-file", token, "--keep-receipts", kept

    async def use(own):
        reports = asyncio.Queue()
        async with client_of(own, "auto") as client:
            call = client.call_tool(
                "look", {"then": "work", "until": until.name}, progress_callback=lambda *_: reports.put(1)
            )
            call = asyncio.create_task(call)
            await reports.get()
            process.terminate()
            with pytest.raises(MCPError):
                await call

    with forks.child(*connect(served.agent, tmp_path, *options)) as process:
        url = re.search(r"http://\S+", process.stdout.readline())[0]
        headers = {"Authorization": f"Bearer {token.read_text().strip()}"}
        asyncio.run(use(SimpleNamespace(url=url, headers=headers)))
        until.touch()
        assert (process.wait(30), '"outcome":"success"' in kept.read_text()) == (0, True)
