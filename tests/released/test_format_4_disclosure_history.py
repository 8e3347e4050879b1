"""
A disclosure history from simulated hardware, with the log that records it.

The log's first run wrote no declarations, as earlier releases did. Its second run did, and replaced a bundle.
"""

from dataclasses import replace
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec import structs

from appliance.disclosure.history import read_history
from attestation.encoding.keys import Jwk
from attestation.errors import VerificationError
from attestation.records.exchange.acd_history import HistoryQuery, HistoryRecord, HistoryScope
from attestation.records.identity.kia_revocation import KiaRevocation
from attestation.records.identity.succession import Handover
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


def test_a_trusted_kernel_cannot_sign_the_history_of_another_log():
    trust, key = load_trust(FOLDER / "trust.toml"), Ed25519PrivateKey.generate()
    record, _ = HistoryRecord.verified((FOLDER / "history.json").read_text(), trust.kernels[0].lineage)
    other = structs.replace(trust.kernels[0], kernel_key=Jwk.of(key.public_key()))
    both = replace(trust, kernels=[*trust.kernels, other])
    with pytest.raises(VerificationError, match="of another log than its signer's"):
        verify_disclosure_history(record.sign(key), both, at=LATER, allow_simulated=True)


def test_a_key_cannot_sign_a_history_for_an_entry_after_its_retirement():
    text, trust = (FOLDER / "history.json").read_text(), load_trust(FOLDER / "trust.toml")
    first, successor = trust.kernels[0], Jwk.of(Ed25519PrivateKey.generate().public_key())
    index = HistoryRecord.verified(text, first.lineage)[0].log_index

    def retired_at(size):
        handover = Handover(1, first.kernel_key, successor, size, "0" * 64, LATER)
        rotated = replace(
            trust, kernels=[structs.replace(first, kernel_key=successor, succession=(handover,))]
        )
        return verify_disclosure_history(text, rotated, at=LATER, allow_simulated=True)

    assert retired_at(index + 1).kernel_id == first.kernel_key.fingerprint
    with pytest.raises(VerificationError, match="was retired before it signed this entry"):
        retired_at(index)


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
