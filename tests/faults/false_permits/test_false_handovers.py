"""The audit rejects a machine that writes after it has handed over, or that is replaced before it writes."""

import dataclasses
from pathlib import Path
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from attestation.audit import attestations
from attestation.errors import VerificationError
from attestation.records.events import HandoverInitiated
from attestation.verify import load_trust, verify_audit
from tests.support.faults import patched
from tests.support.history import History

FOLDER = Path(__file__).parents[2] / "released/4-new-machines"


@pytest.fixture(scope="module")
def log():
    """Returns a log with a recovery and a move."""
    trust = load_trust(FOLDER / "trust.toml")

    def audit(_):
        return verify_audit(FOLDER / "audit.zip", trust, allow_simulated=True)

    return History(SimpleNamespace(trust=trust, audit=audit), FOLDER)


def test_the_start_of_a_handover_is_a_machines_last_entry(log):
    assert [each.kind for each in log.judge(log.entries).machine_changes] == ["recovery", "move"]
    start = log.first(HandoverInitiated)
    with pytest.raises(VerificationError, match="went on writing after it had started a handover"):
        log.judge(log.instead(start, start, start))


@pytest.mark.parametrize("kind", ["move", "recovery"])
def test_a_failover_cannot_hide_a_change_of_machine(log, kind):
    appraise = attestations.appraise_kernel

    def with_a_failover(*given):
        certificate = (kernel := appraise(*given)).certificate
        if not any(getattr(each, kind) for each in certificate.succession):
            return kernel
        failover = replace(certificate.succession[-1], failover=True, move=False, recovery=None)
        longer = replace(certificate, succession=(*certificate.succession, failover))
        return dataclasses.replace(kernel, certificate=longer)

    with (
        patched(attestations, "appraise_kernel", with_a_failover),
        pytest.raises(VerificationError, match="from a machine that had not written any entry"),
    ):
        log.judge(log.entries)
