import itertools
import json
from contextlib import contextmanager
from types import SimpleNamespace

import msgspec
import pytest
import tomli_w
from cryptography.hazmat.primitives.asymmetric import ec
from msgspec.structs import replace
from tpm2_pytss.constants import ESYS_TR

from appliance.custody.approvals import Approval, read_approval
from appliance.custody.approved_policy import ApprovedPolicy
from appliance.custody.code import reference_value
from appliance.custody.tpm import Tpm
from appliance.dev.provisioning import DISCLOSURE
from appliance.dev.simulators import simulated_tpm
from appliance.runtime.custody import sealed_pin
from attestation.encoding import canonical, keys
from attestation.errors import Unavailable
from tests.support.commands import gec, gec_json
from tests.support.faults import patched
from tests.support.stored_rows import readable_bytes

ZERO = bytes(32)


@pytest.fixture
def site(tmp_path, hsm, manufactured_tpm):
    """Provides an operator's commands on a machine that can be rebooted."""
    key, pin = ec.generate_private_key(ec.SECP256R1()), hsm.pin_file.read_text()
    (tmp_path / "approval.pem").write_text(keys.private_pem(key))
    (tmp_path / "approval.pub.pem").write_text(keys.public_pem(key.public_key()))
    settings, config = replace(hsm, pin_file=None, sealed_pin=tmp_path / "pin"), tmp_path / "gec.toml"
    manufactured_tpm(tmp_path / "tpm")

    @contextmanager
    def booted(folder=tmp_path / "tpm", tcti="{}"):
        with simulated_tpm(folder) as tpm:
            fields = {"version": 1, "state_dir": "state", "hsm": settings, "disclosure": DISCLOSURE}
            fields |= {
                "tpm": replace(tpm, tcti=tcti.format(tpm.tcti)),
                "transparency": {"url": "http://127.0.0.1:1", "key": "none"},
            }
            config.write_text(tomli_w.dumps(msgspec.to_builtins(fields, enc_hook=str)))
            yield Tpm(tpm), sealed_pin(settings, tpm)

    def seal(text=pin + "\n"):
        return gec_json(
            "pin", "seal", "--config", config, "--approval-key", tmp_path / "approval.pub.pem", input=text
        )[1]

    def approve(name, generation, pcr_7):
        values = f"--pcr=7={pcr_7.hex()}", f"--pcr=14={reference_value().hex()}", f"--generation={generation}"
        out = settings.sealed_pin / f"{name}.approval"
        assert gec_json("pin", "approve", "--key", tmp_path / "approval.pem", *values, "--out", out)[0] == 0
        return read_approval(out)

    return SimpleNamespace(
        booted=booted, seal=seal, approve=approve, pin=pin, config=config, folder=settings.sealed_pin
    )


def check_the_tpm_refuses(store, approval, words="cannot use the TPM"):
    """Checks that the TPM itself refuses, because other software would skip the kernel's own checks."""
    with (
        patched(ApprovedPolicy, "find_approval", lambda *_: approval),
        pytest.raises(Unavailable, match=words),
    ):
        store.unseal()


def test_the_pin_does_not_unseal_after_a_pcr_changes_until_the_operator_signs_the_new_value(site):
    with site.booted() as (tpm, store):
        generation = site.seal()["generation"]
        assert "gec pin approve" in gec("init", "--config", site.config).stderr
        old = site.approve("old", generation, ZERO)
        assert store.unseal() == site.pin
        with (
            patched(ApprovedPolicy, "satisfy", lambda *_: ESYS_TR.PASSWORD),
            pytest.raises(Unavailable, match="authValue or authPolicy is not available"),
        ):
            store.unseal()
        assert gec_json("init", "--config", site.config)[0] == 0

        tpm.extend(7, b"u" * 32)
        upgraded = tpm.read_pcr(7)
        assert (
            f"does not approve PCR 7 at {upgraded.hex()}"
            in gec("hsm", "check", "--config", site.config).stderr
        )
        check_the_tpm_refuses(store, old)
        values = {7: upgraded, 14: reference_value()}
        check_the_tpm_refuses(
            store, Approval.sign(values, generation, ec.generate_private_key(ec.SECP256R1()))
        )
        site.approve("new", generation, upgraded)
        assert store.unseal() == site.pin


def test_a_retired_approval_stays_dead_even_if_the_counter_is_made_again(site):
    with site.booted() as (tpm, store):
        generation = site.seal()["generation"]
        old, retire = (
            site.approve("old", generation, ZERO),
            ("pin", "retire", "--config", site.config, "--below"),
        )
        assert "below" in gec_json(*retire, generation + 1)[1]["reason"]
        assert store.unseal() == site.pin
        tpm.extend(7, b"u" * 32)
        site.approve("new", generation + 1, tpm.read_pcr(7))
        for _ in range(2):
            assert gec_json(*retire, generation + 1)[1]["generation"] == generation + 1
        assert store.unseal() == site.pin
    with site.booted() as (tpm, store):
        with pytest.raises(Unavailable, match=r"old\.approval is of generation"):
            store.unseal()
        check_the_tpm_refuses(store, old)
        with tpm.connected() as use:
            use.esapi.nv_undefine_space(use.esapi.tr_from_tpmpublic(0x01800EC0))
        assert site.seal()["generation"] > generation
        check_the_tpm_refuses(store, old)


def test_another_tpm_does_not_unseal_it(site, tmp_path, manufactured_tpm):
    with site.booted():
        approval = site.approve("any", site.seal()["generation"] + 9, ZERO)
    sealed = (site.folder / "sealed.json").read_bytes()
    with site.booted(manufactured_tpm(tmp_path / "other", 1)) as (_, store):
        site.seal()
        assert store.unseal() == site.pin
        (site.folder / "sealed.json").write_bytes(sealed)
        check_the_tpm_refuses(store, approval, "another TPM's.*integrity check failed")


def test_the_pin_is_in_no_file_and_not_on_the_tpms_bus(site, tmp_path, monkeypatch):
    monkeypatch.setenv("TCTI_PCAP_FILE", str(capture := tmp_path / "bus.pcap"))
    with site.booted(tcti="pcap:{}"):
        assert "refused the PIN" in site.seal("wrong\n")["reason"]
        assert not site.folder.exists()
        site.approve("this", site.seal()["generation"], ZERO)
        assert gec("init", "--config", site.config).returncode == 0
    assert b"soos-gec pin 1" in capture.read_bytes()
    assert not [
        path for path in tmp_path.rglob("*") if path.is_file() and site.pin.encode() in readable_bytes(path)
    ]


def test_the_development_appliance_runs_on_a_sealed_pin(demo, rig):
    first = json.loads((demo.folder / "audit/events.jsonl").read_text().partition("\n")[0])
    assert "pin-not-sealed" not in first["manifest"]["deployment_constraints"]
    assert "pin-not-sealed" in rig.agent.kernel.manifest.claims.deployment_constraints


@pytest.mark.parametrize("coordinate", ["x", "y"])
def test_an_approval_key_whose_point_starts_with_a_zero_byte_unseals(site, coordinate):
    candidates = (ec.derive_private_key(scalar, ec.SECP256R1()) for scalar in itertools.count(1))
    key = next(
        each for each in candidates if getattr(each.public_key().public_numbers(), coordinate) < 1 << 248
    )
    with site.booted() as (_, store):
        approval = Approval.sign({14: reference_value()}, store.seal(site.pin, key.public_key()), key)
        (site.folder / "a.approval").write_bytes(canonical.encode(approval))
        assert store.unseal() == site.pin
