"""Tests the documented steps for Google Cloud and Azure, on simulated hardware with a test root."""

import ssl
import time
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from appliance.custody.reports.collateral import CollateralStore
from appliance.custody.settings import TeeSettings
from appliance.dev.seeding import seed
from appliance.guest import hardware
from appliance.guest.settings import load_image_config
from appliance.host import vendors
from appliance.identity.collateral import Sources, fetch_collateral, fetch_tpm_issuers, signed_part
from attestation.encoding import der
from attestation.errors import Malformed, VerificationError
from attestation.platforms.tdx import expiry_of
from attestation.verify import load_trust
from tests.image.machines import act
from tests.support import tdx
from tests.support.cloud import FakeCloud
from tests.support.cloud_steps import PAGE, CloudDeployer, blocks, deployed, until_waiting
from tests.support.commands import gec_json
from tests.support.deployer import succeeded
from tests.support.guest import booted
from tests.support.outside import answering
from tests.support.tdx import issue
from tests.support.tee import edit_trust, now

AT = datetime(2026, 12, 1, tzinfo=UTC)
KINDS = "snp", "tdx", "azure-snp", "azure-tdx"


@pytest.fixture
def cloud(request, tmp_path, manufactured_tpm):
    manufactured_tpm(tmp_path / "vm/tpm")
    with FakeCloud(request.param).serving(tmp_path) as cloud:
        yield cloud


def check_level_3(deployer, guest):
    report = deployer.verify_kernel(guest)
    assert (report.get("reason"), report["level"], report["key_custody"], report["simulated"]) == (
        None,
        3,
        "tpm",
        True,
    )


@pytest.mark.parametrize("cloud", KINDS, indirect=True)
def test_the_documented_steps_reach_level_3_and_keep_it_on_another_host(cloud, tmp_path):
    deployer, host_supplies_it = CloudDeployer(tmp_path, cloud), cloud.kind == "azure-snp"
    with booted(deployer) as guest:
        assert ("gec collateral fetch" in until_waiting(guest)) != host_supplies_it
        assert deployer.enrol(guest)["level"] == 3
        check_level_3(deployer, guest)
        seed(deployer.folder, guest.address)

    cloud.chip.move()
    with booted(deployer) as guest:
        if not host_supplies_it:
            assert ("waiting: " in guest.said, "gec collateral fetch" in guest.said) == (True, True)
            assert "gec collateral fetch" in deployer.verify_kernel(guest)["reason"]
            succeeded(deployer.fetch(guest))
        assert "serving" in (guest.said if host_supplies_it else guest.next())
        check_level_3(deployer, guest)

        # A firmware update of the host changes its keys under a running kernel.
        cloud.chip.move()
        if not host_supplies_it:
            assert "gec collateral fetch" in deployer.verify_kernel(guest)["reason"]
            succeeded(deployer.fetch(guest))
        audit = act(deployer, SimpleNamespace(grpc=guest.address)).audit
    assert (audit["level"], audit["key_custody"]) == (3, "tpm")
    assert (cloud.calls["vcek"] > 0) == (cloud.kind == "snp")


@pytest.mark.parametrize("cloud", ["snp"], indirect=True)
def test_collateral_is_delivered_although_googles_service_is_slow_or_down(cloud, tmp_path):
    with deployed(tmp_path, cloud) as (deployer, _):
        cloud.chip.move()
    with booted(deployer) as guest:
        cloud.issuer_seconds = hardware.RETRY_SECONDS
        succeeded(deployer.fetch(guest))
        assert "serving" in guest.next()

        cloud.chip.move()
        cloud.issuer_seconds, cloud.google_works = 0, False
        assert "503" in deployer.fetch(guest)[1]["reason"]
        check_level_3(deployer, guest)


@pytest.mark.parametrize("cloud", ["tdx", "azure-tdx"], indirect=True)
def test_expired_collateral_is_replaced_in_a_running_kernel_and_after_a_boot(cloud, tmp_path):
    def let_it_expire(guest):
        """Delivers, for a new host, collateral that lasts a few seconds. A busy machine may need longer."""
        cloud.chip.move()
        for seconds in 4, 10, 40:
            cloud.chip.lifetime = timedelta(seconds=seconds)
            if deployer.fetch(guest)[0] == 0:
                break
        end, cloud.chip.lifetime = now() + cloud.chip.lifetime, tdx.MONTH
        time.sleep((end - now()).total_seconds())
        assert "gec collateral fetch" in deployer.verify_kernel(guest)["reason"]

    with deployed(tmp_path, cloud) as (deployer, guest):
        let_it_expire(guest)
        succeeded(deployer.fetch(guest))
        check_level_3(deployer, guest)
        let_it_expire(guest)
    with booted(deployer) as guest:
        assert "waiting: Intel's collateral expired at" in guest.said
        succeeded(deployer.fetch(guest))
        assert "serving" in guest.next()
        check_level_3(deployer, guest)


