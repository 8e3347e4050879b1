"""
A disclosure history from simulated hardware, with the log that records it.

The log's first run wrote no declarations, as earlier releases did. Its second run did, and replaced a bundle.
"""

from dataclasses import replace
from pathlib import Path

import pytest

from appliance.disclosure.history import read_history
from attestation.errors import VerificationError
from attestation.records.exchange.acd_history import HistoryQuery, HistoryScope
from attestation.records.identity.kia_revocation import KiaRevocation
from attestation.verify import load_trust, verify_disclosure_history
from tests.support.commands import gec
from tests.support.released import LATER, opened

FOLDER = Path(__file__).parent / "4-disclosure-history"


def test_the_history_follows_from_its_log_and_says_what_that_log_lacks():
    text, trust = (FOLDER / "history.json").read_text(), load_trust(FOLDER / "trust.toml")
    found = verify_disclosure_history(text, trust, audit=FOLDER / "audit.zip", at=LATER, allow_simulated=True)
    spans = found.history["spans"]
    assert [each["kernel"]["declarations"] is None for each in spans] == [True, False, False]
    assert spans[0]["policy"] == spans[1]["policy"] != spans[2]["policy"]
    [warning] = found.warnings
    assert "does not have the governing law" in warning


def test_the_trust_files_revocation_refuses_the_signer_and_warns_of_a_manifest():
    text, trust = (FOLDER / "history.json").read_text(), load_trust(FOLDER / "trust.toml")

    def verify(*revoked):
        known = [KiaRevocation(1, trust.kernels[0].operator_key, *each, LATER, "Leaked") for each in revoked]
        return verify_disclosure_history(
            text, replace(trust, revocations=known), at=LATER, allow_simulated=True
        )

    found = verify()
    manifest = found.history["spans"][0]["manifests"][0]
    assert manifest in verify(("manifest", manifest)).warnings[-1]
    assert verify(("manifest", "0" * 64)).warnings == found.warnings
    with pytest.raises(VerificationError, match="is revoked"):
        verify(("key", found.kernel_id))


def test_another_kernels_trust_file_refuses_the_history():
    text, trust = (FOLDER / "history.json").read_text(), load_trust(FOLDER.parent / "4/trust.toml")
    with pytest.raises(VerificationError, match="not signed by a trusted kernel"):
        verify_disclosure_history(text, trust, at=LATER, allow_simulated=True)


def test_the_command_shows_each_span_and_that_only_the_signature_was_checked():
    options = "--trust", FOLDER / "trust.toml", "--allow-simulated", "--at", LATER.isoformat()
    done = gec("verify", "history", FOLDER / "history.json", *options)
    assert (done.returncode, done.stdout.count("\nFrom ")) == (0, 3)
    assert "pass --audit" in done.stdout
    assert "does not have the governing law" in done.stderr


@pytest.mark.parametrize("sample", ["1", "2", "3", "4"])
def test_a_released_log_gives_its_keys_and_bundles_but_no_declarations(sample, tmp_path):
    with opened(FOLDER.parent / sample, tmp_path) as log:
        spans = read_history(
            log, HistoryQuery(HistoryScope(until=LATER), LATER, log.durable_size), None
        ).spans
        assert {each.policy.cap_profile_hash for each in spans if each.policy} == set(log.state.bundles)
        assert {name for each in spans for name in each.manifests} == set(log.state.manifests)
        assert {each.kernel.kernel_id for each in spans} <= set(log.state.kernel_keys)
    assert {each.kernel.declarations for each in spans} == {None}
