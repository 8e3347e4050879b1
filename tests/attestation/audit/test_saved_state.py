"""An audit that goes on from a saved state gives the result of one audit of the whole log."""

import json
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from attestation.audit import saved_state, store
from attestation.audit.entry_checks import AuditOptions
from attestation.audit.package import CHECKPOINTS, EVENTS, INDEX, RECEIPTS
from attestation.audit.saved_state import saved_size
from attestation.audit.view.reading import verified_log
from attestation.errors import Malformed, VerificationError
from attestation.records.log.statement import Signed
from attestation.verify import load_trust, verify_audit
from tests.support.commands import gec_json
from tests.support.faults import patched
from tests.support.rig import CHECK, REVISE, reasoning
from tests.support.rollback import put_back, snapshot, unanchored
from tests.support.rotation import run_rotate, witness
from tests.support.tools import ToolRig, with_gateway
from tests.support.wired_bank import WiredBank

RELEASED = Path(__file__).parents[2] / "released"
DAYS = 4


@pytest.fixture(scope="module")
def log(make_rig, shop, tmp_path_factory):
    """Has four exports of one log. A session, a held request, a call and a key each span some of them."""
    folder, exports = tmp_path_factory.mktemp("days"), []
    with make_rig(with_gateway(shop)) as rig, closing(ToolRig(rig, shop)) as tools:

        def export():
            exports.append(folder / f"day-{len(exports)}")
            rig.auditor.export_audit(exports[-1])

        _, mandate, session = rig.engage()
        session.transition(CHECK)
        export()
        session.transition(REVISE, reasoning())
        bank = WiredBank(tools)
        payment, held = bank.held()
        bank.approve(1, held.hem_id)
        with bank.running(bank.draft()) as call:
            export()
        call.result()
        bank.approve(2, held.hem_id)
        rig.restart(signing="batch")
        export()
        rig.stop()
        run_rotate(rig)
        with witness(rig):
            rig.start(signing="batch")
            bank.send(payment)
            rig.agent.resume_session(mandate, session.session_id).close()
            export()
        found = SimpleNamespace(exports=exports, trust=rig.trust, trust_file=rig.folder.trust, names=count())
    found.folder, found.results, found.rows = folder, [], []
    for each in exports:
        with verified_log(each, options_for(found)) as whole:
            found.results.append(whole.result)
            found.rows.append(list(whole.rows(unfinished=False)))
    found.sizes = [each.entries for each in found.results]
    return found


def options_for(log, **more):
    return AuditOptions(log.trust, datetime.now(UTC), True, **more)


def lines(path):
    return path.read_bytes().splitlines(keepends=True)


def continuation(log, day, start):
    """Returns a day's export without the commits before `start`."""
    source, target = log.exports[day], log.folder / f"cut-{next(log.names)}"
    shutil.copytree(source, target)
    if start:
        index = {"format": "soos-gec-audit-continuation", "version": 1, "start": start}
        events = lines(source / EVENTS)[start:]
        checkpoints = [each for each in lines(source / CHECKPOINTS) if json.loads(each)["size"] > start]
        names = {Signed.from_json(each).statement_hash.hex() for each in events + checkpoints}
        receipts = [
            each for each in lines(source / RECEIPTS) if json.loads(each)["statement_sha256"] in names
        ]
        (target / INDEX).write_text(json.dumps(index))
        for name, kept in (EVENTS, events), (CHECKPOINTS, checkpoints), (RECEIPTS, receipts):
            (target / name).write_bytes(b"".join(kept))
    return target


def verify(log, package, state, **options):
    options = {"trust": log.trust, "allow_simulated": True} | options
    return verify_audit(package, state=state, **options)


@pytest.fixture
def state(log, tmp_path):
    """Returns the state after the second day, and checks that no refusal leaves anything beside it."""
    verify(log, log.exports[1], path := tmp_path / "state.db")
    yield path
    assert [each.name for each in tmp_path.glob("state.db*")] == ["state.db"]


def refused(log, package, state, words, error=VerificationError, **options):
    before = state.read_bytes()
    with pytest.raises(error, match=words):
        verify(log, package, state, **options)
    assert state.read_bytes() == before


