"""A hundred concurrent payments share one daily limit on real parts, whatever happens to the kernel."""

import json
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from appliance.client import Client, Grant, Role
from appliance.dev import provisioning
from appliance.dev.layout import AGENT, SUB_AGENT
from attestation.errors import Denied
from tests.support.bank import DAILY, SEND, Bank
from tests.support.cluster import cluster_of

PAYMENTS, AMOUNT = 100, 150_000
FITTING = DAILY // AMOUNT
BERLIN = ZoneInfo("Europe/Berlin")


@contextmanager
def drafts(rig, zone):
    """Yields a session for each payment. They belong in turn to the agent, its sub-agent and that one's."""
    bank, keys = Bank(rig, treasurers=0), {name: rig.key(name) for name in (AGENT, SUB_AGENT)}
    # The example's pause after denials is left out, so that only the limit can stop a payment.
    counter = {"actions": [SEND], "sum": "amount", "per": "agent", "day": zone}
    bank.load(counters={"sent_today": counter}, pause=None)
    keys["helper"] = Ed25519PrivateKey.generate()
    rig.operator.register_party("helper", keys["helper"].public_key(), [Role.AGENT])
    with ExitStack() as stack:
        chain = [
            stack.enter_context(Client(rig.grpc, rig.trust, key, allow_simulated=True, timeout=60))
            for key in keys.values()
        ]

        def draft(number):
            mandate, depth = bank.create(AMOUNT).mandate, number % len(chain)
            for holder, name in zip(chain[:depth], list(keys)[1:], strict=False):
                mandate = holder.mandates.delegate(mandate, Grant(agent_id=name, actions=[SEND]))
            return chain[depth].open_session(mandate)

        with ThreadPoolExecutor(16) as pool:
            sessions = [draft(0), *pool.map(draft, range(1, PAYMENTS))]
        yield sessions


def send_all(sessions, interrupt=lambda: None):
    """Sends the payments at once, calls `interrupt` after the first answer, and returns the denied ones."""
    start, answered = threading.Barrier(len(sessions)), threading.Event()

    def is_denied(session):
        start.wait(30)
        try:
            session.transition(SEND)
        except Denied as denial:
            if denial.code != "POLICY_DENY":
                raise
            return True
        finally:
            answered.set()
        return False

    with ThreadPoolExecutor(len(sessions)) as pool:
        outcomes = pool.map(is_denied, sessions)
        assert answered.wait(60)
        interrupt()
        return [session for session, denied in zip(sessions, outcomes, strict=True) if denied]


def sent_each_day(package, zone):
    """Adds up the payments in an audit package, without using the kernel's counters."""
    amounts, days = {}, Counter()
    for entry in map(json.loads, (package / "events.jsonl").read_bytes().splitlines()):
        if entry["event_type"] == "SO_CREATED":
            amounts[entry["so_id"]] = entry["zone_a"].get("amount")
        elif entry["event_type"] == "STATE_TRANSITIONED":
            day = datetime.fromisoformat(entry["occurred_at"]).astimezone(zone).date()
            days[day] += amounts[entry["so_id"]]
    return list(days.values())


@pytest.fixture
def long_certificate(monkeypatch):
    """Certifies the kernel for two years, because summer time may next end in more than a year."""
    monkeypatch.setattr(provisioning, "VALIDITY", timedelta(days=730))


@pytest.mark.usefixtures("long_certificate")
def test_the_limit_holds_across_a_restart_and_the_end_of_summer_time(own_rig, skip_ahead, tmp_path):
    rig, today = own_rig, datetime.now(BERLIN).replace(hour=0, minute=0, second=0, microsecond=0)
    days = (today + timedelta(number) for number in range(1, 372))
    longest = next(each for each in days if each.utcoffset() > (each + timedelta(1)).utcoffset())
    skip_ahead(seconds=(longest.astimezone(UTC) + timedelta(minutes=1) - rig.now()).total_seconds())
    listen = replace(rig.config.listen, grpc=rig.grpc)
    with drafts(rig, BERLIN.key) as sessions:
        left = send_all(sessions, lambda: rig.restart(listen=listen))
        assert len(left) == PAYMENTS - FITTING
        # It is still the same day in Berlin, although 24 hours have passed and the day has changed in UTC.
        skip_ahead(hours=24, minutes=30)
        assert send_all(left) == left
        skip_ahead(minutes=30)
        assert len(send_all(left)) == PAYMENTS - 2 * FITTING
    rig.audit(tmp_path / "audit", at=rig.now())
    assert sent_each_day(tmp_path / "audit", BERLIN) == [FITTING * AMOUNT] * 2


def test_the_limit_holds_across_a_failover(provision, disk_postgres, manufactured_tpm, tmp_path):
    # These kernels run on the real clock, so the test uses a zone in which midnight is hours away.
    zone = BERLIN if 2 <= datetime.now(BERLIN).hour < 22 else ZoneInfo("Asia/Tokyo")
    with cluster_of(
        provision, disk_postgres, [manufactured_tpm(tmp_path / "tpm", 1)], signing="batch"
    ) as cluster:

        def fail_over():
            cluster.primary.process.kill()
            assert cluster.promote(*cluster.shadows)[0] == 0

        with drafts(cluster, zone.key) as sessions:
            left = send_all(sessions, fail_over)
            assert len(left) == PAYMENTS - FITTING
            assert send_all(left) == left
        assert len(cluster.audit(tmp_path / "audit").failovers) == 1
    assert sent_each_day(tmp_path / "audit", zone) == [FITTING * AMOUNT]
