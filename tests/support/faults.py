import sqlite3
from contextlib import closing, contextmanager

import pytest

from appliance.ledger.store import Store
from appliance.runtime.storage import Storage
from attestation.errors import Unavailable
from tests.support.postgres import execute

REPLACE_IN_BYTES = """
    CREATE OR REPLACE FUNCTION replace(bytea, text, text) RETURNS bytea
    RETURN convert_to(replace(convert_from($1, 'UTF8'), $2, $3), 'UTF8');
"""


def fail(*_):
    raise Unavailable("an injected fault")


@contextmanager
def patched(owner, name, stand_in):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, stand_in)
        yield


def tamper(rig, script):
    if rig.config.database:
        execute(rig.config.database.url, REPLACE_IN_BYTES + script)
        return
    with closing(sqlite3.connect(rig.folder.state.database)) as connection:
        connection.executescript(script)


def open_store(rig):
    return closing(Store(Storage.of(rig.config, rig.folder.state.own_certificate()).ledger))
