"""An archived log survives crashes, backups, rotations and failover, and its base state is checked."""

import secrets
import shutil
import signal
import sqlite3
from contextlib import closing, contextmanager
from datetime import timedelta
from functools import partial

import pytest
from msgspec.structs import astuple, replace

from appliance.client import mandate_id
from appliance.ledger import idempotency
from appliance.ledger.archiving import dropping
from appliance.ledger.archiving.saving import save_base
from appliance.ledger.archiving.tables import BaseTables
from appliance.ledger.log import Log
from appliance.ledger.snapshots.pages import SnapshotUnusable
from appliance.ledger.snapshots.snapshot import fully_verified
from appliance.ledger.state_format.head import LEAVES
from appliance.ledger.store import Store
from appliance.runtime.backup import back_up, migrate, restore
from appliance.runtime.provisioning import rotate
from appliance.runtime.shadow import Shadow
from attestation.audit.archive.folder import SegmentFile
from attestation.errors import LogDamaged
from attestation.verify import verify_audit
from tests.bench import archive as benchmark
from tests.support import forks, rotation
from tests.support.archiving import (
    archive,
    audit_whole,
    database_bytes,
    database_version,
    export_segment,
    exported,
    sign_both,
    stored_indexes,
    work,
)
from tests.support.cluster import cluster_of
from tests.support.faults import open_store, patched, place_of
from tests.support.outside import own_service
from tests.support.postgres import execute
from tests.support.rig import CHECK
from tests.support.stored_rows import connected
from tests.support.tee import now, operator_of
from tests.support.waiting import wait_for

INTERRUPTED_REINDEX = """
    CREATE UNIQUE INDEX entries_pkey_ccnew ON entries (log_index);
    UPDATE pg_index SET indisvalid = false WHERE indexrelid = 'entries_pkey_ccnew'::regclass
"""
DIES_IN_THE_DROP = """
import os, signal
from datetime import timedelta
from appliance.cli import main
from appliance.ledger import idempotency
from appliance.ledger.archiving import dropping

steps, delete = [], dropping._delete_receipts

def delete_and_die(*given):
    delete(*given)
    steps.append(None)
    if len(steps) == 2:
        os.kill(os.getpid(), signal.SIGKILL)

idempotency.RETENTION, dropping.STEP_ENTRIES, dropping._delete_receipts = timedelta(), 2, delete_and_die
main()
"""


def mandates(cast):
    """Returns a live and a revoked mandate. The second one's session is closed."""
    (_, live, _), (_, revoked, session) = cast.engage(), cast.engage()
    session.transition(CHECK)
    session.close()
    cast.principal.revoke_mandate(mandate_id(revoked), "Enough")
    return live, revoked


@pytest.mark.both_stores
def test_the_database_shrinks_and_the_kernel_restarts_upgrades_and_is_audited(own_rig, tmp_path):
    if server := own_rig.config.database:
        execute(server.url, INTERRUPTED_REINDEX)
    with patched(idempotency, "RETENTION", timedelta()):
        figures = benchmark.run(own_rig, 1500, tmp_path)
    assert figures["decisions_replayed"] > 300
    assert not (server and execute(server.url, "SELECT 1 FROM pg_index WHERE NOT indisvalid"))


def test_a_role_that_does_not_own_the_tables_drops_the_entries(own_rig, postgres, tmp_path, caplog):
    rig = own_rig
    live, revoked = mandates(rig)
    rig.stop()
    owner = postgres.new_database()
    migrate(replace(rig.config, database=owner), now())
    role = f"writer_{secrets.token_hex(4)}"
    rights = f"GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO {role}"
    execute(owner.url, f"CREATE ROLE {role} LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC; {rights}")
    rig.config = replace(rig.config, database=replace(owner, url=owner.url.replace("//gec@", f"//{role}@")))
    rig.start()
    sign_both(rig, segment := export_segment(rig, tmp_path / "archive"))
    assert "permission denied for schema public" in work(rig)
    assert (rig.log.reader.archived.size, rig.log.halted) == (0, None)

    execute(owner.url, f"GRANT CREATE ON SCHEMA public TO {role}")
    assert work(rig) is None
    assert rig.auditor.archive.status().dropped_size == segment[1]
    assert "does not own the table entries" in caplog.text
    benchmark.check_authority(rig, live, revoked)


