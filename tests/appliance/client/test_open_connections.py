"""Tests that an agent cannot outlast its revocation by keeping a request or a WebSocket open."""

import asyncio
from contextlib import suppress
from datetime import timedelta

import pytest

from appliance.client import AcdMiddleware, Provider, mandate_id
from appliance.client.provider.cache import Instant
from appliance.client.provider.proof_store import SqliteProofStore
from appliance.client.site import Site
from tests.support.faults import fail, patched

BANK = "https://bank.example"


class Connection:
    """The server's side of one request, and the provider's clock. `sent` has what reached the agent."""

    def __init__(self, rig, folder):
        self.rig, self.folder, (_, self.mandate, self.session) = rig, folder, rig.engage()
        self.seconds, self.sent = 0, []

    def guarded(self, app, used_proofs=None, **options):
        log = self.folder / "compliance.jsonl"
        provider = Provider(
            self.rig.trust,
            kernels=[self.rig.https],
            jurisdiction="JP",
            log=log,
            allow_simulated=True,
            **options,
        )
        return AcdMiddleware(app, provider=provider, origin=BANK, used_proofs=used_proofs)

    def wait(self):
        self.seconds += 30

    def revoke(self):
        self.rig.principal.revoke_mandate(mandate_id(self.mandate), "It has misbehaved")
        self.wait()

    def run(self, app, *steps, kind="http", headers=None):
        """Calls the application. Each step is a message from the agent, or a function to call before it."""
        remaining, self.sent = iter(steps), []

        async def receive():
            while callable(step := next(remaining)):
                step()
            return step

        async def send(message):
            self.sent.append(message)

        given = headers or self.session.acd_headers("GET", BANK)
        encoded = [(name.encode(), value.encode()) for name, value in given.items()]
        asyncio.run(app({"type": kind, "path": "/", "headers": encoded}, receive, send))
        return [each.get("status") or each.get("code") or each.get("body") for each in self.sent]


@pytest.fixture
def connection(rig, tmp_path):
    found = Connection(rig, tmp_path)
    with patched(Instant, "now", classmethod(lambda cls: cls(found.seconds, 0))):
        yield found


def request(body=b"", *, more=False):
    return {"type": "http.request", "body": body, "more_body": more}


async def respond(send, *steps):
    await send({"type": "http.response.start", "status": 200})
    for position, step in enumerate(steps, 1):
        if callable(step):
            step()
        else:
            await send({"type": "http.response.body", "body": step, "more_body": position < len(steps)})


async def pay(_, receive, send):
    while (message := await receive()).get("more_body"):
        pass
    if message["type"] == "http.request":
        await respond(send, b"paid")


def test_a_request_that_is_completed_after_a_revocation_is_refused(connection):
    app, order = connection.guarded(pay), request(b"order", more=True)
    assert connection.run(app, order, connection.wait, request()) == [200, b"paid"]
    assert connection.run(app, order, connection.revoke, request())[0] == 403
    # The application has seen a part of the request, so the refusal promises nothing.
    assert b"acd-refused" not in dict(connection.sent[0]["headers"])


def test_a_request_that_its_sender_abandons_is_refused_although_the_signed_body_has_arrived(connection):
    app, order = connection.guarded(pay), request(b"order", more=True)
    for end, status in (request(), 200), ({"type": "http.disconnect"}, 400):
        headers = connection.session.acd_headers("GET", BANK, body=b"order")
        assert connection.run(app, order, end, headers=headers)[0] == status


def test_a_websocket_is_closed_at_the_first_message_after_a_revocation(connection):
    seen = []

    async def listen(_, receive, send):
        await send({"type": "websocket.accept"})
        while (message := await receive())["type"] == "websocket.receive":
            seen.append(message["text"])
        await send({"type": "websocket.close"})

    first, second, third = ({"type": "websocket.receive", "text": each} for each in "123")
    steps = first, connection.wait, second, connection.revoke, third, {"type": "websocket.disconnect"}
    assert connection.run(connection.guarded(listen), *steps, kind="websocket") == [None, 1008]
    assert seen == ["1", "2"]


def test_a_websocket_sends_nothing_after_a_revocation(connection):
    async def publish(_, __, send):
        await send({"type": "websocket.accept"})
        for step in connection.wait, connection.revoke:
            step()
            with suppress(OSError):
                await send({"type": "websocket.send", "text": "price"})

    connection.run(connection.guarded(publish), kind="websocket")
    assert [each["type"][10:] for each in connection.sent] == ["accept", "send", "close"]


def test_a_streamed_response_is_left_incomplete_after_a_revocation(connection):
    steps = b"1", connection.wait, b"2", connection.revoke, b"3"
    assert connection.run(connection.guarded(lambda _, __, send: respond(send, *steps))) == [200, b"1", b"2"]
    assert connection.sent[-1]["more_body"]


def test_an_application_is_stopped_at_the_first_piece_that_it_cannot_send(connection):
    reached = []
    steps = b"1", lambda: reached.append(1), connection.revoke, b"2", lambda: reached.append(2), b"3"
    connection.run(connection.guarded(lambda _, __, send: respond(send, *steps)))
    assert reached == [1]


def test_the_result_of_a_request_that_has_run_is_still_delivered(connection):
    app = connection.guarded(lambda _, __, send: respond(send, connection.revoke, b"paid"))
    assert connection.run(app) == [200, b"paid"]


def test_a_message_is_not_lost_if_the_application_stops_waiting_during_a_check(connection):
    async def impatient(scope, receive, send):
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0):
                await receive()
        await pay(scope, receive, send)

    assert connection.run(connection.guarded(impatient), connection.wait, request()) == [200, b"paid"]


def test_a_slow_store_of_proofs_does_not_let_a_revoked_agent_through(connection):
    class Slow(SqliteProofStore):
        def add(self, *given, **options):
            connection.revoke()
            return super().add(*given, **options)

    app = connection.guarded(lambda _, __, send: respond(send, b"paid"), Slow(None))
    assert connection.run(app)[0] == 403


def test_nested_middleware_uses_a_proof_once_for_both_layers(connection):
    inner, headers = connection.guarded(pay), connection.session.acd_headers("GET", BANK)
    outer = connection.guarded(inner)
    assert [connection.run(each, request(), headers=headers)[0] for each in (outer, outer, inner)] == [
        200,
        401,
        401,
    ]


def test_an_inner_layer_with_its_own_store_still_refuses_a_replay(connection):
    inner, headers = connection.guarded(pay), connection.session.acd_headers("GET", BANK)
    hosts = [connection.guarded(inner, SqliteProofStore(None)) for _ in range(2)]
    assert [connection.run(each, request(), headers=headers)[0] for each in hosts] == [200, 401]


@pytest.mark.parametrize(("interval", "status"), [(timedelta(seconds=25), 503), (None, 200)])
def test_only_a_provider_that_gives_up_the_feed_serves_without_its_kernel(connection, interval, status):
    app = connection.guarded(pay, poll_interval=interval)
    assert connection.run(app, request())[0] == 200
    connection.wait()
    with patched(Site, "exchange", fail):
        assert connection.run(app, request())[0] == status
