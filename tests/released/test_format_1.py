"""Files of format version 1, from a kernel on simulated hardware. The log has each of its event types."""

import json
import shutil
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

from appliance.ledger.log import Log
from appliance.ledger.store import Store
from attestation.encoding import times
from attestation.verify import load_trust, verify_acd, verify_audit

FOLDER = Path(__file__).parent / "1"
TRUST = load_trust(FOLDER / "trust.toml")
LATER = times.parse("2030-01-01T00:00:00Z")


def test_the_audit_package_verifies_and_the_database_holds_the_same_log(tmp_path):
    result = verify_audit(FOLDER / "audit.zip", TRUST, at=LATER, allow_simulated=True)
    with closing(Store(Path(shutil.copy(FOLDER / "ledger.db", tmp_path)))) as store:
        log = Log(store, SimpleNamespace(public_key=lambda: TRUST.kernels[0].kernel_key.key))
        log.catch_up()
    assert (log.durable_size, log.chain.checkpoint.root_hash) == (result.entries, result.root_hash)
    assert [each.current_state for each in log.state.objects.values()] == ["INQUIRY", "AWAITING_CONFIRMATION"]
    assert [each.revoked for each in log.state.mandates.values()] == [False, True]
    assert [each.denials for each in log.state.sessions.values()] == [0, 2]
    assert log.state.require_policy().hash == log.state.require_identity().manifest.claims.cap_profile_hash


def test_the_acd_record_verifies_at_its_own_time():
    text = (FOLDER / "acd.json").read_text()
    at = times.parse(json.loads(text)["acd_timestamp"])
    assert verify_acd(text, TRUST, jurisdiction="JP", at=at, allow_simulated=True).simulated
