"""Files of format version 1, from two kernels on simulated hardware. Their logs have each event type."""

import json
import shutil
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

from appliance.custody import object_keys
from appliance.custody.hsm import HsmKey
from appliance.ledger.log import Log
from appliance.ledger.store import Store
from appliance.ledger.vault import Vault
from attestation.encoding import times
from attestation.verify import load_trust, verify_acd, verify_audit
from tests.support.known_key import import_known_key

FOLDER = Path(__file__).parent / "1"
TRUST = load_trust(FOLDER / "trust.toml")
LATER = times.parse("2030-01-01T00:00:00Z")


def replay(folder, tmp_path):
    trust = load_trust(folder / "trust.toml")
    result = verify_audit(folder / "audit.zip", trust, at=LATER, allow_simulated=True)
    with closing(Store(Path(shutil.copy(folder / "ledger.db", tmp_path)))) as store:
        log = Log(store, SimpleNamespace(public_key=lambda: trust.kernels[0].kernel_key.key))
        log.catch_up()
    assert (log.durable_size, log.chain.checkpoint.root_hash) == (result.entries, result.root_hash)
    return log


def test_the_audit_package_verifies_and_the_database_holds_the_same_log(tmp_path):
    log = replay(FOLDER, tmp_path)
    assert [each.current_state for each in log.state.objects.values()] == ["INQUIRY", "AWAITING_CONFIRMATION"]
    assert [each.revoked for each in log.state.mandates.values()] == [False, True]
    assert [each.denials for each in log.state.sessions.values()] == [0, 2]
    assert log.state.require_policy().hash == log.state.require_identity().manifest.claims.cap_profile_hash


def test_the_acd_record_verifies_at_its_own_time():
    text = (FOLDER / "acd.json").read_text()
    at = times.parse(json.loads(text)["acd_timestamp"])
    assert verify_acd(text, TRUST, jurisdiction="JP", at=at, allow_simulated=True).simulated


def test_phases_delegations_escalations_and_zone_b_come_back(tmp_path, hsm, monkeypatch):
    state = replay(FOLDER / "governance", tmp_path).state
    _, suspended, erased = state.objects.values()
    assert (suspended.position.interrupted.state, suspended.zone_a["journey_date"]) == (
        "INQUIRY",
        "2031-01-01",
    )
    assert (len(suspended.pending_escalations), erased.current_phase) == (1, "CRYPTOGRAPHICALLY_ERASED")
    tree = map(state.mandates.get, suspended.mandate_ids)
    assert [(len(each.ancestors), each.revoked, len(each.constraints)) for each in tree] == [
        (0, False, 1),
        (1, True, 0),
        (2, True, 0),
    ]
    policy = state.require_policy()
    assert policy.hash == state.require_identity().manifest.claims.cap_profile_hash
    assert (policy.prohibitions.summary.tier_1, len(policy.profile.clearances)) == (1, 1)

    monkeypatch.setattr(object_keys, "is_protected", lambda _: True)
    path = Path(shutil.copy(FOLDER / "governance/zone-b.db", tmp_path))
    with (
        closing(HsmKey(hsm, generate=True)) as token,
        closing(Vault(path, object_keys.ObjectKeys(token))) as vault,
    ):
        token.use(lambda session: import_known_key(session, suspended.so_id))
        assert vault.get(state.attachments[suspended.attachment_ids[0]].entry) == b"kept"
