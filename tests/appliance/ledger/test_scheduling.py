"""The order in which the writer takes waiting operations, and which of them share a commit."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest

from appliance.client import mandate_id
from appliance.kernel.core import journal
from appliance.ledger import writer
from appliance.ledger.scheduling import Origin, on_behalf_of
from appliance.wire import governance_pb2
from tests.support.waiting import wait_for

pytestmark = pytest.mark.in_memory


def commits_of(rig, waiting, during=None):
    """Queues the named operations behind a stall. Returns their names in order, as one string per commit."""
    order, replies = [], []

    def submit(name):
        def operation(_):
            order.append(name)
            for other in (during or {}).get(name, ()):
                submit(other)

        with on_behalf_of(Origin(name[0], urgent=name[0].isupper())):
            replies.append(rig.ledger.run(operation))

    release, commit = rig.stall(30), rig.log.commit
    rig.log.commit = lambda: (order.append("|"), commit())[1]
    for name in waiting.split():
        submit(name)
    release.set()
    wait_for(lambda: all(each.done() for each in replies))
    return [each.strip() for each in " ".join(order).split("|") if each.strip()]


@pytest.fixture
def rig(own_rig, monkeypatch):
    monkeypatch.setattr(writer, "DECIDING_SECONDS", 60)
    return own_rig


def test_callers_take_turns_and_each_keeps_its_order(rig):
    assert commits_of(rig, "a1 a2 a3 b1 c1 b2") == ["a1 b1 c1 a2 b2 a3"]


def test_an_urgent_operation_goes_first_and_is_committed_at_once(rig):
    assert commits_of(rig, "a1 a2 b1 R1") == ["R1", "a1 b1 a2"]


def test_an_urgent_operation_ends_the_commit_in_progress(rig):
    assert commits_of(rig, "a1 a2 a3", during={"a1": ["R1"]}) == ["a1 R1", "a2 a3"]


def test_a_flow_of_urgent_operations_does_not_stop_the_others(rig, monkeypatch):
    monkeypatch.setitem(writer.MAX_BATCH, "entry", 2)
    assert commits_of(rig, "a1 a2 R1 R2 R3 R4 R5") == ["R1", "R2 R3", "a1 R4 R5", "a2"]


def test_a_commit_takes_no_more_operations_once_its_time_is_up(rig, monkeypatch):
    monkeypatch.setattr(writer, "DECIDING_SECONDS", 0)
    monkeypatch.setattr(writer, "DECIDING_PER_COMMIT", 0)
    assert commits_of(rig, "a1 a2 b1") == ["a1", "b1", "a2"]


def test_a_revocation_overtakes_the_calls_that_were_waiting(rig):
    _, mandate, session = rig.engage()
    request = governance_pb2.RevokeMandateRequest(mandate_id=mandate_id(mandate), reason="Stop")
    release = rig.stall(30)
    with ThreadPoolExecutor(2) as pool:
        moving = pool.submit(session.transition, "atp:booking:check_feasibility")
        wait_for(lambda: rig.ledger._jobs.qsize() == 1)
        revoking = pool.submit(rig.call, request, "principal")
        wait_for(lambda: rig.ledger._jobs.qsize() == 2)
        release.set()
    assert revoking.result().revoked == 1
    assert moving.exception().code == "MANDATE_REVOKED"


def test_each_caller_on_an_event_loop_gets_its_own_outcome_and_a_cancelled_one_is_not_run(rig):
    ran = []

    async def run():
        release = rig.stall(30)
        tasks = [
            asyncio.create_task(rig.ledger.run_async(operation))
            for operation in (lambda _: 1, ran.append, lambda _: next(iter(())), lambda _: 1 / 0, lambda _: 2)
        ]
        await asyncio.sleep(0)
        tasks[1].cancel()
        release.set()
        return await asyncio.wait_for(asyncio.gather(*tasks, return_exceptions=True), 30)

    first, *errors, last = asyncio.run(run())
    assert (first, last, ran) == (1, 2, [])
    assert [*map(type, errors)] == [asyncio.CancelledError, RuntimeError, ZeroDivisionError]


def test_a_caller_that_leaves_during_the_commit_does_not_keep_the_next_from_its_reply(rig):
    async def run():
        release, loop = rig.stall(30), asyncio.get_running_loop()
        leaving = loop.create_task(rig.ledger.run_async(lambda _: loop.call_soon_threadsafe(leaving.cancel)))
        staying = loop.create_task(rig.ledger.run_async(lambda _: "answered"))
        await asyncio.sleep(0)
        release.set()
        return await asyncio.wait_for(staying, 30), leaving.cancelled()

    assert asyncio.run(run()) == ("answered", True)


def test_the_row_cache_evicts_only_the_least_recently_used_row(monkeypatch):
    monkeypatch.setattr(journal, "CACHED_ROWS", 3)
    loaded = []

    class Stored(dict):
        def get(self, key):
            loaded.append(key)
            return key

    table = journal.Paged[str, str](journal.Journal())
    table.use_snapshot(Stored())
    assert [table[key] for key in "abcadaeab"] == list("abcadaeab")
    assert loaded == list("abcdeb")
