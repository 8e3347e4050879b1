"""Tests that the feed's tokens, a proof that covers a body, and a file of used proofs stay readable."""

import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from appliance.client.provider.feed import read_status
from appliance.client.provider.proof_store import SqliteProofStore
from attestation.encoding.digests import sha256_hex
from attestation.errors import VerificationError
from attestation.records.exchange import acd_proof
from attestation.records.identity.certificate import read_certificate
from attestation.records.identity.manifest import SignedManifest

FOLDER = Path(__file__).parent / "4-revocation-feed"
SAMPLE = json.loads((FOLDER / "sample.json").read_text())


def test_the_feeds_responses_confirm_and_withdraw_their_record():
    manifest = SignedManifest.read(SAMPLE["manifest"])
    certificate = read_certificate(manifest.claims.attestation_certificate)
    kernel = SimpleNamespace(manifest=manifest, certificate=certificate)
    confirmed, withdrawn = (
        read_status(SAMPLE[name].encode(), kernel, SAMPLE["acd_session_id"], "fresh")
        for name in ("confirmation", "withdrawal")
    )
    assert (confirmed.holds, withdrawn.holds, bool(withdrawn.withdrawal)) == (True, False, True)


@pytest.mark.parametrize("name", ["confirmation", "withdrawal"])
def test_a_response_counts_only_for_its_own_record_and_kernel(name):
    manifest = SignedManifest.read(SAMPLE["manifest"])
    own = read_certificate(manifest.claims.attestation_certificate)
    other = replace(own, kernel_key=own.operator_key)
    for certificate, record in (own, "another"), (other, SAMPLE["acd_session_id"]):
        kernel = SimpleNamespace(manifest=manifest, certificate=certificate)
        with pytest.raises(VerificationError, match="from another kernel, or about another record"):
            read_status(SAMPLE[name].encode(), kernel, record, "fresh")


def test_the_proof_covers_its_body():
    found = acd_proof.verified(SAMPLE["proof"], "POST", "https://bank.example/pay", ["agent"])
    assert found.body_sha256 == sha256_hex(b"an order")


def test_the_file_of_used_proofs_opens_with_its_proof(tmp_path):
    store = SqliteProofStore(Path(shutil.copy(FOLDER / "acd-proofs.db", tmp_path)))
    assert [store.add(key, 4e9, verified=True) for key in ("used", "new")] == [False, True]
