"""Opens a log that an earlier release stored."""

import shutil
from contextlib import closing, contextmanager
from pathlib import Path
from types import SimpleNamespace

from msgspec.structs import replace

from appliance.identity.attester import Attester
from appliance.ledger.log import Log
from appliance.ledger.store import Store
from attestation.encoding import times
from attestation.verify import load_trust, verify_audit
from tests.support.faults import patched
from tests.support.rollback import unanchored

# The commit of the last release. CONTRIBUTING.md says when to change it.
LAST_RELEASE = "5e90dfa"
LATER = times.parse("2030-01-01T00:00:00Z")
BACK_TO_3 = "DROP TABLE receipt_groups; DROP TABLE receipt_keys"
BACK_TO_2 = f"""
    {BACK_TO_3};
    CREATE TABLE receipts (statement_sha256 BLOB PRIMARY KEY, receipt BLOB NOT NULL);
    INSERT INTO receipts SELECT statement_sha256, receipt FROM registrations;
    DROP TABLE registrations; DROP TABLE notes; PRAGMA user_version = 2
"""


@contextmanager
def without_anchors():
    """Makes a kernel write without anchors, as kernels with database version 1 or 2 did."""
    describe = Attester._describe
    with (
        unanchored(),
        patched(Attester, "_describe", lambda *given: replace(describe(*given), anchor_seconds=None)),
    ):
        yield


def opened(folder, tmp_path):
    return opened_at(Path(shutil.copy(folder / "ledger.db", tmp_path)), load_trust(folder / "trust.toml"))


@contextmanager
def opened_at(place, trust):
    kernel = trust.kernels[-1]
    with closing(Store(place)) as store:
        log = Log(store, SimpleNamespace(public_key=lambda: kernel.kernel_key.key), kernel.succession)
        log.catch_up()
        yield log


def replay(folder, tmp_path):
    """Checks that the database's log agrees with the audit result, and returns both."""
    trust = load_trust(folder / "trust.toml")
    result = verify_audit(folder / "audit.zip", trust, at=LATER, allow_simulated=True)
    with opened(folder, tmp_path) as log:
        assert (log.durable_size, log.chain.checkpoint.root_hash) == (result.entries, result.root_hash)
    return log, result
