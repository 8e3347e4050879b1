"""Tests the rejection of malformed evidence and weak keys."""

import struct
from dataclasses import replace
from types import SimpleNamespace

import dcap_qvl
import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from attestation.appraisal.tee import signed_report
from attestation.errors import GecError, VerificationError
from attestation.platforms.activation import check_activation
from attestation.platforms.azure import HclReport, read_hcl_report
from attestation.platforms.boot_log import check_boot_log
from attestation.platforms.endorsement import verify_endorsement
from attestation.platforms.quote import ATTESTATION_KEY, attesting_key
from attestation.platforms.snp import SnpPolicy, verify_snp_report
from attestation.platforms.tdx import RTMR_BYTES, check_event_log, read_tdx_quote, root_of
from attestation.records.identity.evidence import TeeEvidence
from tests.support.snp import NOW, FakeSnp
from tests.support.tdx import FakeTdx

RSA_1024 = (
    struct.pack(">HHI5HIH", 1, 0x0B, ATTESTATION_KEY, 0, 0x10, 0x14, 0x0B, 1024, 0, 128) + b"\xff" * 128
)


def log_of_one_sha384_event(index):
    data = b"Spec ID Event03\0" + bytes(8) + struct.pack("<IHHB", 1, 0x0C, 48, 0)
    return (
        struct.pack("<II20sI", 0, 3, b"", len(data))
        + data
        + struct.pack("<IIIH48sI", index, 13, 1, 0x0C, b"", 0)
    )


def test_each_gets_its_own_refusal(monkeypatch):
    chip, unused = FakeSnp(), SimpleNamespace(rtmr=[bytes(RTMR_BYTES)] * 4)
    report, policy = chip.report(), SnpPolicy(chip.roots)
    assert verify_snp_report(report, chip.certificate, chip.chain, policy, NOW)
    monkeypatch.setattr(dcap_qvl, "parse_quote", lambda _: SimpleNamespace(report="an enclave's"))
    for words, attempt in {
        "has 1184 bytes": lambda: verify_snp_report(
            report + b"\0", chip.certificate, chip.chain, policy, NOW
        ),
        "has 1 certificates": lambda: verify_snp_report(
            report, chip.certificate, chip.chain[1:], policy, NOW
        ),
        "below the minimum of 9": lambda: verify_snp_report(
            report, chip.certificate, chip.chain, SnpPolicy(chip.roots, {"snp": 9}), NOW
        ),
        "not a TCB component": lambda: SnpPolicy(minimum_tcb={"snpp": 1}),
        "fewer than 2048 bits": lambda: attesting_key(RSA_1024),
        "not an RSA key": lambda: check_activation(
            ec.generate_private_key(ec.SECP256R1()).public_key(), b"", None
        ),
        "lists no TPM root": lambda: verify_endorsement([chip.certificate], [], NOW),
        "does not start with": lambda: read_hcl_report(bytes(2048)),
        "from an SGX enclave": lambda: read_tdx_quote(b""),
        "corresponds to no RTMR": lambda: check_event_log(unused, log_of_one_sha384_event(5)),
        "no SHA-256 measurement": lambda: check_boot_log(log_of_one_sha384_event(0), {}),
    }.items():
        with pytest.raises(GecError, match=words):
            attempt()


def test_an_hcl_report_from_sev_snp_does_not_pass_for_one_from_tdx():
    report = HclReport(1, 0, "tdx", b"report", b"", b"")
    assert report.td_report == b"report"
    with pytest.raises(VerificationError, match="from SEV-SNP, and not from TDX"):
        _ = replace(report, report_type="snp").td_report


def test_an_hcl_report_from_tdx_needs_its_quote():
    assert signed_report("azure-tdx", TeeEvidence(b"report", b"", b"quote")) == b"quote"
    with pytest.raises(VerificationError, match="without its TDX quote"):
        signed_report("azure-tdx", TeeEvidence(b"report", b""))


def test_a_quote_that_only_identifies_its_platform_has_no_root():
    quote = (platform := FakeTdx()).quote(b"", b"")
    assert root_of(quote) == platform.root.public_bytes(Encoding.DER)
    # Certification data of type 5 is the chain, and that of type 3 is an encrypted platform id.
    at = quote.index(b"-----BEGIN") - struct.calcsize("<HI")
    with pytest.raises(VerificationError, match="does not carry the platform's certificate chain"):
        root_of(quote[:at] + b"\3" + quote[at + 1 :])