def test_a_kernel_could_start_after_every_transaction(own_rig, tmp_path, monkeypatch):
    rig, database, seen = own_rig, own_rig.log.store.database, []
    mandates(rig)
    archive(rig, tmp_path / "archive")
    mandates(rig)
    sign_both(rig, export_segment(rig, tmp_path / "archive"))
    rig.wait_for_receipts()
    transaction = database.transaction

    @contextmanager
    def copied_afterwards():
        with transaction() as connection:
            yield connection
        with database._lock, closing(sqlite3.connect(path := tmp_path / f"{len(seen)}.db")) as copy:
            seen.append(path)
            database._connection.backup(copy)

    monkeypatch.setattr(dropping, "STEP_ENTRIES", 16)
    with patched(database, "transaction", copied_afterwards):
        assert work(rig) is None
    stages = set()
    for path in list(seen):
        with (
            closing(Store(path)) as store,
            fully_verified(partial(Log, store, rig.kernel.backend.signer), tmp_path) as log,
        ):
            assert dict(log.state.mandates) == dict(rig.log.state.mandates)
            stages.add((len(log.reader.archived.segments), BaseTables(store).progress()))
    assert len(stages) > 5


def test_backup_migration_restore_and_rotation_work_from_the_base_state(own_rig, postgres, tmp_path):
    rig = own_rig
    live, revoked = mandates(rig)
    size = archive(rig, tmp_path / "archive")
    rig.stop()
    rig.config = replace(rig.config, database=postgres.new_database())
    assert migrate(rig.config, now())[0].size > size
    assert database_version(rig) == 5
    back_up(rig.config, tmp_path / "backup")
    rig.config = replace(rig.config, database=None)
    assert restore(rig.config, tmp_path / "backup", now())[0].fault is None
    rotate(rig.config, operator_of(rig.folder), now())
    with rotation.witness(rig):
        for step in archive, audit_whole:
            rig.folder.state.snapshot.unlink(missing_ok=True)
            rig.start()
            benchmark.check_authority(rig, live, revoked)
            assert step(rig, tmp_path / "archive")
            rig.stop()


def test_a_changed_base_state_or_kept_entry_is_damage(own_rig, tmp_path):
    rig, path = own_rig, own_rig.folder.state.database
    mandates(rig)
    archive(rig, tmp_path / "archive")
    back_up(rig.config, tmp_path / "earlier")
    mandates(rig)
    size = archive(rig, tmp_path / "archive")
    kept = [index for index in stored_indexes(rig) if index < size][5]
    rig.stop()
    earlier = f"ATTACH '{tmp_path}/earlier/ledger.db' AS earlier; DELETE FROM base; DELETE FROM base_chunks;"
    earlier += "INSERT INTO base SELECT * FROM earlier.base;"
    earlier += "INSERT INTO base_chunks SELECT * FROM earlier.base_chunks"
    original = shutil.copy(path, tmp_path / "original.db")
    for script, reason in (
        ("UPDATE base_chunks SET content = content || 'x' WHERE number = 1", "chunk 1 is missing or has"),
        ("DELETE FROM base_chunks WHERE number = 0", "its header is missing"),
        ("UPDATE base_chunks SET content = 'x' WHERE number = 0", "cannot be decoded"),
        ("DELETE FROM base", "is missing"),
        (earlier, "is missing"),
        (f"DELETE FROM entries WHERE log_index = {kept}", f"stored entry {kept}: it is missing"),
        (f"DELETE FROM entries WHERE log_index = {size}", f"stored entry {size}: it is missing"),
    ):
        shutil.copy(original, path)
        with closing(sqlite3.connect(path)) as connection:
            connection.executescript(script)
        with pytest.raises(LogDamaged, match=reason):
            back_up(rig.config, tmp_path / "backup")

    # A kernel that starts from its snapshot finds it in the background.
    shutil.copy(original, path)
    with connected(path) as run:
        run("DELETE FROM base_chunks WHERE number = 1")
    rig.start()
    with pytest.raises(LogDamaged, match="chunk 1"):
        rig.kernel.scrub.finish()
    assert rig.log.halted


def test_a_genuine_snapshot_is_no_base_state_unless_the_log_records_it(own_rig, tmp_path):
    rig = own_rig
    mandates(rig)
    size = rig.log.head.size
    rig.wait(rig.kernel.backend.archiver._take_snapshot(rig.log.snapshots, size))
    for _ in save_base(rig.log, rig.folder.state.snapshot, size, size):
        pass
    rig.booking()
    BaseTables(rig.log.store).use(size)
    rig.stop()
    rig.folder.state.snapshot.unlink()
    with pytest.raises(LogDamaged, match="a base state that no entry of the log records"):
        rig.start()


