"""Tests the bridge's own JSON-RPC loop against the mcp package's schemas, and with defective input."""

import json
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest
from mcp.types import methods
from mcp.types.version import HANDSHAKE_PROTOCOL_VERSIONS, KNOWN_PROTOCOL_VERSIONS

from appliance.client import bridge
from appliance.client.bridge import Bridge
from appliance.client.bridge_stdio import PREFIX, STATELESS, StdioServer
from appliance.wire.mcp_listing import for_listing

pytestmark = pytest.mark.in_memory
HELLO = "initialize", {"protocolVersion": "2025-11-25"}


def line(request_id, method, params):
    return json.dumps({"jsonrpc": "2.0", "id": request_id, "method": method, "params": params}).encode()


@pytest.fixture
def exchange(own_tools, tmp_path, monkeypatch):
    """Serves these requests until the input ends, and returns the responses in the order of their ids."""
    gateway = own_tools.hire().gateway
    # A kernel in memory cannot stream a subscription. tests/interop/test_mcp.py covers the notifications.
    monkeypatch.setattr(gateway, "watch_tools", lambda _: None)

    def run(*requests, **options):
        lines = [each if isinstance(each, bytes) else line(n, *each) for n, each in enumerate(requests, 1)]
        with (path := tmp_path / "output").open("wb") as output:
            StdioServer(Bridge(gateway, None, **options), output.fileno()).serve(lines)
        found = [each for each in map(json.loads, path.read_text().splitlines()) if "id" in each]
        return sorted(found, key=lambda each: each["id"] or 0)

    return run


def test_each_result_is_valid_in_each_version(exchange):
    for version in KNOWN_PROTOCOL_VERSIONS:
        if version in HANDSHAKE_PROTOCOL_VERSIONS:
            meta, first = {}, ("initialize", {"protocolVersion": version})
        else:
            meta = {"_meta": {f"{PREFIX}protocolVersion": version}}
            first = "server/discover", meta
        requests = first, ("tools/list", meta), ("tools/call", meta | {"name": "look"})
        found = [each["result"] for each in exchange(*requests)]
        for (method, _), result in zip(requests, found, strict=True):
            assert methods.serialize_server_result(method, version, result) == result
        assert found[0].get("protocolVersion", STATELESS) == version
        assert found[2]["content"][0]["text"] == "done"


def test_a_defective_message_gets_an_error_and_the_next_is_served(exchange, own_tools):
    with own_tools.shop.reached(0):
        *errors, _, unreadable, pong = exchange(
            b"{",
            b"[" * 100_000,
            b'{"id":true,"method":"ping"}',
            b'{"method":"notifications/cancelled","params":[1]}',
            b"\n",
            ("tools/list", {}),
            ("tools/list", {"_meta": {f"{PREFIX}protocolVersion": "2099-01-01"}}),
            ("resources/list", {}),
            ("tools/call", {"name": "look", "arguments": [1]}),
            ("tools/call", {"_meta": {f"{PREFIX}protocolVersion": STATELESS}}),
            HELLO,
            b'{"id":12,"method":"tools/call","params":{"name":"look","arguments":{"a":"\xff"}}}',
            ("ping", None),
        )
    codes = [-32700, -32700, -32600, -32602, -32022, -32601, -32602, -32602]
    assert [each["error"]["code"] for each in errors] == codes
    assert (unreadable["result"]["isError"], pong["result"]) == (True, {})


def test_the_end_of_the_input_ends_a_wait_for_a_human(exchange, monkeypatch):
    monkeypatch.setattr(bridge, "WAIT_STEP_SECONDS", 0.05)
    _, held = exchange(HELLO, ("tools/call", {"name": "pay", "arguments": {"amount": 600}}), wait_seconds=600)
    assert "call the tool again" in held["result"]["content"][0]["text"]


@pytest.mark.parametrize("member", ["inputSchema", "outputSchema"])
@pytest.mark.parametrize(
    "schema",
    [
        {"properties": {"a": {}, "b": True}, "required": ["a"]},
        {"properties": {"a": "string"}},
        {"properties": []},
        {"required": True},
        {"required": [1]},
    ],
)
def test_a_tool_is_left_out_exactly_if_the_mcp_package_would_reject_it(member, schema):
    tool = {"name": "a", "inputSchema": {"type": "object"}} | {member: {"type": "object"} | schema}
    for version in "2025-11-25", STATELESS:
        try:
            expected = [for_listing(tool, version)]
        except ValueError:
            expected = []
        assert Bridge(SimpleNamespace(list_tools=lambda: [tool]), None).list_tools(version) == expected


def test_the_bridge_imports_neither_the_mcp_package_nor_the_whole_client():
    script = "import sys, appliance.client.bridge_stdio; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "appliance.client.gateway" in loaded
    assert not {"mcp", "mcp_types", "appliance.client.client", "attestation.verify"} & set(loaded)


def test_cancelling_a_number_spares_the_same_id_as_text_whose_failure_says_that_it_may_have_run(tmp_path):
    ended = threading.Event()

    def fail(*_):
        ended.wait(10)
        raise RuntimeError("injected")

    calls = [line(each, "tools/call", {"name": "pay"}) for each in (1, "1")]
    cancel = b'{"method":"notifications/cancelled","params":{"requestId":1}}'
    with (path := tmp_path / "output").open("wb") as output:
        server = StdioServer(SimpleNamespace(call_tool=fail, stop=ended.set), output.fileno())
        server.serve([line(0, *HELLO), *calls, cancel])
    _, answer = map(json.loads, path.read_text().splitlines())
    assert (answer["id"], "the tool may have run" in answer["error"]["message"]) == ("1", True)
