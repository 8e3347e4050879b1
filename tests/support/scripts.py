"""Writes the replies of the scripted upstream, and serves them."""

import asyncio
import json
import sys
from contextlib import closing, contextmanager

from appliance.gateway.programs import Programs
from appliance.gateway.settings import UpstreamSettings
from appliance.gateway.upstream import Upstream
from appliance.gateway.workers import Workers
from tests.support import scripted
from tests.support.outside import answering
from tests.support.tools import DEFINITIONS

SECRET = "Bearer sk-0123456789abcdef"


def result(value):
    return f'{{"jsonrpc":"2.0","id":$ID,"result":{value if isinstance(value, str) else json.dumps(value)}}}'


def error(code, message="No", **more):
    return f'{{"jsonrpc":"2.0","id":$ID,"error":{json.dumps({"code": code, "message": message} | more)}}}'


def page(*names, **more):
    return result({"tools": [DEFINITIONS[each] if isinstance(each, str) else each for each in names]} | more)


def hello(version):
    return result({"protocolVersion": version})


class Script:
    def __init__(self, folder):
        self.folder, self.headers = folder, {}
        self.command = sys.executable, "-I", "-S", scripted.__file__, str(folder)
        (folder / "heard.jsonl").touch()
        self.write({})

    def write(self, replies):
        usual = {"initialize": hello("2025-06-18"), "tools/list": page("look", "pay")}
        (self.folder / "script.json").write_text(json.dumps(usual | replies))

    @property
    def heard(self):
        return [json.loads(line) for line in (self.folder / "heard.jsonl").read_text().split("\n")[:-1]]

    @property
    def methods(self):
        return [each["method"] for each in self.heard]

    @contextmanager
    def serving(self):
        def answer(method, path, body):
            if method != "POST":
                return 405, {}, b""
            if path == "/moved":
                return 307, {"Location": "/mcp"}, b""
            status, kind, reply = scripted.reply_to(self.folder, body)
            return status, {"Content-Type": kind} | self.headers, reply

        with answering(answer) as url:
            yield url


def with_upstream(work, launcher=None, **fields):
    """Returns what `work` makes of an upstream with these settings, which has no kernel around it."""

    async def run():
        upstream = Upstream("it", settings, launcher or programs, lambda _: SECRET, workers)
        try:
            return await work(upstream)
        finally:
            await upstream.close()

    settings = UpstreamSettings(**fields)
    with closing(Programs({"it": settings}, ())) as programs, closing(Workers()) as workers:
        return asyncio.run(run())
