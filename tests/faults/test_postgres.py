"""Tests migrating the log to a PostgreSQL server, and failures of that server."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial

import psycopg
import pytest
from msgspec.structs import replace

from appliance.client import Client
from appliance.host import database_copy
from appliance.host.database import Server
from appliance.host.postgres import Session
from appliance.ledger import vault
from appliance.ledger.store import Store
from appliance.runtime import storage
from appliance.runtime.backup import migrate
from appliance.runtime.provisioning import rotate
from attestation.errors import FailedPrecondition, LogDamaged, Malformed, Unavailable
from attestation.records.log.registration import Registration
from tests.support.commands import gec, gec_json
from tests.support.faults import patched, tamper
from tests.support.load import check_logged, under_load
from tests.support.postgres import configure, execute, running_postgres
from tests.support.rig import CHECK
from tests.support.rollback import put_back, snapshot
from tests.support.stored_rows import connected
from tests.support.tee import now, operator_of
from tests.support.waiting import wait_for


def test_a_migration_keeps_the_log_and_zone_b_and_a_backup_goes_back_into_an_empty_database(
    own_rig, postgres, tmp_path
):
    rig, file = own_rig, own_rig.folder.config
    target, mandate, _ = rig.engage()
    attached = rig.principal.attachments(target.so_id).attach("consent_record", b"\\x00 yes\0")
    assert "no [database]" in gec("migrate", "--config", file).stderr
    config = configure(file, database=postgres.new_database())
    assert "another process" in gec("migrate", "--config", file).stderr
    rig.stop()
    assert "gec migrate" in gec("serve", "--config", file).stderr
    code, report = gec_json("migrate", "--config", file)
    assert (code, report["root_hash"]) == (0, rig.log.head.root_hash)
    assert [each.parent.name[:9] for each in rig.folder.state.path.rglob("ledger.db")] == ["replaced-"]
    for command in "migrate", "init":
        assert "already holds a log" in gec(command, "--config", file).stderr

    rig.config = config
    rig.start()
    assert rig.agent.open_session(mandate).transition(CHECK)
    rig.stop()
    assert gec_json("backup", "--config", file, "--out", tmp_path / "backup")[0] == 0
    assert "already holds a log" in gec("restore", tmp_path / "backup", "--config", file).stderr
    rig.config = configure(file, database=postgres.new_database())
    assert gec_json("restore", tmp_path / "backup", "--config", file)[1]["needs_recovery"] is False
    rig.start()
    assert rig.principal.attachments(target.so_id).read(attached.attachment_id) == b"\\x00 yes\0"
    assert rig.audit(tmp_path / "audit").decisions_replayed >= 1
    rig.stop()
    rotate(rig.config, operator_of(rig.folder), now())
    rig.start()
    assert rig.current(rig.booking()).current_state == "INQUIRY"


def test_a_migration_that_fails_leaves_both_sides_as_they_were(own_rig, postgres, tmp_path):
    rig, earlier = own_rig, snapshot(own_rig, tmp_path / "earlier")
    rig.load()
    latest, config = snapshot(rig, tmp_path / "latest"), replace(rig.config, database=postgres.new_database())
    put_back(rig, earlier)
    with pytest.raises(LogDamaged, match="earlier copy"):
        migrate(config, now())
    put_back(rig, latest)
    tamper(rig, "DELETE FROM entries WHERE log_index = 3")
    with pytest.raises(LogDamaged, match="entry 3"):
        migrate(config, now())
    put_back(rig, latest)
    rows = database_copy._rows
    with (
        patched(database_copy, "_rows", lambda *given: list(rows(*given))[1:]),
        pytest.raises(Unavailable, match="differs from its source"),
    ):
        migrate(config, now())
    assert execute(config.database.url, "SELECT * FROM pg_tables WHERE schemaname = 'public'") == []
    rig.start()
    assert rig.booking()


def test_a_new_kernel_starts_its_log_there(provision, postgres, tmp_path):
    with provision() as (folder, config):
        hsm, file = replace(config.hsm, key_label=f"{config.hsm.key_label}-2"), tmp_path / "gec.toml"
        config = configure(
            folder.config, file, state_dir=tmp_path / "state", hsm=hsm, database=postgres.new_database()
        )
        kernel_id = gec_json("init", "--config", file)[1]["kernel_id"]
    assert execute(config.database.url, "SELECT name FROM writer") == [(kernel_id,)]
    assert list(config.state.path.glob("*.db")) == []


def test_a_server_that_crashes_under_load_gives_clear_refusals_and_loses_nothing(make_rig, tmp_path):
    with running_postgres(on_disk=True) as server, make_rig(server.adopt) as rig:
        agent = Client(rig.grpc, rig.trust, rig.key("agent"), allow_simulated=True, timeout=3)
        with agent, under_load([agent.open_session(rig.engage()[1]) for _ in range(4)]) as load:
            for _ in range(2):
                load.more()
                refused = len(load.refusals)
                server.crash()
                wait_for(lambda refused=refused: len(load.refusals) > refused)
                server.start()
            load.more()
        # A crash during COMMIT reaches the kernel as a warning, which gives the second message.
        clear = "cannot use the database log_", " did not confirm a commit: "
        assert all(any(words in each for words in clear) for each in load.refusals), load.refusals
        assert rig.audit(tmp_path / "audit")
        assert check_logged(load, tmp_path / "audit") == {rig.kernel_id}


@pytest.mark.parametrize("setting", ["off", "local", "remote_write", "on", "remote_apply"])
def test_a_weak_synchronous_commit_is_overridden(postgres, setting):
    with closing(
        Session(f"{postgres.url('postgres')}&options=-csynchronous_commit%3D{setting}", "")
    ) as session:
        assert session.query("SHOW synchronous_commit") == [(setting if setting == "remote_apply" else "on",)]


def test_no_commit_is_acknowledged_that_a_reloaded_server_could_lose(caplog):
    def reload(**settings):
        for name, value in settings.items():
            execute(url, f"ALTER SYSTEM SET {name} = '{value}'")
        execute(url, "SELECT pg_reload_conf()")
        wait_for(lambda: execute(url, f"SHOW {name}") == [(value,)])

    def commit():
        with session.transaction() as statements:
            statements.execute("UPDATE writer SET name = name")

    def waits_for_the_standby():
        attempt = pool.submit(commit)
        cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
        wait_for(lambda: attempt.done() or execute(url, cancel))
        return "did not confirm a commit" in str(attempt.exception())

    with (
        ThreadPoolExecutor(1) as pool,
        running_postgres() as server,
        closing(Session(url := server.url("postgres"), "kernel")) as session,
    ):
        database_copy.upload(session, [], {})
        reload(synchronous_commit="local", full_page_writes="off", synchronous_standby_names="absent")
        # The server's checkpointer takes a moment to announce that there is a standby to wait for.
        wait_for(waits_for_the_standby)
        reload(synchronous_standby_names="")
        commit()
        assert "has full_page_writes off" in caplog.text
        reload(fsync="off")
        for attempt in commit, partial(session.query, "SELECT 1"):
            with pytest.raises(Unavailable, match="fsync off"):
                attempt()


def test_an_unlogged_table_is_refused(postgres):
    with closing(Session(url := postgres.new_database().url, "kernel")) as session:
        database_copy.upload(session, [vault.SCHEMA], {})
        assert session.opened(vault.SCHEMA)
        execute(url, "ALTER TABLE contents SET UNLOGGED")
        with pytest.raises(Unavailable, match="ALTER TABLE contents SET LOGGED"):
            session.opened(vault.SCHEMA)


def test_a_writer_that_pauses_in_a_transaction_is_cut_off_and_cannot_finish_it(postgres):
    url = postgres.new_database().url
    with closing(Session(url, "old")) as old, closing(Session(url, "new")) as new:
        database_copy.upload(old, [], {})
        with pytest.raises(Unavailable), old.transaction() as statements:  # noqa: PT012
            statements.execute("INSERT INTO formats VALUES (1, 1)")
            new.take_over()
        assert new.query("SELECT * FROM formats") == []
        with pytest.raises(Unavailable, match="taken over"), old.transaction():
            pass


def test_one_that_pauses_halfway_through_a_message_is_cut_off_too(postgres):
    url = postgres.new_database().url
    with closing(Session(url, "old")) as old, closing(Session(url, "new")) as new:
        database_copy.upload(old, [], {})

        def rows():
            yield 1, 1
            old._connection.pgconn.flush()
            new.take_over()

        with pytest.raises(Unavailable), old.transaction() as statements:
            statements.executemany("INSERT INTO formats VALUES (?, ?)", rows())
        assert new.query("SELECT name, (SELECT count(*) FROM formats) FROM writer") == [("new", 0)]


def test_a_database_without_an_encoding_serves(postgres):
    execute(postgres.url("postgres"), "CREATE DATABASE plain TEMPLATE template0 ENCODING 'SQL_ASCII'")
    with closing(Session(postgres.url("plain"), "one")) as session:
        database_copy.upload(session, [], {})
        assert session.query("SELECT name FROM writer") == [("one",)]


def test_a_commit_whose_answer_was_lost_is_waited_for(postgres):
    url = postgres.new_database().url
    with closing(Session(url, "one")) as session, psycopg.connect(url) as lost:
        database_copy.upload(session, [], {})
        lost.execute("SELECT FROM writer FOR SHARE; INSERT INTO formats VALUES (1, 1)")
        threading.Timer(0.5, lost.commit).start()
        session.settle()
        assert session.query("SELECT * FROM formats") == [(1, 1)]


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://gec:SECRET@127.0.0.1:1/gec",
        "postgresql://gec:SECRET%zz@127.0.0.1:1/gec",
        "postgresql://gec:a@SECRET@127.0.0.1:1/gec",
        "postgresql://gec:a/SECRET@127.0.0.1:1/gec",
        "postgresql://gec:SECRET@127.0.0.1:1/gec?unknown=1",
        "postgresql://gec:SECRET@/gec",
    ],
)
def test_no_error_shows_the_password(url):
    with pytest.raises((Malformed, Unavailable)) as caught:
        Server(url, "").session().holds_log()
    assert "SECRET" not in f"{caught.value} {Server(url, '')}"


def test_a_server_elsewhere_must_show_its_certificate_unless_the_url_says_otherwise():
    urls = "db.example/gec", "127.0.0.1,db.example/gec", "db.example/gec?sslmode=require", "127.0.0.1/gec"
    modes = [Session(f"postgresql://{each}", "")._options.get("sslmode") for each in urls]
    assert modes == ["verify-full", "verify-full", "require", None]


def test_an_emptied_database_is_not_taken_for_a_new_log(make_rig, postgres):
    with make_rig(postgres.adopt) as rig:
        rig.stop()
        execute(rig.config.database.url, "DROP SCHEMA public CASCADE; CREATE SCHEMA public")
        with pytest.raises(FailedPrecondition, match="holds no log"):
            rig.start()
        assert "restore it" in gec("init", "--config", rig.folder.config).stderr


def test_receipts_are_saved_while_an_earlier_save_is_still_committing(postgres):
    storage.upload(server := Server(postgres.new_database().url, "writer"), None)
    saved = {bytes(32): Registration(b"receipt")}
    with closing(Store(server)) as store, ThreadPoolExecutor() as pool:
        # A commit that waits for a standby stays invisible like this, even after its connection is lost.
        with connected(server.url) as run:
            run("INSERT INTO receipt_groups VALUES (0, 'service', '')")
            saving = pool.submit(store.save_registrations, "service", saved)
            wait_for(lambda: execute(server.url, "SELECT pid FROM pg_locks WHERE NOT granted"))
        saving.result()
        assert store.registrations("service", bytes(32)) == [*saved.values()]
