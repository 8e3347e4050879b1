"""The audit rejects a kernel that releases recovered content, or that passes a backup off as a move."""

import pytest

from appliance.kernel.objects import attachments, objects
from appliance.runtime.succession.arrival import StateReceiver
from attestation.encoding.keys import Jwk
from attestation.errors import FailedPrecondition, NotFound, VerificationError
from attestation.records.identity.succession import Handover
from attestation.verify import verify_audit
from tests.faults.false_permits.cases import nothing
from tests.support.recovered import recovered
from tests.support.succession import (
    PASSPORT,
    attach,
    confirm_parties,
    with_backups,
)
from tests.support.tee import now


@pytest.fixture
def sealed(make_rig):
    with make_rig(with_backups, custody="tpm") as rig:
        yield rig


def test_a_read_of_withheld_content(sealed, provision, monkeypatch, tmp_path):
    (so_id, name), confirmed = attach(sealed), attach(sealed)
    with recovered(sealed, provision):
        confirm_parties(sealed)
        sealed.principal.backups.confirm_content(confirmed[0])
        assert sealed.principal.attachments(confirmed[0]).read(confirmed[1]) == PASSPORT
        with pytest.raises(FailedPrecondition, match="not withheld"):
            sealed.operator.backups.discard_content(confirmed[0])
        with pytest.raises(FailedPrecondition, match="withheld"):
            sealed.principal.attachments(so_id).read(name)
        sealed.audit(tmp_path / "honest")
        sealed.auditor.export_audit(tmp_path / "object", so_id=confirmed[0])
        assert verify_audit(tmp_path / "object", sealed.trust, allow_simulated=True).machine_changes
        monkeypatch.setattr(attachments, "check_released", nothing)
        sealed.principal.attachments(so_id).read(name)
        with pytest.raises(VerificationError, match="withheld"):
            sealed.audit(tmp_path / "false")


def test_a_confirmation_by_another_human(sealed, provision, monkeypatch, tmp_path):
    so_id, _ = attach(sealed)
    with recovered(sealed, provision):
        confirm_parties(sealed)
        other = sealed.newcomer()
        with pytest.raises(NotFound):
            other.backups.confirm_content(so_id)
        monkeypatch.setattr(objects, "find_own", lambda ctx, name: ctx.state.objects[name])
        other.backups.confirm_content(so_id)
        with pytest.raises(VerificationError, match="not reviewed by the object's principal"):
            sealed.audit(tmp_path / "false")


def test_a_move_from_a_backup_which_would_suspend_nothing(sealed, provision, monkeypatch, tmp_path):
    old_key = sealed.kernel.backend.signer._private

    def as_a_move(_, delivered, key, __):
        ends = delivered.predecessor.kernel_key, Jwk.of(key.public_key())
        at = delivered.request
        return Handover(1, *ends, at.size, at.root_hash, now(), move=True).signed(old_key, None)

    monkeypatch.setattr(StateReceiver, "_recovered", as_a_move)
    with recovered(sealed, provision), pytest.raises(VerificationError, match="does not start a handover"):
        sealed.audit(tmp_path / "false")
