from contextlib import closing, contextmanager

import pytest

from appliance.ledger.store import Store
from appliance.runtime.storage import Storage
from attestation.errors import Unavailable
from tests.support.stored_rows import edit


def fail(*_):
    raise Unavailable("an injected fault")


@contextmanager
def patched(owner, name, stand_in):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, stand_in)
        yield


def place_of(rig):
    return rig.config.database.url if rig.config.database else rig.folder.state.database


def tamper(rig, script, **options):
    edit(place_of(rig), script, **options)


def open_store(rig):
    return closing(Store(Storage.of(rig.config, rig.folder.state.own_certificate()).ledger))
