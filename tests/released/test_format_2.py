"""
Files that came with version 2 of the database, all from simulated hardware.

The log has reports from the stand-in for an SVSM, a revoked manifest and a rotation. `machine` has swtpm's
state, and what an image bound to it.
"""

import hashlib
import shutil
from contextlib import ExitStack
from pathlib import Path

from appliance.custody.approved_policy import ApprovedPolicy
from appliance.custody.disk_key import derive_disk_key
from appliance.custody.sealed_pin import SealedPin
from appliance.custody.tpm import Tpm
from appliance.dev.simulators import simulated_tpm
from appliance.guest.config_disk import ConfigDisk
from appliance.guest.site import Site
from appliance.guest.state_disk import read_label
from attestation.encoding import canonical
from attestation.records.identity.evidence import CONFIG_PCR
from attestation.verify import load_trust
from tests.support.faults import tamper
from tests.support.released import BACK_TO_2, replay, without_anchors
from tests.support.rig import CHECK
from tests.support.rollback import put_back, refusal, snapshot

FOLDER = Path(__file__).parent / "2"


def test_a_rotated_log_is_audited_at_the_level_that_it_shows_and_its_database_opens(tmp_path):
    log, result = replay(FOLDER, tmp_path)
    trust = load_trust(FOLDER / "trust.toml")
    # Its trust file does not say that the SVSM protects its vTPM.
    assert (result.level, result.cosigned_from, len(trust.revocations)) == (2, 0, 1)
    assert [each.kernel_key.fingerprint == result.kernel_id for each in trust.kernels] == [False, True]
    assert [each.current_state for each in log.state.objects.values()] == ["INQUIRY", "AWAITING_CONFIRMATION"]


def test_a_machines_disks_give_the_same_pin_and_state_key_and_fit_its_signed_values(tmp_path):
    folder = Path(shutil.copytree(FOLDER / "machine", tmp_path / "machine"))
    disk, label = ConfigDisk.read(folder / "config.img"), read_label(folder / "state.img")
    config, rest = disk.unpack(tmp_path / "config")
    (folder / "1.approval").write_bytes(canonical.encode(*rest.approvals))
    [reference] = load_trust(folder / "trust.toml").reference_values
    with simulated_tpm(folder / "tpm") as settings:
        (tpm := Tpm(settings)).extend(CONFIG_PCR, disk.digest)
        assert tpm.read_pcrs(reference.pcrs) == reference.pcrs
        assert SealedPin(folder, tpm).unseal() == "a public PIN"
        policy = ApprovedPolicy(Site(config, folder, folder, None).approval_key, folder, tpm)
        key, check = derive_disk_key(policy, bytes.fromhex(label.salt))
    assert check.hex() == label.key_check
    assert hashlib.sha256(key).hexdigest() == (folder / "key.sha256").read_text().strip()


def test_a_kernel_migrates_a_database_without_an_anchor_and_anchors_it(make_rig, tmp_path):
    with ExitStack() as stack:
        with without_anchors():
            rig = stack.enter_context(make_rig())
            target = rig.booking()
            rig.wait_for_receipts()
            rig.stop()
        tamper(rig, BACK_TO_2, compress=False)
        rig.start()
        assert rig.engage(target)[2].transition(CHECK)
        result, earlier = rig.audit(tmp_path / "audit"), snapshot(rig, tmp_path / "earlier")
        assert result.receipts == result.entries + result.checkpoints
        rig.booking()
        put_back(rig, earlier)
        refusal(rig, "earlier copy")
