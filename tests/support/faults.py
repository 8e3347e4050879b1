import sqlite3
from contextlib import closing, contextmanager

import pytest

from attestation.errors import Unavailable


def fail(*_):
    raise Unavailable("an injected fault")


@contextmanager
def patched(owner, name, stand_in):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, stand_in)
        yield


def tamper(rig, script):
    with closing(sqlite3.connect(rig.folder.state.database)) as connection:
        connection.executescript(script)