@settings(deadline=None, max_examples=6, database=None)
@example(days=[0, 1, 2], overlap=0, cached=0)
@given(
    days=st.lists(st.integers(0, DAYS - 1), min_size=1, max_size=3).map(sorted),
    overlap=st.integers(0, 60),
    cached=st.sampled_from([0, 2, store.CACHED]),
)
def test_results_and_rows_do_not_depend_on_where_the_log_is_split(log, days, overlap, cached):
    state, rows = log.folder / f"state-{next(log.names)}", []
    starts = [json.loads(each)["prior_size"] for each in lines(log.exports[-1] / CHECKPOINTS)]
    for day in *days, DAYS - 1:
        size = saved_size(state)
        possible = [each for each in starts if each <= size and each < log.sizes[day]]
        package = continuation(log, day, possible[max(0, len(possible) - 1 - overlap)])
        with patched(store, "CACHED", cached), verified_log(package, options_for(log, state=state)) as found:
            assert found.result == replace(log.results[day], continued_from=size)
            rows += found.rows(unfinished=False)
        assert sorted(rows, key=lambda row: row.log_index) == log.rows[day]
    assert (found.result.batch_signed, found.result.kernel_id != log.results[0].kernel_id) == (True, True)


def test_a_running_call_is_a_row_only_on_request_and_the_state_waits_for_the_block(log, tmp_path):
    options = options_for(log, state=tmp_path / "state.db")
    with verified_log(log.exports[0], options):
        pass
    with pytest.raises(ConnectionError), verified_log(log.exports[1], options):
        raise ConnectionError
    assert saved_size(options.state) == log.sizes[0]
    with verified_log(log.exports[1], options) as found:
        waiting = [row for row in found.rows() if row not in list(found.rows(unfinished=False))]
        assert [(row.kind, row.result) for row in waiting] == [("transition", None), ("tool_call", None)]
    assert saved_size(options.state) == log.sizes[1]
    refused(log, log.exports[2], options.state, "state of `gec audit follow`", Malformed)


def test_a_gap_an_earlier_export_and_another_log_are_refused(log, state):
    first, last = log.sizes[1], log.sizes[2] - 1
    refused(log, continuation(log, 3, log.sizes[2]), state, f"entries {first} to {last} are missing")
    refused(log, log.exports[0], state, "earlier export, or the log was rolled back")
    refused(log, RELEASED / "3/audit.zip", state, "this is another log")
    refused(log, RELEASED / "3/object.zip", state, "a part of the log cannot continue", Malformed)
    refused(log, log.exports[1], state, "after the time of verification", at=datetime.now(UTC) - timedelta(1))
    assert verify(log, continuation(log, 3, first), state).entries == saved_size(state) == log.sizes[3]
    assert state.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", [EVENTS, CHECKPOINTS, RECEIPTS])
@pytest.mark.parametrize("position", [0, -1], ids=["known", "new"])
def test_a_missing_record_is_refused_whether_it_is_known_or_new(log, state, name, position):
    package = continuation(log, 2, log.sizes[0])
    del (kept := lines(package / name))[position]
    (package / name).write_bytes(b"".join(kept))
    refused(log, package, state, r"missing|no receipt|cosignature|not the one that an earlier|no checkpoint")


def test_a_fork_by_the_keys_holder_is_refused(own_rig, tmp_path):
    rig, state = own_rig, tmp_path / "state.db"
    with unanchored():
        backup = snapshot(rig, tmp_path / "backup")
        size = rig.audit(tmp_path / "one", state=state).entries
        put_back(rig, backup)
        rig.start()
        rig.engage()
        assert rig.audit(tmp_path / "other").entries > size
    refused(rig, tmp_path / "other", state, "forked")
    refused(rig, tmp_path / "other", state, "forked", trust=replace(rig.trust, key_custody=("hsm", "tpm")))


