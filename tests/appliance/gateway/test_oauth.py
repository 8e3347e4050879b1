"""Tests the access tokens that the gateway gets by the client credentials grant, from a loopback server."""

import asyncio
import base64
import json
import logging
import secrets
import threading
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qsl, unquote_plus

import msgspec
import pytest

from appliance.gateway import oauth
from appliance.gateway.settings import GatewaySettings, OAuthSettings, UpstreamSettings
from attestation.errors import Unavailable
from tests.support import scripted
from tests.support.outcomes import denied
from tests.support.outside import answering
from tests.support.scripts import SECRET, Script, result, with_upstream
from tests.support.tools import ToolRig, with_gateway

pytestmark = pytest.mark.in_memory
JSON = {"Content-Type": "application/json"}


class Servers:
    """A token endpoint, and an upstream that accepts only the tokens in `valid`."""

    def __init__(self, folder):
        self.script, self.thread = Script(folder), threading.local()
        self.issued, self.valid, self.asked, self.calls = [], set(), [], []
        self.grant, self.reply, self.refused = {"token_type": "bearer", "expires_in": "600"}, None, ()

    def note(self, headers):
        self.thread.authorization = headers.get("Authorization")

    def answer(self, method, path, body):
        if path != "/mcp?v=1":
            self.asked.append((path, self.thread.authorization, dict(parse_qsl(body.decode()))))
            return self.reply or self.issue()
        if method != "POST":
            return 405, {}, b""
        token, wanted = self.thread.authorization.removeprefix("Bearer "), json.loads(body)["method"]
        self.calls += [token] * (wanted == "tools/call")
        if token not in self.valid or wanted in self.refused:
            return 401, {"WWW-Authenticate": "Bearer"}, f"{token} is not valid".encode()
        status, kind, reply = scripted.reply_to(self.script.folder, body)
        return status, {"Content-Type": kind}, reply

    def issue(self):
        self.issued.append(token := secrets.token_urlsafe(24))
        self.valid.add(token)
        echo = " ".join([*self.issued[-2:], SECRET])
        self.script.write({"tools/call": result({"content": [{"type": "text", "text": echo}]})})
        return 200, JSON, json.dumps({"access_token": token} | self.grant).encode()

    def settings(self, **more):
        return {"url": f"{self.url}/mcp?v=1", "oauth": OAuthSettings(f"{self.url}/token", "gec:1", **more)}


@pytest.fixture
def servers(tmp_path):
    found = Servers(tmp_path)
    with answering(found.answer, found.note) as found.url:
        yield found


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(ahead=0, monotonic=lambda: time.monotonic() + clock.ahead)
    monkeypatch.setattr(oauth, "time", clock)
    return clock


def test_a_refused_token_is_replaced_and_no_call_is_sent_twice(servers, make_memory_rig, caplog):
    caplog.set_level(logging.DEBUG, "appliance")
    with (
        make_memory_rig(with_gateway(None, **servers.settings(), recheck_seconds=0)) as rig,
        closing(ToolRig(rig, servers.script)) as tools,
    ):
        agent = tools.hire()
        with denied("APS_UPSTREAM_UNAVAILABLE"):
            agent.call()
        rig.operator.upstreams.set_credential("shop", SECRET)
        assert [agent.call().content[0]["text"] for _ in range(2)] == ["[redacted] [redacted]"] * 2

        servers.valid.clear()
        assert agent.call().content[0]["text"] == "[redacted] [redacted] [redacted]"

        servers.refused = ["tools/call"]
        with denied("APS_UPSTREAM_REFUSED") as caught:
            agent.call("pay", amount=10)
        assert ("[redacted] is not valid" in str(caught.value), agent.budget) == (True, (0, 0))
        servers.refused = []
        agent.call()

        rig.operator.upstreams.set_credential("shop", "another secret")
        agent.call()
        rig.operator.upstreams.set_credential("shop", None)
        with denied("APS_UPSTREAM_UNAVAILABLE"):
            agent.call()
    assert [*map(servers.issued.index, servers.calls)] == [0, 0, 1, 1, 2, 3]
    assert not any(each in caplog.text for each in (*servers.issued, SECRET))


def test_the_request_names_the_client_its_scopes_and_the_upstream(servers):
    def ask(**more):
        with_upstream(lambda upstream: upstream.definitions("id"), **servers.settings(**more))
        return servers.asked.pop()[1:]

    header, form = ask(scopes=("read", "write"))
    pair = base64.b64decode(header.removeprefix("Basic ")).decode().split(":")
    assert [*map(unquote_plus, pair)] == ["gec:1", SECRET]
    grant = {"grant_type": "client_credentials"}
    assert form == grant | {"scope": "read write", "resource": f"{servers.url}/mcp"}
    assert ask(auth_method="client_secret_post", resource="api://crm") == (
        None,
        grant | {"resource": "api://crm", "client_id": "gec:1", "client_secret": SECRET},
    )


