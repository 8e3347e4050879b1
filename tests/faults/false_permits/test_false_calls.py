"""A kernel with the real key skips one check of APS. The audit must refuse the entry that it signs."""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from appliance.client import aps
from appliance.kernel.aps import call_outcomes, delegations, tool_calls
from appliance.kernel.core import roles
from appliance.kernel.core.evaluation import PolicyEvaluation
from attestation.errors import VerificationError
from attestation.records.governance.bundle import CapProfile
from attestation.rules import object_state
from attestation.rules.aps import call_checks, chains, held_calls, identities, inputs, receipt_submission
from attestation.verify import verify_audit
from tests.support.faults import patched
from tests.support.tools import DEFINITIONS, Agent, resigned


def nothing(*_, **__):
    return None


def revoked(tools, skip):
    agent = (lead := tools.hire()).hire()
    lead.passports.revoke(lead.delegation_id, "Gone")
    skip(chains, "check_chain_valid")
    agent.call()


def over_budget(tools, skip):
    (agent := tools.hire(budget=10)).call("pay", amount=10)
    skip(call_checks, "check_within")
    agent.call("pay", amount=1)


def cheap(tools, skip):
    skip(inputs, "spend_of")
    tools.hire().call("pay", amount=10)


def flattered(tools, skip):
    skip(call_checks, "reputation_of", lambda *_: 99)
    tools.hire(scopes=["*"], reversibility="irreversible").call("wipe")


def forbidden(tools, skip):
    skip(
        PolicyEvaluation,
        "_take",
        lambda evaluation, finding: setattr(evaluation, "decision", finding.decision),
    )
    tools.hire().call("pay", amount=1, payee="rival")


def unasked(tools, skip):
    skip(
        PolicyEvaluation,
        "_take",
        lambda evaluation, finding: setattr(evaluation, "decision", finding.decision),
    )
    tools.hire().call("pay", amount=600)


def approved_twice(tools, skip):
    call = (agent := tools.hire(budget=2000)).held()
    tools.rig.principal.escalations.approve(call.hem_id)
    agent.call("pay", resume=call.call_id, amount=600)
    skip(call_checks, "check_approved", lambda register, *_: register.calls[call.call_id])
    agent.call("pay", resume=call.call_id, amount=600)


def repeated_twice(tools, skip):
    call = (agent := tools.hire(budget=2000)).held()
    tools.rig.principal.escalations.approve(call.hem_id)
    agent.call("pay", amount=600)
    skip(held_calls, "check_repeat", lambda register, *_: register.calls[call.call_id])
    agent.call("pay", amount=600)


def asked_after_a_rejection(tools, skip):
    tools.rig.principal.escalations.reject((agent := tools.hire()).held().hem_id)
    skip(held_calls, "check_repeat")
    agent.held()


def asked_after_an_approval(tools, skip):
    tools.rig.principal.escalations.approve((agent := tools.hire()).held().hem_id)
    skip(held_calls, "check_repeat")
    agent.held()


def terminated(tools, skip):
    call = (agent := tools.hire()).held()
    skip(delegations, "cascade", lambda *_: ())
    tools.rig.principal.escalations.terminate(call.hem_id, "Stop")
    agent.call()


def frozen(tools, skip):
    (agent := tools.hire()).held()
    skip(object_state, "check_not_frozen")
    agent.call()


def unfrozen(tools, skip):
    skip(CapProfile, "freezes_for_calls", False)
    tools.hire().held()


def changed(tools, skip):
    skip(tool_calls._CallDecision, "check_observed")
    tools.shop.define([DEFINITIONS["look"] | {"description": "Another"}])
    try:
        (agent := tools.hire()).gateway.list_tools()
        agent.send(agent.intent())
    finally:
        tools.shop.define(DEFINITIONS.values())


def retired(tools, skip):
    agent, new = tools.hire(), Ed25519PrivateKey.generate()
    tools.rig.client(new).passports.rotate(aps.sign_rotation(agent.key, new.public_key(), overlap=None))
    skip(identities, "holder_of", lambda register, key, _: register.dids.get(key))
    agent.call()


def wider(tools, skip):
    lead, child = tools.hire(), Agent(tools)
    skip(chains, "widened", lambda *_: [])
    sound = aps.issue_delegation(lead.key, child.did, parent=lead.delegation)
    lead.passports.delegate(resigned(sound, lead.key, scope={"grants": ["*"]}), passport=child.passport)


def unsigned(tools, skip):
    agent, so_id = Agent(tools), tools.rig.booking().so_id
    skip(chains, "check_signed")
    tools.rig.principal.passports.delegate(
        resigned(tools.root_for(agent), agent.key), so_id=so_id, passport=agent.passport
    )


def self_appointed(tools, skip):
    skip(roles, "require_operator")
    tools.rig.principal.passports.record_standing(Agent(tools).did, reputation=100)


def usurped(tools, skip):
    one, other = (lead := tools.hire()).hire(), lead.hire()
    skip(receipt_submission, "check_submitted")
    one.passports.lodge(
        other.passports.countersign(one.passports.propose(one.delegation, other.did, resource="r"))
    )


def refunded(tools, skip):
    completion = call_outcomes.claims.Completion
    skip(
        call_outcomes,
        "claims",
        SimpleNamespace(Completion=lambda by, spend, _: completion(by, spend, "released")),
    )
    tools.hire().call("pay", amount=5)


LIES = {
    revoked: "APS_REVOKED",
    over_budget: "APS_SPEND",
    cheap: "the reserved amount differs",
    flattered: "the call in the policy's context does not match",
    forbidden: "the policy in force denies",
    unasked: "a human had to approve",
    approved_twice: "APS_APPROVAL_INVALID",
    repeated_twice: "a human had to approve",
    asked_after_a_rejection: "HEM_REJECTED",
    asked_after_an_approval: "held again",
    terminated: "had terminated",
    frozen: "frozen",
    unfrozen: "must freeze its object",
    changed: "APS_TOOL_CHANGED",
    retired: "may be retired",
    wider: "wider than its parent in: scope",
    unsigned: "not signed by a key",
    self_appointed: "not an operator's",
    usurped: "does not have custody",
    refunded: "does not settle",
}


def test_the_audit_refuses_each_false_decision(own_tools, tmp_path):
    """An object's export shows only that object's false decision, so one kernel can run every case."""
    rig = own_tools.rig
    for lie, words in sorted(LIES.items(), key=lambda each: each[0] is not self_appointed):
        with ExitStack() as patches:
            lie(
                own_tools,
                lambda owner, name, stand_in=nothing: patches.enter_context(patched(owner, name, stand_in)),
            )
        rig.auditor.export_audit(package := tmp_path / lie.__name__, so_id=rig.last_entry().header.so_id)
        with pytest.raises(VerificationError, match=rf"\(entry \d+\): .*{words}"):
            verify_audit(package, rig.trust, allow_simulated=True)
    rig.auditor.export_audit(
        package := tmp_path / "honest", so_id=(agent := own_tools.hire()).call() and agent.target.so_id
    )
    assert verify_audit(package, rig.trust, allow_simulated=True).decisions_replayed == 1
