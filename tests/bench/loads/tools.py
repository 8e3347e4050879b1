"""Twelve tool calls at once, repeated, with large results, arguments or lists of tools."""

import json
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext

from appliance import examples
from appliance.client import mcp_link
from appliance.dev.provisioning import write_toml
from appliance.wire import mcp_binding as binding
from attestation.records.aps.catalogue import digest_of
from tests.bench.loads import Case, tool_server
from tests.support.faults import patched
from tests.support.outside import listening
from tests.support.ports import free_port
from tests.support.tools import CATALOGUE, ToolRig

CALLERS, SECONDS = 12, 15
OPEN = examples.BOOKING_POLICY + 'permit (principal, action in Action::"soos:tool", resource);'
HEAVY = CATALOGUE["look"] | {
    "upstream_name": "heavy",
    "definition_sha256": digest_of(tool_server.TOOL),
    "timeout_seconds": 600,
}


def outcome(_, body):
    """Replaces the client's parser, which would need more of the machine than the kernel does."""
    found = (
        each for each in ("success", "unknown", "not_executed") if f'"outcome":"{each}"'.encode() in body
    )
    return next(found, None) or body[-200:].decode()


class Results(Case):
    name, way, shape, other_tools = "tool-rows", "http", "rows", 0

    @contextmanager
    def configured(self, folder):
        port = free_port()
        command = [sys.executable, tool_server.__file__, self.way, str(self.other_tools), str(port)]
        upstream = {"command": command} if self.way == "stdio" else {"url": f"http://127.0.0.1:{port}/mcp"}
        write_toml(folder.gateway, {"upstreams": {"shop": upstream}})
        with nullcontext() if self.way == "stdio" else listening(command, port):
            yield

    def arguments(self):
        return {"shape": self.shape}

    def prepare(self, cast):
        tools = ToolRig(cast, None)
        cast.operator.load_policy(cast.bundle(3, OPEN, tools={"look": HEAVY}))
        self.agent, self.given = tools.hire(), self.arguments()
        self.link = self.agent.gateway._link

    def load(self, _):
        until = time.monotonic() + SECONDS

        def keep_calling(_):
            found = []
            while time.monotonic() < until:
                meta = {
                    binding.INTENT: self.agent.intent(
                        "look", self.given, kernel_id=self.link.kernel.kernel_id
                    )
                }
                found.append(
                    self.link.request("tools/call", {"name": "look", "arguments": self.given}, meta, 600)
                )
            return found

        with patched(mcp_link, "_result", outcome), ThreadPoolExecutor(CALLERS) as pool:
            return {"calls": sum(map(Counter, pool.map(keep_calling, range(CALLERS))), Counter())}


class Arguments(Results):
    name = "tool-arguments"

    def arguments(self):
        return {"shape": "small", "more": json.loads(tool_server.repeated(b"{}", 750_000))}


class Lists(Results):
    name, shape, other_tools = "tool-lists", "small", 9_999


for _way, _shape in [
    *(
        ("http", each)
        for each in ("text", "zeros", "floats", "objects", "nested", "keys", "blocks", "oversized")
    ),
    ("events", "rows"),
    ("stdio", "rows"),
    ("stdio", "oversized"),
]:
    type(
        "Variant",
        (Results,),
        {"name": f"tool-{_shape}-{_way}".removesuffix("-http"), "way": _way, "shape": _shape},
    )
