"""A kernel transfers an object that must stay. The audit must refuse the entry that it signs."""

from contextlib import closing

import pytest

from appliance.kernel.controls import instructions as kernel_instructions
from appliance.kernel.transfer import transfers
from attestation.errors import FailedPrecondition, VerificationError
from attestation.rules.aps import transfer as aps_transfer
from attestation.rules.controls import instructions
from attestation.verify import verify_audit
from tests.support.bank import Bank
from tests.support.faults import patched
from tests.support.peers import introduced, kia, siblings
from tests.support.rollback import confirm_parties, declare_restore
from tests.support.tools import CATALOGUE, POLICY, Agent, ToolRig, with_gateway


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


def check_must_stay(rig, so_id, skipped, kernels_words, audits_words):
    """Starts a transfer in an operator's call, without a destination, with and without the check."""

    def initiate(ctx, *_):
        peer = "urn:soos:kia:" + "0" * 64
        return transfers.initiate(ctx, so_id, peer, "0" * 64, rig.log.entry, takes_delegations=True)

    with patched(kernel_instructions, "revoke", initiate):
        with pytest.raises(FailedPrecondition, match=kernels_words):
            rig.operator.instructions.revoke("any", "Any")
        with patched(*skipped, lambda *_: None):
            rig.operator.instructions.revoke("any", "Any")
    with pytest.raises(VerificationError, match=rf"entry {rig.log.durable_size - 1}\): .*{audits_words}"):
        rig.audit()


@pytest.mark.in_memory
@pytest.mark.false_log
def test_a_transfer_that_takes_a_mandate_away_from_its_standing_instruction(own_rig):
    so_id = Bank(own_rig, treasurers=0).create().object.so_id
    words = "standing instruction"
    check_must_stay(own_rig, so_id, (instructions, "blocks_transfer"), words, f"with a mandate of a {words}")


@pytest.mark.in_memory
@pytest.mark.false_log
def test_a_transfer_of_a_delegation_whose_key_awaits_confirmation(own_tools):
    rig = own_tools.rig
    so_id = own_tools.hire(Agent(own_tools, rig.key("agent"))).target.so_id
    declare_restore(rig)
    confirm_parties(rig, but=["agent"])
    check_must_stay(rig, so_id, (aps_transfer, "check_can_leave"), "confirm", "confirm")