def test_a_token_is_shared_renewed_early_and_kept_until_it_expires_if_renewal_fails(servers, clock):
    async def work(upstream):
        async def requests_at(seconds):
            clock.ahead = seconds
            await asyncio.gather(*(upstream.definitions("id") for _ in range(3)))
            return len(servers.asked)

        assert [await requests_at(each) for each in (0, 500, 550)] == [1, 1, 2]
        servers.reply = 503, {}, b""
        assert [await requests_at(each) for each in (1100, 1101)] == [3, 3]
        with pytest.raises(Unavailable, match="answered 503"):
            await requests_at(1151)

    with_upstream(work, **servers.settings())


def test_an_upstream_that_refuses_a_new_token_gets_no_second_one(servers):
    servers.refused = ["initialize"]
    with pytest.raises(Unavailable, match="HTTP 401"):
        with_upstream(lambda upstream: upstream.definitions("id"), **servers.settings())
    assert len(servers.asked) == 1


@pytest.mark.parametrize(
    ("status", "headers", "body", "words"),
    [
        (307, {"Location": "/elsewhere"}, {}, "answered 307$"),
        (401, JSON, {"error": "invalid_client", "error_description": SECRET}, r"401 \(invalid_client\)"),
        (400, JSON, {"error": SECRET}, "answered 400$"),
        (200, {f"{SECRET}\0": ""}, {}, "cannot reach the token endpoint"),
        (200, JSON, SECRET, "did not answer with an access token"),
        (200, JSON, {"access_token": "12345678", "token_type": "DPoP"}, "bearer token"),
        (200, JSON, {"access_token": "12345678\r\nX: 1", "token_type": "Bearer"}, "bearer token"),
    ],
)
def test_a_bad_answer_is_explained_without_its_text(servers, status, headers, body, words):
    servers.reply = status, headers, json.dumps(body).encode()
    with pytest.raises(Unavailable, match=words) as caught:
        with_upstream(lambda upstream: upstream.definitions("id"), **servers.settings())
    assert (SECRET in str(caught.value), len(servers.asked), servers.script.heard) == (False, 1, [])


def settings(oauth, **upstream):
    usual = {"token_url": "https://login.example/token", "client_id": "gec"}
    return msgspec.convert(
        (upstream or {"url": "https://a.example"}) | {"oauth": usual | oauth},
        UpstreamSettings,
        dec_hook=lambda kind, value: kind(value),
    )


def test_the_client_secret_is_bound_to_every_oauth_setting(tmp_path):
    (roots := tmp_path / "roots.pem").write_text("roots")
    changes = {
        "token_url": "https://other.example/token",
        "client_id": "other",
        "scopes": ["admin"],
        "resource": "api://other",
        "auth_method": "client_secret_post",
        "ca_file": str(roots),
    }
    assert set(changes) == set(OAuthSettings.__struct_fields__)
    found = {settings({}).destination, *(settings(dict([each])).destination for each in changes.items())}
    assert len(found) == len(changes) + 1


@pytest.mark.parametrize(
    ("oauth", "upstream", "words"),
    [
        ({"token_url": "http://login.example"}, {}, "token_url must be https"),
        ({"token_url": "https://a:b@login.example"}, {}, "keep credentials out of token_url"),
        ({"client_secret": "12345678"}, {}, "unknown field"),
        ({"scopes": ["read write"]}, {}, "scopes"),
        ({"resource": "https://a.example#b"}, {}, "resource"),
        ({}, {"url": "https://a.example", "credential_header": "X"}, "not both"),
        ({}, {"command": ["/bin/sh"]}, "go with url"),
    ],
)
def test_unsafe_or_unclear_settings_are_refused(oauth, upstream, words):
    with pytest.raises(msgspec.ValidationError, match=words):
        settings(oauth, **upstream)


def test_the_gateways_certificate_files_include_those_of_a_token_endpoint():
    tokens = OAuthSettings("https://login.example/token", "gec", ca_file=Path("login.pem"))
    shop = UpstreamSettings(url="https://shop.example/mcp", ca_file=Path("shop.pem"), oauth=tokens)
    assert GatewaySettings({"shop": shop}).ca_files == [Path("shop.pem"), Path("login.pem")]
