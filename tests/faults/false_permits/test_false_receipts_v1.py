"""A kernel with the real key misstates a call in `aps-receipt-v1`. The audit must refuse its entry."""

from contextlib import ExitStack
from datetime import timedelta

import pytest

from attestation.errors import Denied, VerificationError
from attestation.records import events
from attestation.records.aps import claims, receipts, receipts_v1
from attestation.rules.aps import call_checks, held_calls
from attestation.verify import verify_audit
from tests.support.faults import patched
from tests.support.tools import in_v1

BY_GATEWAY, RESTATE = receipts.by_gateway, receipts_v1.restate


def signing(skip, kind, **options):
    """Makes the kernel sign receipts of this kind with other options."""

    def by_gateway(content, *given, **usual):
        return BY_GATEWAY(content, *given, **usual | (options if isinstance(content, kind) else {}))

    skip(receipts, "by_gateway", by_gateway)


def approval_used_again_in_the_other_form(tools, skip):
    call = (agent := tools.hire(budget=2000)).held()
    tools.rig.principal.escalations.approve(call.hem_id)
    agent.call("pay", amount=600)
    skip(held_calls, "check_repeat", lambda register, *_: register.calls[call.call_id])
    in_v1(agent).call("pay", amount=600)


def over_budget_in_the_other_form(tools, skip):
    (agent := tools.hire(budget=10)).call("pay", amount=10)
    skip(call_checks, "check_within", lambda *_: None)
    in_v1(agent).call("pay", amount=1)


def decision_in_the_other_form(tools, skip):
    signing(skip, claims.Decision, is_v1=False)
    in_v1(tools.hire()).call()


def outcome_in_the_other_form(tools, skip):
    signing(skip, claims.Action, is_v1=False)
    in_v1(tools.hire()).call()


def permit_that_lasts_longer(tools, skip):
    signing(skip, claims.Decision, valid_until=tools.rig.now() + timedelta(days=1))
    in_v1(tools.hire()).call()


def failure_stated_as_a_success(tools, skip):
    def restate(body, content, *more):
        is_action = isinstance(content, claims.Action)
        return RESTATE(body, claims.Action("success", None, None) if is_action else content, *more)

    skip(receipts_v1, "restate", restate)
    in_v1(tools.hire()).call(then="fail")


def denial_stated_as_a_permit(tools, skip):
    def restate(body, content, until=None):
        if isinstance(content, claims.Decision):
            content = claims.Decision(
                "allow", None, content.cap_profile_hash, content.context_sha256, None, None
            )
        return RESTATE(body, content, "2100-01-01T00:00:00.000Z")

    skip(receipts_v1, "restate", restate)
    with pytest.raises(Denied):
        in_v1(tools.hire()).call("pay", amount=1, payee="rival")


LIES = {
    approval_used_again_in_the_other_form: "a human had to approve",
    over_budget_in_the_other_form: "APS_SPEND",
    decision_in_the_other_form: "not in the envelope that the call's intent chose",
    outcome_in_the_other_form: "not in the envelope that the call's intent chose",
    permit_that_lasts_longer: "valid_until is not the time",
    failure_stated_as_a_success: "does not match its evidence in: result",
    denial_stated_as_a_permit: "does not match its evidence in: decision_ref, result",
}


def test_the_audit_refuses_false_calls_in_aps_receipt_v1(own_tools, tmp_path):
    rig = own_tools.rig
    for lie, words in LIES.items():
        with ExitStack() as patches:
            lie(own_tools, lambda *change: patches.enter_context(patched(*change)))
        rig.auditor.export_audit(package := tmp_path / lie.__name__, so_id=rig.last_entry().header.so_id)
        with pytest.raises(VerificationError, match=rf"\(entry \d+\): .*{words}"):
            verify_audit(package, rig.trust, allow_simulated=True)
    (agent := in_v1(own_tools.hire())).call()
    rig.auditor.export_audit(package := tmp_path / "honest", so_id=agent.target.so_id)
    assert verify_audit(package, rig.trust, allow_simulated=True).decisions_replayed == 1


@pytest.mark.in_memory
@pytest.mark.false_log
def test_an_outcome_in_the_other_form_fails_at_its_own_entry(own_tools):
    rig = own_tools.rig
    with pytest.MonkeyPatch.context() as patch:
        outcome_in_the_other_form(own_tools, patch.setattr)
    entries = map(rig.log.entry, range(rig.log.durable_size))
    [place] = (each.header.log_index for each in entries if isinstance(each.event, events.CallEnded))
    with pytest.raises(VerificationError, match=rf"\(entry {place}\): .*not in the envelope"):
        rig.audit()
