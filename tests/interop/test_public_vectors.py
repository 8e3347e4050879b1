"""Data that other projects published."""

import base64
import json
import struct

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from attestation.encoding import canonical, files, merkle, times
from attestation.encoding.digests import sha256
from attestation.errors import VerificationError
from attestation.platforms.endorsement import verify_endorsement
from attestation.platforms.quote import verify_quote
from attestation.records.receipt import verify_receipt


def test_canonical_json_matches_rfc_8785(vectors):
    folder = vectors / "transparency/jcs"
    inputs = list(folder.glob("*.input.json"))
    assert inputs
    for path in inputs:
        expected = path.with_name(path.name.replace("input", "output")).read_bytes()
        assert canonical.encode(canonical.parse(path.read_bytes(), path.name)) == expected
    for line in (folder / "numbers.csv").read_text().split():
        bits, text = line.split(",")
        assert canonical.encode(struct.unpack(">d", bytes.fromhex(bits.zfill(16)))[0]).decode() == text


def test_merkle_roots_match_rfc_9162(vectors):
    known, tree = json.loads((vectors / "transparency/merkle/roots.json").read_text()), merkle.MerkleTree()
    for leaf in known["leaf_inputs_hex"]:
        tree.append(bytes.fromhex(leaf))
    assert [tree.root(size).hex() for size in range(tree.size + 1)] == known["root_hex_by_tree_size"]


def test_inclusion_proofs_pass_and_fail_as_published(vectors):
    def holds(case):
        path = [base64.b64decode(step) for step in case["proof"] or ()]
        try:
            root = merkle.root_from_inclusion(
                base64.b64decode(case["leafHash"]), case["leafIdx"], case["treeSize"], path
            )
        except VerificationError:
            return False
        return root == base64.b64decode(case["root"])

    paths = (vectors / "transparency/merkle").glob("inclusion-*.json")
    cases = [case for path in paths for case in json.loads(path.read_text())]
    assert {case["wantErr"] for case in cases} == {True, False}
    assert [case["name"] for case in cases if holds(case) == case["wantErr"]] == []


def test_another_implementations_receipt_verifies_and_its_bad_ones_do_not(vectors):
    def verify(name):
        folder = vectors / "transparency/scitt" / name
        statement, key = (
            (folder / "statement.cose").read_bytes(),
            files.read_public_key(folder / "log-key.pub"),
        )
        verify_receipt((folder / "receipt.cose").read_bytes(), sha256(statement), [key])

    verify("valid-eddsa")
    with pytest.raises(VerificationError, match="not a trusted"):
        verify("fail-tampered-path")
    with pytest.raises(VerificationError, match="RFC9162_SHA256"):
        verify("fail-unsupported-vds")


def test_a_cloud_tpms_quote_verifies_with_its_nonce_and_only_in_sha_256(vectors):
    folder = vectors / "attestation/tpm/quote-gce-cos85-nonce9009"

    def verify(bank, nonce):
        values = json.loads((folder / f"{bank}.pcrs.json").read_text())
        pcrs = {int(index): bytes.fromhex(value) for index, value in values.get(bank, values).items()}
        names = "ak.tpmt_public", f"{bank}.tpms_attest", f"{bank}.tpmt_signature"
        verify_quote(*((folder / name).read_bytes() for name in names), pcrs, bytes.fromhex(nonce))

    verify("sha256", "9009")
    with pytest.raises(VerificationError, match="another nonce"):
        verify("sha256", "9008")
    with pytest.raises(VerificationError, match="bank"):
        verify("sha1", "9009")


def test_a_cloud_tpms_ek_certificate_chains_to_its_makers_root(vectors):
    folder = vectors / "attestation/tpm/ek-gce-rsa"
    expected = json.loads((vectors / "attestation/expected.json").read_text())
    at = times.parse(expected["tpm"]["tpm/ek-gce-rsa"]["valid_at"])
    intermediate, root = x509.load_pem_x509_certificates((folder / "chain.pem").read_bytes())
    chain = [(folder / "cert.der").read_bytes(), intermediate.public_bytes(Encoding.DER)]
    assert verify_endorsement(chain, [root], at) == root
    with pytest.raises(VerificationError, match="does not chain"):
        verify_endorsement(chain[:1], [root], at)
