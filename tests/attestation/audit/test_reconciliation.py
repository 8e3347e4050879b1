"""What `reconcile` refuses to compare. The logs are samples."""

import json
import shutil
from pathlib import Path

import pytest

from attestation.audit import reconciliation, verifier
from attestation.audit.entry_checks import AuditOptions
from attestation.audit.package import NONCES
from attestation.errors import Malformed, VerificationError
from attestation.records.events import PeerCompleted
from attestation.verify import load_trust, reconcile
from tests.support.released import LATER

RELEASED = Path(__file__).parents[2] / "released"
FOLDER = RELEASED / "4-peer-succession"
OURS, TRUST = FOLDER / "audit.zip", load_trust(FOLDER / "trust.toml")
THEIRS = FOLDER / "peer-audit.zip", load_trust(FOLDER / "peer-trust.toml")


def compare(ours, theirs, their_trust):
    return reconcile(ours, theirs, TRUST, their_trust, at=LATER, allow_simulated=True)


def test_the_other_package_must_be_the_whole_log_of_another_kernel():
    with pytest.raises(Malformed, match="both packages are from the same kernel"):
        compare(OURS, OURS, TRUST)
    with pytest.raises(Malformed, match="is only a part of a log"):
        compare(OURS, RELEASED / "3/object.zip", load_trust(RELEASED / "3/trust.toml"))


@pytest.mark.parametrize(
    ("change", "words"),
    [({}, "not those of this transaction"), ({"ptxn_id": "other"}, "no such transaction")],
)
def test_nonces_must_be_those_of_a_transaction_in_the_log(tmp_path, change, words):
    shutil.unpack_archive(OURS, tmp_path)
    name = json.loads((FOLDER / "ptr.json").read_text())["ptxn_id"]
    nonces = {"ptxn_id": name, "initiating_nonce": "0" * 64, "responding_nonce": "1" * 64}
    (tmp_path / NONCES).write_text(json.dumps(nonces | change))
    with pytest.raises(VerificationError, match=f"{NONCES} line 1: .*{words}"):
        compare(tmp_path, *THEIRS)


def test_a_transaction_ends_only_once_and_only_after_it_began():
    entries, whole = [], reconciliation._Side()
    verifier.audit(OURS, AuditOptions(TRUST, LATER, True, entries.append), ())
    for each in entries:
        whole.note(each)
    [end] = (each for each in entries if isinstance(each.event, PeerCompleted))
    for side in whole, reconciliation._Side():
        with pytest.raises(VerificationError, match="ends a transaction that is not open"):
            side.note(end)
