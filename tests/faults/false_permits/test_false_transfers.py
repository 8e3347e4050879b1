"""A kernel transfers an object whose tool calls must stay. The audit must refuse the entry that it signs."""

from contextlib import closing

import pytest

from appliance.kernel.transfer import transfers
from attestation.errors import FailedPrecondition, VerificationError
from attestation.verify import verify_audit
from tests.support.faults import patched
from tests.support.peers import introduced, kia, siblings
from tests.support.tools import CATALOGUE, POLICY, ToolRig, with_gateway


def test_a_transfer_that_leaves_a_held_or_a_kept_call_behind(make_rig, shop, tmp_path):
    with siblings(make_rig) as (first, second):
        first.restart(gateway=with_gateway(shop)(None, first.config).gateway)
        with closing(ToolRig(first, shop)) as tools:
            catalogue = CATALOGUE | {"look": CATALOGUE["look"] | {"retention_days": 1}}
            bundle = first.bundle(
                99,
                POLICY,
                tools=catalogue,
                rationales={"costly": "Much"},
                held_calls={"freeze_object": False},
            )
            for rig in introduced(first, second):
                rig.operator.load_policy(bundle)
            waiting, kept = tools.hire(), tools.hire()
            waiting.held()
            kept.call()
        for agent, words in (waiting, "tool calls is held"), (kept, "must be kept"):
            so_id = agent.target.so_id
            with pytest.raises(FailedPrecondition, match=r"must first decide|kept for auditors"):
                first.operator.move_object(so_id, kia(second))
            with patched(transfers, "_unfinished", lambda *_: None):
                first.operator.move_object(so_id, kia(second))
            first.auditor.export_audit(package := tmp_path / so_id, so_id=so_id)
            with pytest.raises(VerificationError, match=words):
                verify_audit(package, first.trust, allow_simulated=True)
