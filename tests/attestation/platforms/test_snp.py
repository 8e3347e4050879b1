"""Tests reports that are correctly signed but invalid, which only a test chain can produce."""

import pytest

from attestation.errors import VerificationError
from attestation.platforms.snp import Chip, SnpPolicy, verify_snp_report
from tests.support.snp import ASK_SERIAL, DAY, NOW, FakeSnp


@pytest.fixture(scope="module")
def chip():
    return FakeSnp()


def verify(chip, changes=(), **policy):
    policy = SnpPolicy(**{"roots": chip.roots} | policy)
    return verify_snp_report(chip.report(changes), chip.certificate, chip.chain, policy, NOW)


def test_only_a_pinned_root_counts(chip):
    assert verify(chip).reported_tcb == {"bootloader": 3, "tee": 0, "snp": 8, "microcode": 200}
    with pytest.raises(VerificationError, match="AMD's roots"):
        verify(chip, roots=SnpPolicy().roots)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({0x00: b"\6"}, "version 6"),
        ({0x34: b"\2"}, "ECDSA P-384"),
        ({0x48: bytes([7 << 2])}, "VCEK or a VLEK"),
        ({0x48: bytes([1 << 2])}, "a VLEK signed it"),
        ({0x186: b"\x09"}, "snp version, 9"),
        ({0x1A0: b"\xff"}, "chip_id"),
        ({0x0A: b"\x08"}, "debugging"),
    ],
)
def test_a_well_signed_report_with_a_fault_is_refused(chip, changes, words):
    with pytest.raises(VerificationError, match=words):
        verify(chip, changes)


@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_each_known_report_version_is_read(chip, version):
    assert verify(chip, {0x00: bytes([version])}).report_version == version


def test_a_revocation_list_counts_if_it_is_the_roots_and_in_force(chip):
    assert verify(chip, revocation_list=chip.revocation_list(99))
    lists = {
        "is revoked": chip.revocation_list(ASK_SERIAL),
        "has expired": chip.revocation_list(99, until=NOW - DAY),
        "did not sign the revocation list": FakeSnp().revocation_list(99),
    }
    for words, revocation_list in lists.items():
        with pytest.raises(VerificationError, match=words):
            verify(chip, revocation_list=revocation_list)


def test_the_product_line_of_an_unknown_processor_is_not_guessed(chip):
    assert Chip.of(chip.report({0x188: b"\x1a\x1f"})).products == ("turin",)
    for processor in b"\x1a\x20", b"\x17\x01":
        with pytest.raises(VerificationError, match="from an unknown processor"):
            Chip.of(chip.report({0x188: processor}))
