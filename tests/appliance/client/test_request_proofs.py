"""Tests that an ACD proof covers a request's body, and is single-use across processes and restarts."""

import asyncio
import logging
import socket
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from datetime import timedelta
from types import SimpleNamespace

import httpx
import pytest
from starlette.requests import Request
from starlette.responses import Response

from appliance.client import AcdMiddleware, Provider, mandate_id
from appliance.client.provider import bodies, connections, proof_store
from appliance.client.provider.proof_store import SqliteProofStore
from attestation.encoding import jose
from attestation.errors import Malformed, Overloaded, Unavailable
from attestation.records.exchange import acd_proof
from tests.support.faults import patched

BANK, ORDER = "https://bank.example", b'{"amount": 5}'
WORKER = f"""
import socket, sys, uvicorn
from starlette.responses import PlainTextResponse
from soos_gec import AcdMiddleware, Provider, load_trust

trust, kernel, log, descriptor = sys.argv[1:]
provider = Provider(load_trust(trust), kernels=[kernel], jurisdiction="JP", log=log, allow_simulated=True)
app = AcdMiddleware(PlainTextResponse("paid"), provider=provider, origin="{BANK}")
config = uvicorn.Config(app, log_level="error", lifespan="off")
uvicorn.Server(config).run([socket.socket(fileno=int(descriptor))])
"""


class Api:
    """An application that echoes the body, behind the middleware. `reached` counts its requests."""

    def __init__(self, rig, log, **options):
        self.reached, (_, self.mandate, self.session) = 0, rig.engage()
        provider = Provider(
            rig.trust,
            kernels=[rig.https],
            jurisdiction="JP",
            log=log,
            allow_simulated=True,
            poll_interval=timedelta(),
        )
        self._app = AcdMiddleware(self._echo, provider=provider, origin=BANK, **options)

    async def _echo(self, scope, receive, send):
        self.reached += 1
        await Response(await Request(scope, receive).body())(scope, receive, send)

    def send(self, content, signed=None, headers=None):
        async def exchange():
            async with httpx.AsyncClient(transport=httpx.ASGITransport(self._app)) as http:
                proof = headers or self.session.acd_headers("POST", BANK, body=signed)
                return await http.post(BANK, content=content, headers=proof)

        return asyncio.run(exchange())


@pytest.fixture
def make_api(rig, tmp_path):
    return lambda log=tmp_path / "compliance.jsonl", **options: Api(rig, log, **options)


async def streamed(*steps):
    for step in steps:
        yield await step() if callable(step) else step


@pytest.mark.parametrize(("require_body", "uncovered"), [(False, 200), (True, 401)])
def test_a_proof_is_valid_only_for_its_body_and_a_provider_can_require_that(
    make_api, require_body, uncovered
):
    api = make_api(require_body=require_body)
    assert api.send(ORDER, ORDER).content == ORDER
    for sent, signed in (b'{"amount": 6}', ORDER), (b"", ORDER), (ORDER, b""):
        assert api.send(sent, signed).json() == {"error": "the proof was made for another body"}
    assert api.reached == 1
    assert [api.send(each).status_code for each in (ORDER, b"")] == [uncovered, 200]


def test_a_large_body_is_checked_whole_and_a_larger_one_is_refused(make_api):
    chunks = [bytes([number]) * 300_000 for number in range(5)]
    api = make_api(max_body_bytes=1_500_000)
    assert api.send(streamed(*chunks), iter(chunks)).content == b"".join(chunks)
    assert api.send(streamed(*chunks[:-1], chunks[0]), chunks).status_code == 401
    assert api.send(streamed(*chunks, b"!"), [*chunks, b"!"]).status_code == 413
    assert api.reached == 1


def test_a_slow_body_neither_waits_for_ever_nor_outlasts_a_revocation(rig, make_api):
    api = make_api()

    async def revoke():
        await asyncio.to_thread(rig.principal.revoke_mandate, mandate_id(api.mandate), "It has misbehaved")
        return ORDER

    with patched(bodies, "BODY_SECONDS", 0.01):
        assert api.send(streamed(asyncio.Event().wait), ORDER).status_code == 408
    with patched(connections, "RECHECK_SECONDS", 0):
        assert api.send(ORDER, ORDER).status_code == 200
        assert api.send(streamed(revoke), ORDER).status_code == 403
    assert api.reached == 1


def test_a_proof_with_a_body_has_only_the_claims_that_a_released_provider_knows(rig):
    proof = jose.parse(rig.engage()[2].acd_headers("POST", BANK, body=ORDER)[acd_proof.HEADER], "it")
    assert set(proof.claims) == {"version", "acd_base_uri", "xpid", "htm", "htu", "jti", "iat"}
    assert set(proof.header) == {"alg", "typ", "jwk", "body_sha256"}


