"""A database of version 3 is migrated wholly or not at all, and its log continues with compressed rows."""

from contextlib import closing

import pytest

from appliance.host.database import Server
from appliance.ledger.compression.dictionary import FORMAT
from appliance.ledger.store import SCHEMA, Store
from appliance.runtime.backup import back_up
from attestation.errors import Fenced, LogDamaged, Unavailable
from tests.support.faults import open_store, place_of, tamper
from tests.support.released import BACK_TO_3
from tests.support.rig import CHECK
from tests.support.stored_rows import connected

pytestmark = pytest.mark.both_stores


def version_of(rig):
    of_server = f"SELECT version FROM formats WHERE application = {SCHEMA.application_id}"
    with connected(place_of(rig)) as run:
        return run(of_server if rig.config.database else "PRAGMA user_version")[0][0]


def bodies_of(rig):
    with connected(place_of(rig)) as run:
        return [body for (body,) in run("SELECT body FROM entries ORDER BY log_index")]


def test_version_3_survives_an_interrupted_migration_and_then_continues(own_rig, tmp_path, monkeypatch):
    rig, target = own_rig, own_rig.booking()
    rig.wait_for_receipts()
    size = rig.log.durable_size
    rig.stop()
    on_server = f"UPDATE formats SET version = 3 WHERE application = {SCHEMA.application_id}"
    tamper(
        rig, f"{BACK_TO_3}; {on_server if rig.config.database else 'PRAGMA user_version = 3'}", compress=False
    )
    before = bodies_of(rig)

    # Neither a backup nor a shadow migrates it, because a kernel of an earlier release may be writing.
    assert back_up(rig.config, tmp_path / "backup").size == size
    if rig.config.database:
        with closing(Store(Server(rig.config.database.url, "a shadow"))) as store:
            assert len(store.entries(0, size)) == size
            with pytest.raises(Fenced):
                store.settle()
    with monkeypatch.context() as patch:
        patch.setitem(SCHEMA.upgrades, 3, f"{SCHEMA.upgrades[3]}; SELECT * FROM interruption")
        with pytest.raises((LogDamaged, Unavailable), match="interruption"), open_store(rig) as store:
            store.settle()
    assert version_of(rig) == 3

    rig.start()
    assert rig.engage(target)[2].transition(CHECK)
    result, after = rig.audit(tmp_path / "audit"), bodies_of(rig)
    assert (result.entries, result.receipts) == (len(after), result.entries + result.checkpoints)
    assert (version_of(rig), after[:size], after[-1][:1]) == (4, before, FORMAT)
