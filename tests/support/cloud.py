"""Simulates a cloud's confidential VM: its processor, its host's services and the vendors' services.

They all run on one loopback port in the test's process. The guest process requests each report there.
"""

import json
import ssl
import time
from collections import Counter
from contextlib import contextmanager

import httpx
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from msgspec.structs import replace
from tpm2_pytss.types import TPM2B_PUBLIC

from appliance.custody.tpm import Tpm, TpmConnection
from attestation.encoding import base64url
from attestation.platforms.tpm_structures import parse_public
from tests.support import tdx
from tests.support.outside import answering
from tests.support.snp import FakeSnp
from tests.support.tee import LAUNCH, RSA_AK, FakeConfigfs, FakeParavisor, boot, write_index

DESCRIPTION = "cloud.json"
ID_KEY = bytes([7] * 48)
BUCKET = "http://privateca-content-0.storage.googleapis.com"


def issued_at(path):
    place = x509.UniformResourceIdentifier(BUCKET + path)
    return x509.AuthorityInformationAccess(
        [x509.AccessDescription(x509.AuthorityInformationAccessOID.CA_ISSUERS, place)]
    )


class FakeCloud:
    def __init__(self, kind):
        self.kind, self.on_azure, self.is_tdx = kind, kind.startswith("azure"), kind.endswith("tdx")
        self.chip = tdx.FakeTdx() if self.is_tdx else FakeSnp()
        self.launch, self.metadata_works, self.calls = LAUNCH, True, Counter()
        self.report_seconds, self._issuers = 0, {}
        self.issuer_seconds, self.google_works = 0, True

    @contextmanager
    def serving(self, folder):
        """Serves the simulated hardware, and writes its address for a guest that boots from this folder."""
        with answering(self._answer) as self.url:
            (folder / DESCRIPTION).write_text(json.dumps({"kind": self.kind, "url": self.url}))
            self.mirrors = [f"--{vendor}-url={self.url}" for vendor in ("amd", "intel", "google")]
            yield self

    @property
    def test_roots(self):
        """Returns the trust file tables with which this hardware verifies as simulated."""
        if self.is_tdx:
            return {"tdx": {"test_root": tdx.pem(self.chip.root)}}
        return {
            "snp_roots": [{"product": "milan", "certificate": ssl.DER_cert_to_PEM_cert(self.chip.chain[1])}]
        }

    def provision(self, tpm):
        """Installs Google's template and certificate in a TPM. Only the vendor's service has the issuers."""
        root_key, key, template = tdx.new_key(), tdx.new_key(), TPM2B_PUBLIC.parse(*RSA_AK)
        root = tdx.issue("cloud", root_key.public_key(), "cloud", root_key, authority=True)
        issuer = tdx.issue(
            "region", key.public_key(), "cloud", root_key, issued_at("/root.crt"), authority=True
        )
        self._issuers = {"/root.crt": root, "/region.crt": issuer}
        with tpm.connected() as use:
            public = parse_public(use.public_area(use.primary(template))).key
            leaf = tdx.issue("instance", public, "region", key, issued_at("/region.crt"))
            write_index(use, 0x01C10000, leaf.public_bytes(Encoding.DER))
            write_index(use, 0x01C10001, template.publicArea.marshal())

    def report(self, report_data):
        if self.kind == "azure-tdx":
            return bytes(128) + report_data + bytes(832)
        if self.is_tdx:
            return self.chip.quote(report_data, self.launch)
        signer = {0x04: b"\x0a", 0xE0: ID_KEY} if self.on_azure else {}
        return self.chip.report({0x50: report_data, 0x90: self.launch} | signer)

    def _answer(self, method, target, body):
        self.calls[target.partition("?")[0].split("/")[1]] += 1
        if target == "/hardware":
            time.sleep(self.report_seconds)
            return 200, {}, self.report(body)
        if target in self._issuers:
            time.sleep(self.issuer_seconds)
            return 200 if self.google_works else 503, {}, self._issuers[target].public_bytes(Encoding.DER)
        if target.startswith(("/metadata/", "/acc/")) and not self.metadata_works:
            return 503, {}, b""
        if (method, target) == ("GET", "/metadata/THIM/amd/certification"):
            leaf, *chain = map(ssl.DER_cert_to_PEM_cert, [self.chip.certificate, *self.chip.chain])
            return (
                200,
                {},
                json.dumps({"vcekCert": leaf, "tcbm": "", "certificateChain": "".join(chain)}).encode(),
            )
        if (method, target) == ("POST", "/acc/tdquote"):
            td_report = base64url.decode(json.loads(body)["report"], "the report")
            assert len(td_report) == 1024
            quote = self.chip.quote(td_report[128:192], self.launch)
            return 200, {}, json.dumps({"quote": base64url.encode(quote)}).encode()
        return self.chip.answer(method, target, body)


def run_in_cloud(folder, config):
    """Simulates a firmware boot in the guest process, and returns a configuration that uses the fakes."""
    described, tpm = json.loads((folder / DESCRIPTION).read_text()), Tpm(config.tpm)
    kind, url = described["kind"], described["url"]
    # No test may reach the real metadata service.
    assert config.tee.metadata_url in (None, url)

    def report(report_data):
        return httpx.post(f"{url}/hardware", content=report_data, trust_env=False, verify=False).content  # noqa: S501

    boot(tpm, log := folder / "boot.log")
    configfs = FakeConfigfs(None)
    configfs.provider, configfs.report = (
        "tdx_guest" if kind == "tdx" else "sev_guest",
        lambda entry: report(entry["inblob"]),
    )
    if kind.startswith("azure"):
        paravisor = FakeParavisor(report, tpm, tdx=kind == "azure-tdx")
        TpmConnection.read_index = paravisor.reading(TpmConnection.read_index)
    return replace(
        config, tpm=replace(config.tpm, boot_log=log), tee=replace(config.tee, reports=configfs.path)
    )
