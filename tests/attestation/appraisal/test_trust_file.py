"""Tests trust files that contradict themselves or the kernel's certificate."""

import tomllib
from datetime import UTC, datetime
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from appliance.dev.provisioning import write_toml
from attestation.errors import Malformed, VerificationError
from attestation.verify import load_trust
from tests.support.listed_kernel import ListedKernel
from tests.support.tdx import issue, new_key, pem

SAMPLE = tomllib.loads((Path(__file__).parents[2] / "released/3-sign-ins/trust.toml").read_text())
[PROVIDER] = SAMPLE["identity_providers"]


@pytest.fixture
def load(tmp_path):
    def run(**tables):
        write_toml(tmp_path / "trust.toml", SAMPLE | tables)
        return load_trust(tmp_path / "trust.toml")

    return run


def test_an_identity_provider_is_listed_once_for_each_client(load):
    assert len(load(identity_providers=[PROVIDER, PROVIDER | {"client_id": "other"}]).identity_providers) == 2
    with pytest.raises(Malformed, match="an identity provider is listed twice"):
        load(identity_providers=[PROVIDER, PROVIDER | {"require_tokens": True}])


def test_an_snp_root_is_listed_once(load):
    milan = {"product": "milan", "minimum_tcb": {"snp": 8}}
    assert len(load(snp_roots=[milan, {"product": "genoa"}]).tee_policy.snp) == 2
    with pytest.raises(Malformed, match="root for milan is listed twice"):
        load(snp_roots=[milan, {"product": "milan"}])


def test_a_tees_root_is_exactly_one_self_signed_certificate(load):
    keys = new_key(), new_key()
    one, other = (issue("root", key.public_key(), "root", key, authority=True) for key in keys)
    issued = issue("issuer", new_key().public_key(), "root", keys[0], authority=True)
    assert load(tdx={"test_root": pem(issued, one)}).tee_policy.tdx.test_root
    for count, given in (0, pem(issued)), (2, pem(one, other)):
        with pytest.raises(Malformed, match=f"one self-signed certificate, but {count} are given"):
            load(tdx={"test_root": given})


def test_only_an_svsm_can_be_declared_to_protect_its_vtpm(load):
    table = {"pcrs": {"14": "0" * 64}, "launch_measurements": ["0" * 96], "vtpm_protected": True}
    assert load(reference_values=[table | {"tee": "snp-svsm"}]).reference_values[0].pins.vtpm_protected
    with pytest.raises(Malformed, match="vtpm_protected is only for"):
        load(reference_values=[table | {"tee": "snp"}])


def test_the_quorum_cannot_exceed_the_number_of_witnesses(load):
    assert load(witnesses=[], witness_quorum=0).witness_quorum == 0
    with pytest.raises(Malformed, match="witness_quorum is more than"):
        load(witnesses=[], witness_quorum=1)


def test_a_certificate_cannot_show_another_succession_than_the_listed_one():
    kernel = ListedKernel(Ed25519PrivateKey.generate(), now := datetime(2030, 1, 1, tzinfo=UTC))
    trust = kernel.retired(now)
    [handover] = (listed := trust.kernels[-1]).succession
    trust.check_kernel(listed, now)
    with pytest.raises(VerificationError, match="another succession of keys"):
        trust.check_kernel(replace(listed, succession=(replace(handover, size=2),)), now)
