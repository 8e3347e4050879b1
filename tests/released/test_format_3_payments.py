"""
A log of payments from simulated hardware, with groups, counters, quorums, pauses and standing instructions.

Its parties rotated and replaced keys, and it was restored once. `object.zip` has a payment that two approved.
"""

from pathlib import Path

from attestation.verify import load_trust, verify_audit
from tests.support.released import LATER, replay

FOLDER = Path(__file__).parent / "3-payments"


def test_the_log_is_audited_and_its_database_opens_with_the_controls(tmp_path):
    log, result = replay(FOLDER, tmp_path)
    state, controls = log.state, log.state.controls
    assert ([each.party_id for each in result.key_replacements], len(result.restorations)) == (
        ["treasurer-3"],
        1,
    )
    assert [name for name, groups in controls.groups.items() if groups] == ["treasurer-1", "treasurer-2"]
    # These are the totals of the sub-agent, the caller of a tool, the agent and the whole kernel.
    assert sorted(sum(each.amounts) for each in controls.totals.values()) == [400, 600, 1_002_901, 1_002_901]
    assert {name: own[0].event.cause for name, own in controls.pauses.items()} == {"sub-agent": "TIER_0A"}
    assert [
        (controls.uses[name], bool(each.revoked_at), each.suspended)
        for name, each in controls.instructions.items()
    ] == [(8, False, False), (1, True, True)]
    assert len(dict(controls.unique_values.items())) == 9
    # The restore voided the approval of the earlier payment.
    waiting = [each for each in map(state.escalations.get, state.pending) if not each.is_incident]
    assert [each.approved_by for each in waiting] == [(), ("treasurer-2",)]


def test_the_export_of_one_payment_verifies():
    part = verify_audit(
        FOLDER / "object.zip", load_trust(FOLDER / "trust.toml"), at=LATER, allow_simulated=True
    )
    assert (part.covers, part.decisions_replayed) == ("object", 3)
