"""Tests that a provider follows the revocation feed, and stops using a record that is not confirmed."""

import asyncio
import dataclasses
import json
from datetime import timedelta

import httpx
import pytest
from msgspec.structs import replace
from starlette.responses import PlainTextResponse

from appliance.client import AcdMiddleware, Provider, mandate_id
from appliance.client.provider import admission, feed
from appliance.client.provider.cache import Instant
from appliance.client.site import Site
from appliance.wire import routes
from attestation.encoding import jose, keys
from attestation.errors import Malformed, Overloaded, Unavailable, VerificationError
from attestation.records.exchange import acd, security_events
from attestation.records.identity.kia_revocation import KiaRevocation
from attestation.records.identity.succession import Handover
from tests.support.faults import fail, patched
from tests.support.rotation import run_rotate, witness

BANK = "https://bank.example"


class Clock:
    """The provider's clock, which stands still until a test moves it."""

    seconds = 0


@pytest.fixture
def clock():
    clock = Clock()
    with patched(Instant, "now", classmethod(lambda cls: cls(clock.seconds, 0))):
        yield clock


class Bank:
    """A provider behind the middleware, and a session whose record it has cached."""

    def __init__(self, rig, folder, trust=None, **options):
        self.rig, self.log, (_, self.mandate, self.session) = rig, folder / "compliance.jsonl", rig.engage()
        self.provider = Provider(
            trust or rig.trust,
            kernels=[rig.https],
            jurisdiction="JP",
            log=self.log,
            allow_simulated=True,
            **options,
        )
        self.app = AcdMiddleware(PlainTextResponse("paid"), provider=self.provider, origin=BANK)
        assert self.pay() == 200

    def pay(self):
        async def send():
            async with httpx.AsyncClient(transport=httpx.ASGITransport(self.app)) as http:
                return await http.get(BANK, headers=self.session.acd_headers("GET", BANK))

        return asyncio.run(send()).status_code

    def revoke(self):
        self.rig.principal.revoke_mandate(mandate_id(self.mandate), "It has misbehaved")

    @property
    def lines(self):
        return [json.loads(line) for line in self.log.read_text().splitlines()]

    @property
    def outcomes(self):
        return [each["outcome"] for each in self.lines]


def answering(marker, answer):
    """Lets `answer` replace the response to each request with `marker` in its path."""
    exchange = Site.exchange

    def stand_in(site, method, path, *more):
        def send():
            return exchange(site, method, path, *more)

        return answer(send) if marker in path else send()

    return patched(Site, "exchange", stand_in)


def test_the_middleware_refuses_a_revoked_agent_within_30_seconds(rig, tmp_path, clock):
    bank = Bank(rig, tmp_path)
    clock.seconds += 100
    with rig.unchanged():
        assert bank.pay() == 200
    bank.revoke()
    clock.seconds += 14
    with rig.unchanged():
        assert bank.pay() == 200
    clock.seconds += 1
    assert [bank.pay(), bank.pay()] == [403, 403]
    passed, withdrawn = bank.lines
    event = jose.parse(withdrawn["event"], "it").claims
    assert (withdrawn["outcome"], withdrawn["record"]) == ("WITHDRAWN", passed["record"])
    assert list(event["events"]) == [security_events.SESSION_REVOKED]


def test_the_middleware_uses_a_record_only_in_its_own_session(rig, tmp_path):
    bank = Bank(rig, tmp_path, poll_interval=timedelta())
    first, second = bank.session, rig.agent.open_session(bank.mandate)
    first.close()
    assert bank.pay() == 403
    bank.session = second
    assert bank.pay() == 200
    assert [(each["outcome"], each["record"]["aep_session_id"]) for each in bank.lines] == [
        ("PASSED", first.session_id),
        ("WITHDRAWN", first.session_id),
        ("PASSED", second.session_id),
    ]


def test_a_paused_agent_is_admitted_again_after_a_new_handshake(rig, tmp_path):
    bank = Bank(rig, tmp_path, poll_interval=timedelta())
    rig.operator.pauses.pause("agent", "It is under review")
    try:
        assert bank.pay() == 403
    finally:
        rig.operator.pauses.resume("agent", "It is sound")
    assert (bank.pay(), bank.outcomes) == (200, ["PASSED", "WITHDRAWN", "PASSED"])


def test_a_provider_denies_while_the_feed_is_stale_and_keeps_its_record(rig, tmp_path, clock):
    bank = Bank(rig, tmp_path)
    with answering("/", fail):
        assert bank.pay() == 200
        clock.seconds += 15
        assert bank.pay() == 503
    assert (bank.pay(), bank.outcomes) == (200, ["PASSED"])


@pytest.mark.parametrize("kind", ["replayed", "empty", "garbled", "missing", "another key"])
def test_no_other_response_takes_the_place_of_a_fresh_confirmation(rig, tmp_path, clock, kind):
    bank, seen = Bank(rig, tmp_path), []
    clock.seconds += 15
    with answering(routes.REVOCATIONS, lambda send: seen.append(send()) or seen[0]):
        assert bank.pay() == 200
    bank.revoke()
    clock.seconds += 15
    [token] = json.loads(seen[0][1])["sets"].values()
    claims = jose.parse(token, "it").claims | {"events": {security_events.VERIFICATION: {"state": "s" * 24}}}
    forged = json.dumps({"sets": {"id": jose.sign(claims, rig.key("agent"), security_events.TYP)}}).encode()
    answers = {
        "replayed": seen[0],
        "empty": (200, b'{"sets":{}}'),
        "garbled": (200, b"<html>"),
        "missing": (404, b""),
        "another key": (200, forged),
    }
    chosen = type("Secrets", (), {"token_urlsafe": lambda _: "s" * 24})
    with answering(routes.REVOCATIONS, lambda _: answers[kind]), patched(feed, "secrets", chosen):
        assert bank.pay() == 403


