"""Tests archiving with processes on the image's code."""

from functools import partial

from attestation.verify import verify_audit
from tests.appliance.guest.test_succession import serving, trust
from tests.bench.archive import check_authority
from tests.faults.test_archive import mandates
from tests.support import guest
from tests.support.deployer import succeeded
from tests.support.faults import patched
from tests.support.succession import PASSPORT, attach, move, parties
from tests.support.waiting import wait_for

DROPS_AT_ONCE = """
from datetime import timedelta
from appliance.ledger import idempotency
from tests.support.guest import main

idempotency.RETENTION = timedelta()
main()
"""


def test_an_archived_log_moves_to_a_new_machine_and_one_audit_verifies(deployer, new_machine, tmp_path):
    folder = tmp_path / "archive"
    with patched(guest, "main", partial(exec, DROPS_AT_ONCE, {})), serving(deployer) as old:
        with parties(deployer, old.address) as cast:
            (live, revoked), (so_id, name) = mandates(cast), attach(cast)
            cast.operator.archive.cut(folder)
            cast.operator.archive.sign(folder, role="OPERATOR")
            [segment] = cast.auditor.archive.sign(folder, role="AUDITOR").signed
            wait_for(lambda: cast.auditor.archive.status().dropped_size == segment.size)
        with guest.booted(machine := new_machine()) as new:
            trust(deployer, old.image, machine)
            succeeded(move(deployer, old.address, new.address))
            assert "serving" in new.next()
            trust(deployer, old.image, machine)
            with parties(deployer, new.address) as cast:
                check_authority(cast, live, revoked)
                assert cast.principal.attachments(so_id).read(name) == PASSPORT
                cast.auditor.archive.cut(folder)
                result = verify_audit(folder, cast.trust, allow_simulated=True)
    assert [each.archived for each in result.segments] == [True, False]
    assert [each.kind for each in result.machine_changes] == ["move"]