def test_a_continuation_needs_a_state_or_the_earlier_packages(log, tmp_path):
    second, third = continuation(log, 1, log.sizes[0]), continuation(log, 2, log.sizes[1])
    usual = "--trust", log.trust_file, "--allow-simulated"
    for state in None, tmp_path / "state.db":
        with pytest.raises(Malformed, match=f"continues an earlier export from entry {log.sizes[0]}; give"):
            verify(log, second, state)
    assert list(tmp_path.iterdir()) == []
    earlier = "--after", log.exports[0], "--after", second
    _, found = gec_json("verify", "audit", third, *usual, *earlier, "--state", state)
    assert (found["ok"], found["entries"], found["continued_from"]) == (True, log.sizes[2], 0)
    _, found = gec_json("verify", "audit", continuation(log, 3, log.sizes[2]), *usual, "--state", state)
    assert (found["ok"], found["entries"], found["continued_from"]) == (True, log.sizes[3], log.sizes[2])
    with verified_log(third, options_for(log, after=(log.exports[0], second))) as whole:
        assert (whole.result, list(whole.rows())) == (log.results[2], log.rows[2])


def test_a_checkpoint_from_before_the_package_is_found_in_the_state(log, state):
    package = continuation(log, 2, log.sizes[1])
    assert verify(log, package, state, earlier=[log.exports[0]]).consistent_with == 1


def test_another_trust_file_or_verifier_must_verify_the_whole_log_again(log, state):
    package, other = continuation(log, 2, log.sizes[1]), replace(log.trust, key_custody=("hsm", "tpm"))
    assert saved_size(state, load_trust(log.trust_file), allow_simulated=True) == log.sizes[1]
    assert saved_size(state, other, allow_simulated=True) == 0
    refused(log, package, state, "under another trust file", Malformed, trust=other)
    refused(log, package, state, "another choice of --allow-simulated", Malformed, allow_simulated=False)
    with patched(saved_state, "_verifier_sha256", lambda: "later"):
        refused(log, package, state, "another release", Malformed)
    refused(log, log.exports[2], state, "level", trust=replace(log.trust, minimum_level=3))
    refused(log, log.exports[0], state, "does not contain", trust=other)
    assert verify(log, log.exports[2], state, trust=other) == log.results[2]
    assert saved_size(state, other, allow_simulated=True) == log.sizes[2]


def test_rows_are_not_repeated_after_a_change_of_the_trust_file(log, tmp_path):
    options, rows = options_for(log, state=tmp_path / "state.db"), []
    for day, trust in (1, log.trust), (2, replace(log.trust, key_custody=("hsm", "tpm"))):
        with verified_log(log.exports[day], replace(options, trust=trust)) as found:
            rows += found.rows(unfinished=False)
    assert sorted(rows, key=lambda row: row.log_index) == log.rows[2]


def test_a_file_that_is_not_a_state_is_left_alone(log, state, tmp_path):
    other = tmp_path / "other"
    for content in b"x", b"some text\n" * 100, state.read_bytes()[:5000]:
        other.write_bytes(content)
        refused(log, log.exports[2], other, "an audit state", Malformed)
    shutil.copy(RELEASED / "3/ledger.db", other)
    refused(log, log.exports[2], other, "is not an audit state", Malformed)
    with closing(sqlite3.connect(state)) as connection:
        connection.execute("PRAGMA user_version = 2")
    refused(log, log.exports[2], state, "of version 2", Malformed)
    for path in tmp_path, tmp_path / "absent/state.db":
        with pytest.raises(Malformed, match="audit state"):
            verify(log, log.exports[0], path)


# This writes its changes into the file, and then waits before the commit.
INTERRUPTED = """
import sys
from attestation.audit.store import Store
from attestation.verify import load_trust, verify_audit

def flush(store, flush=Store.flush):
    store.execute("PRAGMA cache_size = 1")
    flush(store)
    print("written", flush=True)
    sys.stdin.read()

Store.flush = flush
verify_audit(sys.argv[1], load_trust(sys.argv[2]), allow_simulated=True, state=sys.argv[3])
"""


@pytest.mark.parametrize("is_first", [False, True])
def test_a_state_has_one_user_and_survives_a_kill(log, state, is_first):
    if is_first:
        state.unlink()
    before = b"" if is_first else state.read_bytes()
    command = [sys.executable, "-c", INTERRUPTED, log.exports[3], log.trust_file, state]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"written\n"
        assert state.read_bytes() != before
        refused(log, log.exports[2], state, "another audit is using", Malformed)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert verify(log, log.exports[2], state).continued_from == (0 if is_first else log.sizes[1])
