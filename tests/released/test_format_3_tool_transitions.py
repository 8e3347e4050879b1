"""
A log of payments that a tool sends, from simulated hardware. `object.zip` has the one that two approved.

Humans have settled two unknown outcomes. One more is open, and one approved call is unused.
"""

from pathlib import Path

from attestation.verify import load_trust, verify_audit
from tests.support.released import LATER, replay

FOLDER = Path(__file__).parent / "3-tool-transitions"


def test_the_log_is_audited_and_its_database_opens_with_what_is_unfinished(tmp_path):
    state = replay(FOLDER, tmp_path)[0].state
    payments = {each.zone_a["amount"]: each for each in state.objects.values() if "payee" in each.zone_a}
    assert {amount: each.current_state for amount, each in payments.items()} == {
        1_000_001: "SENT",
        200: "SENT",
        300: "DRAFT",
        1_000_002: "DRAFT",
        400: "DRAFT",
    }
    [approved] = (each for each in state.aps.calls.values() if each.state == "APPROVED")
    assert approved.held_on == payments[1_000_002].so_id
    [(so_id, running)] = state.controls.running.items()
    assert (so_id, [*state.pending]) == (payments[400].so_id, [running.hem_id])
    # The payment with the open outcome is counted, and the one that a human ruled out is not.
    assert {sum(each.amounts) for each in state.controls.totals.values()} == {1_000_601}


def test_the_export_of_one_payment_verifies():
    part = verify_audit(
        FOLDER / "object.zip", load_trust(FOLDER / "trust.toml"), at=LATER, allow_simulated=True
    )
    assert (part.covers, part.decisions_replayed) == ("object", 3)