def test_a_kernel_without_a_feed_is_asked_for_a_new_record_each_time_instead(rig, tmp_path, clock):
    bank = Bank(rig, tmp_path)
    with patched(routes, "REVOCATIONS", "/v1/not-served"):
        clock.seconds += 15
        assert (bank.pay(), bank.pay(), bank.outcomes) == (200, 200, ["PASSED"] * 2)
        bank.revoke()
        clock.seconds += 15
        assert bank.pay() == 403


@pytest.mark.parametrize("marker", [routes.REVOCATIONS, acd.WELL_KNOWN_PATH])
@pytest.mark.parametrize(("delay", "expected"), [(15, [200, 403]), (26, [503, 403])])
def test_an_answer_that_a_revocation_overtakes_counts_from_its_request(
    rig, tmp_path, clock, marker, delay, expected
):
    bank = Bank(rig, tmp_path)
    clock.seconds += 15
    if marker == acd.WELL_KNOWN_PATH:
        bank.session = rig.agent.open_session(bank.mandate)

    def late(send):
        answer = send()
        bank.revoke()
        clock.seconds += delay
        return answer

    with answering(marker, late):
        first = bank.pay()
    assert [first, bank.pay()] == expected


@pytest.mark.parametrize("subject", ["key", "manifest"])
def test_a_revocation_in_the_providers_trust_file_ends_a_cached_record(rig, tmp_path, subject):
    operator, later = keys.Jwk.of(rig.key("operator").public_key()), rig.now() + timedelta(seconds=40)
    name = rig.kernel_id if subject == "key" else rig.log.state.require_identity().manifest.hash
    revoked = KiaRevocation(1, operator, subject, name, later, "It has leaked")
    trust = dataclasses.replace(rig.trust, revocations=(revoked,))
    bank, caller = Bank(rig, tmp_path, trust, poll_interval=timedelta()), rig.key("agent").public_key()
    assert bank.pay() == 200
    with patched(feed.times, "or_now", lambda _: later), pytest.raises(VerificationError, match="leaked"):
        bank.provider.admit(bank.session.acd_base_uri, keys.fingerprint(caller))


def test_a_retirement_in_the_providers_trust_file_ends_a_cached_record(rig, tmp_path):
    own, later = rig.folder.state.own_certificate(), rig.now() + timedelta(seconds=40)
    handover = Handover(1, own.kernel_key, own.operator_key, 1 << 20, "0" * 64, later - timedelta(seconds=1))
    successor = replace(own, kernel_key=handover.successor, succession=(handover,))
    bank = Bank(rig, tmp_path, dataclasses.replace(rig.trust, kernels=[successor]), poll_interval=timedelta())
    assert bank.pay() == 200
    with (
        patched(feed.times, "or_now", lambda _: later),
        pytest.raises(VerificationError, match="was retired"),
    ):
        bank.provider.admit(bank.session.acd_base_uri, keys.fingerprint(rig.key("agent").public_key()))


@pytest.mark.parametrize(
    ("marker", "words"),
    [(routes.REVOCATIONS, "has not answered an earlier poll"), (acd.WELL_KNOWN_PATH, "too many compliance")],
)
def test_a_request_does_not_wait_for_ever_behind_a_slow_one(rig, tmp_path, marker, words):
    with patched(admission, "MAX_HANDSHAKES", 1):
        bank, refusals = Bank(rig, tmp_path, poll_interval=timedelta()), []
    if marker == acd.WELL_KNOWN_PATH:
        bank.session = rig.agent.open_session(bank.mandate)

    def overtaken(send):
        with answering("/", fail), patched(bank.provider, "_timeout", 0), pytest.raises(Overloaded) as caught:
            bank.provider.admit(bank.session.acd_base_uri, keys.fingerprint(rig.key("agent").public_key()))
        refusals.append(str(caught.value))
        return send()

    with answering(marker, overtaken):
        assert bank.pay() == 200
    assert [words in each for each in refusals] == [True]


def test_a_poll_does_not_wait_for_ever_while_another_attests_the_kernel():
    def attest():
        with pytest.raises(Overloaded, match="still being attested"):
            polled.status(None)
        fail()

    polled = feed.Feed(attest, None, timeout=0)
    with pytest.raises(Unavailable, match="injected"):
        polled.status(None)


@pytest.mark.parametrize("interval", [5, timedelta(seconds=26), timedelta(seconds=-1)])
def test_a_poll_interval_that_would_break_the_promise_is_rejected(rig, tmp_path, interval):
    with pytest.raises(Malformed, match="poll_interval"):
        Provider(rig.trust, kernels=[], jurisdiction="JP", log=tmp_path / "log", poll_interval=interval)


def test_a_provider_follows_the_feed_through_a_restart_and_a_rotation(own_rig, tmp_path):
    rig, caller = own_rig, keys.fingerprint(own_rig.key("agent").public_key())
    bank = Bank(rig, tmp_path, poll_interval=timedelta())
    listen = replace(rig.config.listen, grpc=rig.grpc, https=rig.https[8:])

    def admit():
        return bank.provider.admit(bank.session.acd_base_uri, caller)

    first = admit()
    rig.restart(listen=listen)
    assert admit() is first
    rig.stop()
    with pytest.raises(Unavailable):
        admit()
    successor = run_rotate(rig)["kernel_id"]
    with witness(rig):
        rig.start(listen=listen)
        assert (admit().kernel_id, bank.outcomes) == (successor, ["PASSED", "WITHDRAWN", "PASSED"])
        bank.revoke()
        with pytest.raises(VerificationError, match="ACD_CHECK_FAILED"):
            admit()
