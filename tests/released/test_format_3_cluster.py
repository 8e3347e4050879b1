"""A log with batch signing that a shadow took over, from simulated hardware, and a dump of its PostgreSQL."""

from pathlib import Path

from appliance.host.database import Server
from appliance.runtime import storage
from appliance.runtime.state_folder import StateFolder
from attestation.verify import load_trust, verify_audit
from tests.support.postgres import execute
from tests.support.released import LATER, opened_at

FOLDER = Path(__file__).parent / "3-cluster"
TRUST = load_trust(FOLDER / "trust.toml")


def test_the_audit_spans_the_failover_and_the_database_opens_for_the_promoted_kernel(postgres, tmp_path):
    result = verify_audit(FOLDER / "audit.zip", TRUST, at=LATER, allow_simulated=True)
    assert (len(result.failovers), result.batch_signed, result.decisions_replayed) == (1, True, 2)
    server = Server(postgres.new_database().url, TRUST.kernels[-1].writer)
    execute(server.url, (FOLDER / "postgres.sql").read_text())
    storage.download(server, copy := StateFolder(tmp_path))
    for place in server, copy.database:
        with opened_at(place, TRUST) as log:
            log.store.settle()
            assert log.head.root_hash == result.root_hash
