"""Someone with write access to the database can stop the kernel, but can do nothing more."""

import asyncio

import pytest

from attestation.errors import FailedPrecondition, LogDamaged
from tests.support.commands import gec
from tests.support.faults import place_of, tamper
from tests.support.outcomes import held
from tests.support.rig import CHECK
from tests.support.stored_rows import connected

pytestmark = pytest.mark.both_stores

LOSE_RECEIPTS = """
    DELETE FROM registrations WHERE statement_sha256 IN (SELECT statement_sha256 FROM registrations LIMIT 9);
    UPDATE registrations SET receipt = 'x'
    WHERE statement_sha256 IN (SELECT statement_sha256 FROM registrations LIMIT 1)
"""


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("UPDATE entries SET body = replace(body, 'AGENT', 'AGENS') WHERE log_index = 3", "entry 3"),
        ("UPDATE entries SET statement = '7' WHERE log_index = 3", "entry 3"),
        ("DELETE FROM entries WHERE log_index = 3", "entry 3"),
        ("DELETE FROM entries WHERE log_index >= 10", "entry 10"),
        ("DELETE FROM checkpoints WHERE size > 4", "entry 4"),
        ("DROP TABLE entries", "damaged"),
    ],
)
def test_a_damaged_log_is_named_and_not_served(own_rig, script, words):
    own_rig.stop()
    tamper(own_rig, script)
    done = gec("serve", "--config", own_rig.folder.config)
    assert (done.returncode, done.stdout) == (1, "")
    assert words in done.stderr


def test_damage_that_is_found_while_serving_stops_the_signing(own_rig):
    target, _, session = own_rig.engage()
    own_rig.wait_for_receipts()
    place = own_rig.stream(target)[0]["log_index"]
    tamper(own_rig, "UPDATE entries SET body = replace(body, 'BK-0001', 'BK-0003')")
    with pytest.raises(LogDamaged, match=f"entry {place}"):
        own_rig.stream(target)
    with own_rig.unchanged(), pytest.raises(LogDamaged):
        session.transition(CHECK)
    with pytest.raises(LogDamaged):
        own_rig.wait(own_rig.kernel.watch(asyncio.Event()))


def test_a_changed_compressed_row_is_named_and_not_served(own_rig):
    own_rig.stop()
    with connected(place_of(own_rig)) as run:
        [(body,)] = run("SELECT body FROM entries WHERE log_index = 3")
        run("UPDATE entries SET body = ? WHERE log_index = 3", [body[:-9]])
    with pytest.raises(LogDamaged, match="entry 3: its compressed row has been changed"):
        own_rig.start()


def test_lost_and_damaged_receipts_are_fetched_again(own_rig, tmp_path):
    own_rig.wait_for_receipts()
    own_rig.stop()
    tamper(own_rig, LOSE_RECEIPTS)
    own_rig.start()
    assert own_rig.audit(tmp_path / "audit").entries == own_rig.log.durable_size


@pytest.mark.sqlite_only
def test_a_lost_database_is_not_replaced_by_an_empty_one(own_rig):
    own_rig.stop()
    own_rig.folder.state.database.unlink()
    with pytest.raises(FailedPrecondition, match="restore it"):
        own_rig.start()
    assert "restore it" in gec("init", "--config", own_rig.folder.config).stderr
    assert not own_rig.folder.state.database.exists()


def test_a_human_who_watches_for_escalations_is_told_of_a_tampered_stream(own_rig):
    """A kernel that has found damage stops signing, so this alarm is an error rather than a log entry."""
    target, _, session = own_rig.engage()
    hem_id = held(session, CHECK, hem_urgency="REQUIRED")
    alarms = own_rig.principal.escalations.watch()
    assert next(alarms).hem_id == hem_id
    own_rig.wait_for_receipts()
    place = own_rig.stream(target)[0]["log_index"]
    tamper(own_rig, "UPDATE entries SET body = replace(body, 'BK-0001', 'BK-0003')")
    attempts = (
        lambda: own_rig.stream(target),
        lambda: next(alarms),
        lambda: own_rig.principal.escalations.approve(hem_id),
    )
    for attempt in attempts:
        with pytest.raises(LogDamaged, match=f"entry {place}"):
            attempt()