@pytest.mark.parametrize("body", ["text", "", {"amount": 5}, {}, 5, ["text"]], ids=repr)
def test_a_body_that_is_not_bytes_is_not_signed(rig, body):
    with pytest.raises(Malformed, match="body must be the bytes"):
        rig.engage()[2].acd_headers("POST", BANK, body=body)


@contextmanager
def worker(rig, log):
    """Runs the middleware with its default settings in a process of its own, and kills it afterwards."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-c", WORKER, rig.folder.trust, rig.https, log, str(listener.fileno())]
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        with (
            subprocess.Popen(command, pass_fds=[listener.fileno()]) as process,
            httpx.Client(base_url=url, trust_env=False, timeout=60) as http,
        ):
            try:
                yield http
            finally:
                process.kill()


def test_a_proof_is_used_once_among_two_workers_and_after_their_restart(rig, tmp_path):
    session, log = rig.engage()[2], tmp_path / "compliance.jsonl"

    def send(http, headers):
        return http.get("/", headers=headers).status_code

    with worker(rig, log) as first, worker(rig, log) as second, ThreadPoolExecutor(2) as pool:
        assert [send(each, {}) for each in (first, second)] == [401, 401]
        used, unused = (session.acd_headers("GET", BANK) for _ in range(2))
        assert [send(first, used), send(second, used)] == [200, 401]
        for _ in range(20):
            copies = [session.acd_headers("GET", BANK)] * 2
            assert sorted(pool.map(send, (first, second), copies)) == [200, 401]
    with worker(rig, log) as restarted:
        assert [send(restarted, used), send(restarted, unused)] == [401, 200]
    assert (tmp_path / "acd-proofs.db").stat().st_mode & 0o077 == 0


class SharedStore:
    """Stands in for a server that several hosts share."""

    def __init__(self):
        self.keys = {}

    def add(self, key, until, *, verified):
        return self.keys.setdefault(key, own := (until, object())) is own

    def contains(self, key):
        return key in self.keys


def test_several_hosts_share_their_own_store_and_deny_when_it_fails(make_api):
    store = SharedStore()
    first, second = make_api(used_proofs=store), make_api(used_proofs=store)
    headers = first.session.acd_headers("POST", BANK)
    assert [each.send(b"", headers=headers).status_code for each in (first, second)] == [200, 401]
    store.keys = None
    response = first.send(b"")
    assert (response.status_code, "acd-replayed" in response.headers, first.reached) == (503, True, 1)


def test_a_log_that_is_a_device_leaves_the_proofs_in_memory_with_a_warning(make_api, caplog):
    with caplog.at_level(logging.WARNING):
        api = make_api("/dev/null")
    headers = api.session.acd_headers("POST", BANK)
    assert [api.send(b"", headers=headers).status_code for _ in range(2)] == [200, 401]
    assert "give AcdMiddleware a path in used_proofs" in caplog.text


def test_a_new_file_refuses_a_proof_from_before_it(make_api):
    later = SimpleNamespace(time=lambda: time.time() + 30, monotonic=time.monotonic)
    with patched(proof_store, "time", later):
        api = make_api()
    assert "was used before, or is too old" in api.send(b"").text


def test_a_full_store_evicts_only_expired_proofs(tmp_path, monkeypatch):
    monkeypatch.setattr(proof_store, "MAX_PROOFS", 2)
    store, now = SqliteProofStore(tmp_path / "proofs.db"), time.time()
    for key, until in ("expired", now - 1), ("first", now + 99), ("second", now + 99):
        assert store.add(key, until, verified=True)
    with pytest.raises(Overloaded):
        store.add("third", now + 99, verified=True)
    assert [store.contains(key) for key in ("expired", "first", "third")] == [False, True, False]


def test_an_unusable_file_or_option_is_reported_and_nothing_is_overwritten(make_api, tmp_path):
    (text := tmp_path / "notes.txt").write_text("These are not proofs. " * 20)
    with closing(sqlite3.connect(other := tmp_path / "other.db")) as connection:
        connection.execute("CREATE TABLE accounts (name)")
    before = text.read_bytes(), other.read_bytes()
    for path in text, other, tmp_path, tmp_path / "missing/proofs.db":
        with pytest.raises(Unavailable, match="cannot use the file of used proofs"):
            make_api(used_proofs=path)
    assert (text.read_bytes(), other.read_bytes()) == before
    for name, value in ("used_proofs", set()), ("max_body_bytes", -1), ("require_body", "no"):
        with pytest.raises(Malformed, match=name):
            make_api(**{name: value})


def test_a_file_of_used_proofs_from_a_later_release_is_refused(tmp_path):
    path = tmp_path / "proofs.db"
    assert SqliteProofStore(path).add("used", 4e9, verified=True)
    with closing(sqlite3.connect(path)) as connection:
        connection.execute(f"PRAGMA user_version = {proof_store.VERSION + 1}")
    with pytest.raises(Unavailable, match="is from a later release"):
        SqliteProofStore(path)