def test_a_changed_snapshot_does_not_become_the_base_state(own_rig, tmp_path):
    rig = own_rig
    live, revoked = mandates(rig)
    rig.wait(rig.kernel.backend.archiver._take_snapshot(rig.log.snapshots, rig.log.head.size))
    with connected(rig.folder.state.snapshot) as run:
        [(leaves,)] = run("SELECT content FROM pages WHERE id = ?", [LEAVES << 32])
        run("UPDATE pages SET content = ? WHERE id = ?", [leaves[:-32] + bytes(32), LEAVES << 32])
    sign_both(rig, export_segment(rig, tmp_path / "archive"))
    assert "restart the kernel to rebuild it" in work(rig)
    assert (database_version(rig), rig.log.reader.archived.size, rig.log.halted) == (4, 0, None)
    rig.restart()
    assert work(rig) is None
    assert rig.auditor.archive.status().dropped_size
    benchmark.check_authority(rig, live, revoked)


def test_a_shadow_that_has_fallen_behind_the_archive_reports_no_damage(own_rig, tmp_path):
    rig, shadow = own_rig, Shadow.__new__(Shadow)
    with open_store(rig) as store:
        shadow.log, shadow.operator_key = Log(store, rig.kernel.backend.signer), None
        shadow._read_on()
        mandates(rig)
        archive(rig, tmp_path / "archive")
        with pytest.raises(SnapshotUnusable, match="restart the shadow"):
            shadow._read_on()


def test_a_file_from_an_earlier_release_shrinks_at_the_next_start(own_rig, tmp_path):
    rig = own_rig
    rig.stop()
    with closing(sqlite3.connect(place_of(rig))) as connection:
        connection.executescript("PRAGMA auto_vacuum = NONE; VACUUM")
    rig.start(signing="batch")
    rig.wait(benchmark.fill(rig, 400))
    archive(rig, tmp_path / "archive")
    before = database_bytes(rig)
    rig.restart()
    assert database_bytes(rig) < 0.75 * before


def test_a_service_that_is_added_later_gets_what_follows_the_archive(own_rig, tmp_path, caplog):
    rig = own_rig
    mandates(rig)
    size = archive(rig, tmp_path / "archive")
    rig.stop()
    with own_service(tmp_path / "added", f"--issuer={rig.folder.state.public_key}") as added:
        services = {"transparency": (rig.config.transparency, added)}
        rig.start(**services)
        assert (
            f"is not sent the entries that are archived, in the segment of entries 0 to {size - 1}"
            in caplog.text
        )
        rig.wait_for_receipts()
        rig.stop()
    # The next segment waits for that service, which is now unreachable.
    rig.start(**services)
    sign_both(rig, exported(rig, size))
    assert "has not issued receipts for the segment yet" in work(rig)
    assert rig.log.reader.archived.size == size


@pytest.mark.timeout(300)
def test_a_shadow_takes_over_from_a_primary_that_is_killed_in_the_drop(
    provision, postgres, manufactured_tpm, tmp_path
):
    with cluster_of(provision, postgres, [manufactured_tpm(tmp_path / "tpm", 1)]) as cluster:
        primary, [shadow] = cluster.primary, cluster.shadows
        live, revoked = mandates(cluster)
        cluster.hang_up()
        for node in primary, shadow:
            node.process.terminate()
            node.process.wait(30)
        dying = partial(exec, DIES_IN_THE_DROP, {})
        with forks.child("serve", f"--config={primary.file}", "--json", function=dying) as process:
            process.stdout.readline()
            segment = SegmentFile.named(cluster.auditor.archive.cut(tmp_path / "archive")).claimed()
            sign_both(cluster, astuple(segment))
            assert process.wait(30) == -signal.SIGKILL
        cluster.hang_up()
        [(swept, dropped)] = execute(cluster.config.database.url, "SELECT swept, dropped FROM base")
        assert dropped == 0 < swept < segment.size

        cluster.start(shadow)
        assert cluster.promote(shadow)[0] == 0
        benchmark.check_authority(cluster, live, revoked)
        wait_for(lambda: "may repeat" in (cluster.auditor.archive.status().obstacle or ""))
        cluster.auditor.archive.cut(tmp_path / "archive")
        assert len(verify_audit(tmp_path / "archive", cluster.trust, allow_simulated=True).failovers) == 1
