"""Runs `gec` with injected faults.

Each line of JSON on standard input sets the faults, and is acknowledged on standard output.
"""

import json
import os
import signal
import sys
import threading
import time
from contextlib import contextmanager
from datetime import datetime, timedelta
from types import SimpleNamespace

import pkcs11

from appliance.cli import main
from appliance.custody import nv
from appliance.custody.hsm import HsmKey
from appliance.host import postgres, sqlite
from appliance.ledger import clock, snapshot
from appliance.runtime import supervisor
from attestation.errors import Unavailable


class Faults:
    """Makes the `after`th next call to `part` fail, or kills the process at that call."""

    def __init__(self, offset=0):
        self.offset, self.part, self.after, self.kill, self.fired = offset, None, 0, False, 0
        self._lock = threading.Lock()

    def point(self, part):
        with self._lock:
            if self.part not in (part, "any"):
                return
            self.after -= 1
            # The kernel tries a signature twice.
            if not (self.after == 0 or (part == "hsm" and self.after == -1)):
                return
            self.fired += 1
        if self.kill:
            os.kill(os.getpid(), signal.SIGKILL)
        raise pkcs11.DeviceError() if part == "hsm" else Unavailable(f"an injected fault in the {part}")

    def install(self, assign=setattr):
        def before(owner, name, part):
            original = getattr(owner, name)
            assign(owner, name, lambda *given: self.point(part) or original(*given))

        def around(owner):
            original = owner.transaction

            @contextmanager
            def transaction(database):
                self.point("store")
                with original(database) as connection:
                    yield connection
                    self.point("store")
                # A fault here reports a failure to the caller although the commit succeeded.
                self.point("store")

            assign(owner, "transaction", transaction)

        before(HsmKey, "_sign_and_check", "hsm")
        before(type(nv.ANCHOR), "write", "tpm")
        before(type(nv.ANCHOR_COUNT), "raise_to", "tpm")
        for database in sqlite.Database, postgres.Session:
            before(database, "query", "store")
            around(database)


def shifted(seconds):
    """Returns a `datetime` class whose clock is ahead by `seconds()` seconds."""

    class Shifted(datetime):
        @classmethod
        def now(cls, zone=None):
            return datetime.now(zone) + timedelta(seconds=seconds())

    return Shifted


def obey(faults):
    for line in sys.stdin:
        with faults._lock:
            vars(faults).update(json.loads(line))
        print(faults.fired, flush=True)


def serve():
    (faults := Faults(float(sys.argv.pop()))).install()
    clock.datetime = shifted(lambda: faults.offset)
    clock.time = SimpleNamespace(
        CLOCK_BOOTTIME=time.CLOCK_BOOTTIME,
        clock_gettime=lambda name: time.clock_gettime(name) + faults.offset,
    )
    # Short intervals give a short log some snapshots, and let the health status recover sooner.
    snapshot.INTERVAL, supervisor.TICK_SECONDS = 50, 0.1
    threading.Thread(target=obey, args=[faults], daemon=True).start()
    main()