@pytest.mark.parametrize("cloud", ["azure-snp"], indirect=True)
def test_without_the_hosts_service_the_console_names_the_chip_and_where_to_download_its_vcek(cloud, tmp_path):
    deployer = CloudDeployer(tmp_path, cloud, metadata=False)
    with booted(deployer) as guest:
        said, chip = until_waiting(guest), cloud.chip.chip_id.hex()
        assert f"chip id {chip} at TCB bootloader 3, tee 0, snp 8, microcode 200" in said
        assert f"https://kdsintf.amd.com/vcek/v1/Milan/{chip}?blSPL=3&teeSPL=0&snpSPL=8&ucodeSPL=200" in said
        (tmp_path / "vcek").write_bytes(cloud.chip.certificate)
        (tmp_path / "chain").write_text("".join(map(ssl.DER_cert_to_PEM_cert, cloud.chip.chain)))

        def deliver(key, *names):
            return gec_json("collateral", "deliver", guest.address, *names, "--key", key, cwd=tmp_path)[1]

        assert "only the operator key" in deliver("one.pem", "vcek", "chain")["reason"]
        assert "does not fit this machine" in deliver("operator.pem", "vcek")["reason"]
        assert deliver("operator.pem", "vcek", "chain")["ok"]
        assert deployer.enrol(guest)["level"] == 3
    assert set(cloud.calls) == {"hardware"}


@pytest.mark.parametrize("cloud", ["azure-snp", "azure-tdx"], indirect=True)
def test_a_boot_waits_for_the_hosts_service_and_goes_on_unaided(cloud, tmp_path):
    with deployed(tmp_path, cloud) as (deployer, _):
        pass
    if not cloud.is_tdx:
        cloud.chip.move()
    cloud.metadata_works = False
    with booted(deployer) as guest:
        assert "waiting: the metadata service at 127.0.0.1" in guest.said
        cloud.metadata_works = True
        assert "serving" in guest.next()
        check_level_3(deployer, guest)


@pytest.mark.parametrize("cloud", ["azure-snp"], indirect=True)
def test_an_id_key_digest_outlasts_a_firmware_update_and_accepts_no_other_signer(cloud, tmp_path):
    with deployed(tmp_path, cloud) as (deployer, guest):
        cloud.launch, original = bytes([9] * 48), deployer.folder.trust.read_text()
        check_level_3(deployer, guest)

        def pinned(**pins):
            deployer.folder.trust.write_text(original)
            return edit_trust(deployer.folder, lambda anchors: anchors["images"][0].update(pins))

        pinned(minimum_guest_svn=10)
        check_level_3(deployer, guest)
        for pins, words in (
            ({"id_key_digests": ["1" * 96]}, "ID key digest is 0707"),
            ({"minimum_guest_svn": 11}, "SVN is 10"),
        ):
            pinned(**pins)
            assert words in deployer.verify_kernel(guest)["reason"]
    for pins, words in ({"id_key_digests": ["0" * 96]}, "any unsigned launch"), ({"tee": "snp"}, "azure-snp"):
        with pytest.raises(Malformed, match=words):
            load_trust(pinned(**pins))


@pytest.mark.parametrize("cloud", ["azure-snp"], indirect=True)
def test_a_vm_of_the_other_kind_stops_and_names_the_setting(cloud, tmp_path):
    cloud.kind, cloud.is_tdx = "azure-tdx", True
    deployer = CloudDeployer(tmp_path, cloud)
    cloud.kind, cloud.is_tdx = "azure-snp", False
    with booted(deployer) as guest:
        assert 'stopped: this VM is not azure-tdx; set tee.kind = "azure-snp"' in guest.said


def test_googles_real_certificates_lead_to_roots_that_are_known(vectors):
    for folder, leaf, chain in (
        ("ek-gce-rsa", "cert.der", "chain.pem"),
        ("quote-gce-cos85-nonce9009", "ak-cert.der", "ak-chain.pem"),
    ):
        served = (vectors / "attestation/tpm" / folder / chain).read_bytes()
        with answering(lambda *_, served=served: (200, {}, served)) as url:
            [certificate] = der.read_all(vectors / "attestation/tpm" / folder / leaf)
            found = fetch_tpm_issuers(certificate, Sources(url, url, url))
        assert (len(found), found[-1].sha256 in vendors.GOOGLE_ROOTS) == (2, True)


def test_a_certificate_that_names_another_host_than_googles_is_not_followed():
    asked = []
    with answering(lambda *given: (asked.append(given), (404, {}, b""))[1]) as url:
        place = x509.AccessDescription(
            x509.AuthorityInformationAccessOID.CA_ISSUERS, x509.UniformResourceIdentifier(f"{url}/ca")
        )
        leaf = tdx.issue(
            "leaf", tdx.new_key().public_key(), "ca", tdx.new_key(), x509.AuthorityInformationAccess([place])
        )
        with pytest.raises(VerificationError, match="names no issuer at Google"):
            fetch_tpm_issuers(leaf.public_bytes(Encoding.DER), Sources(url, url, url))
    assert asked == []


def test_a_real_report_gets_its_certificates_from_a_mirror_that_first_asks_for_patience(vectors, tmp_path):
    folder, asked = vectors / "attestation/azure/snp-b", []

    def mirror(_, target, __):
        asked.append(target)
        if len(asked) == 1:
            return 429, {"Retry-After": "1"}, b""
        return 200, {}, (folder / ("chain.pem" if target.endswith("cert_chain") else "vcek.der")).read_bytes()

    with answering(mirror) as url:
        found = fetch_collateral(
            signed_part((folder / "hcl-report.bin").read_bytes()), (), Sources(url, url, url), AT
        )
    assert (found.simulated, found.facts["id_key_digest"] in PAGE) == (False, True)
    assert asked[1].startswith(f"/vcek/v1/Milan/{found.facts['chip_id']}?blSPL=")


def test_the_page_opens_with_its_table_and_its_hsm_example_loads(tmp_path):
    assert (
        PAGE.split("\n")[2]
        == "| Platform | Key custody | Highest level | Whom you must trust | What has been tested |"
    )
    base, [hsm] = blocks("Build the image and make the keys", "toml")[0], blocks("Using an HSM", "toml")
    (path := tmp_path / "appliance.toml").write_text(base.replace("[disclosure]", f"{hsm}\n[disclosure]"))
    config = load_image_config(path)
    assert (config.secret_files, config.daemons[0].wait_for, config.hsm.token) == (
        ("client.key",),
        1111,
        "partition-1",
    )


@pytest.mark.parametrize("cloud", ["azure-snp"], indirect=True)
def test_a_chain_under_a_foreign_root_does_not_keep_out_the_real_one(cloud, tmp_path):
    chip = cloud.chip
    with deployed(tmp_path, cloud) as (deployer, _):
        chip.move()
    genuine = chip.certificate, chip.chain
    chip.certificate, chip.chain = chip.foreign_chain()
    with booted(deployer) as guest:
        assert "supplies certificates that do not fit the report" in until_waiting(guest)
        chip.certificate, chip.chain = genuine
        while "serving" not in (line := guest.next()):
            assert "waiting" in line
        assert deployer.verify_kernel(guest)["level"] == 3


@pytest.mark.parametrize("cloud", ["azure-tdx"], indirect=True)
def test_a_quote_whose_chain_ends_in_no_root_stops_neither_the_kernel_nor_a_fetch(cloud, tmp_path):
    chip = cloud.chip
    with deployed(tmp_path, cloud) as (deployer, guest):
        genuine, key = chip.root, chip._root_key
        chip.root = issue("another", key.public_key(), "test-root", key, authority=True)
        assert "root certificate is not Intel's" in deployer.verify_kernel(guest)["reason"]
        assert "does not end in a root" in deployer.fetch(guest)[1]["reason"]
        chip.root = genuine
        assert deployer.verify_kernel(guest)["level"] == 3


def test_a_damaged_delivery_hides_no_other(vectors, tmp_path):
    collateral = (vectors / "attestation/tdx/v4-up-to-date/collateral.json").read_text()
    for name, data in ("good", collateral.encode()), ("cut", collateral[:99].encode()), ("binary", b"\xff"):
        (tmp_path / f"{name}.json").write_bytes(data)
    assert CollateralStore(TeeSettings("tdx"), tmp_path).latest_expiry() == expiry_of(collateral)
