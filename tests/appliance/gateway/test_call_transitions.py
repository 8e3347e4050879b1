"""A tool call that performs a transition on the object which its argument identifies."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from types import SimpleNamespace

import pytest

from appliance.client import Grant
from appliance.dev.layout import SUB_AGENT
from appliance.kernel.aps import call_outcomes
from appliance.kernel.mandates import revocation
from attestation.errors import Denied, FailedPrecondition, Malformed, OutcomeUnknown
from attestation.records import events
from attestation.rules.aps import performing
from attestation.verify import verify_audit
from tests.support.bank import ALONE, AMEND, CANCEL, CORRECT, DAILY, LARGE, SEND
from tests.support.outcomes import denied
from tests.support.tools import CATALOGUE, CENTS, Agent
from tests.support.wired_bank import OTHER_TOOLS, PERFORMS, WiredBank, sending

in_memory = pytest.mark.in_memory
DESK_HOLDS = """
@id("large-payments") @hem_required @prd_id("costly")
forbid (principal, action == Action::"soos:tool:send", resource) when { context.call.spend > 500 };
"""


@pytest.fixture
def bank(wired_bank):
    return wired_bank


def history(bank, payment):
    log = bank.rig.log
    return [
        log.entry(each).event for each in log.index.of(("object", payment.so_id), range(log.durable_size))
    ]


def open_sessions(bank, payment):
    return bank.rig.log.state.open_sessions.get(payment.so_id, {})


@in_memory
def test_the_object_takes_the_edge_once_the_tool_has_succeeded(bank):
    payment = bank.draft(250)
    with bank.running(payment) as call:
        assert bank.state(payment) == "DRAFT"
        assert len(open_sessions(bank, payment)) == 1
    assert not call.result().is_error
    assert (bank.state(payment), bank.read(payment).current_phase) == ("SENT", "OPERATIONALLY_COMPLETE")
    [moved] = (each for each in history(bank, payment) if isinstance(each, events.StateTransitioned))
    assert moved.call_id == call.result().call_id
    assert (bank.payer.budget, open_sessions(bank, payment)) == ((0, 250), {})
    with pytest.raises(Denied, match="SO_PHASE_FORBIDS: the object is SENT"):
        bank.send(payment, amount=DAILY)
    assert bank.sent(payment) == 1


@in_memory
def test_the_argument_can_be_the_objects_id(bank):
    bank.load(tool=sending({"action": SEND, "argument": "reference"}))
    payment = bank.draft()
    with denied("APS_MANDATE_REQUIRED"):
        bank.send(payment)
    bank.send(payment, reference=payment.so_id)
    assert bank.state(payment) == "SENT"


@in_memory
def test_only_the_tool_takes_the_transition(bank):
    session = bank.open()
    with pytest.raises(Denied) as caught:
        session.transition(SEND)
    assert (caught.value.code, [*caught.value.available_actions]) == ("TOOL_CALL_REQUIRED", [AMEND, CANCEL])
    assert session.transition(CANCEL).new_state == "CANCELLED"


@in_memory
def test_the_policy_compares_the_arguments_with_the_object(bank):
    payment, abroad = bank.draft(100), bank.draft(100, country="KP")
    with denied("POLICY_DENY"):
        bank.send(payment, amount=101)
    with denied("POLICY_DENY"):
        bank.send(abroad)
    assert (bank.sent(payment), bank.sent(abroad), bank.payer.budget) == (0, 0, (0, 0))
    [denial] = (each for each in history(bank, payment) if isinstance(each, events.DenyRecorded))
    assert (denial.decision.determining_policies, open_sessions(bank, payment)) == (("as-approved",), {})


@in_memory
def test_a_denied_call_counts_once_towards_a_pause(bank):
    bank.load(pause={"denials": 3, "window": "PT1H"})
    payment = bank.draft()
    for code in "POLICY_DENY", "POLICY_DENY", "POLICY_DENY", "AGENT_PAUSED":
        with denied(code):
            bank.send(payment, amount=1)


@in_memory
def test_an_unknown_object_and_one_without_a_mandate_get_the_same_denial(bank):
    payment, stranger, reasons = bank.draft(), bank.tools.hire(), set()
    for by, reference in (stranger, payment.zone_a["reference"]), (bank.payer, "PAY-NONE"):
        with pytest.raises(Denied) as caught:
            bank.send(payment, by=by, reference=reference)
        reasons.add((caught.value.code, caught.value.reason))
    assert [code for code, _ in reasons] == ["APS_MANDATE_REQUIRED"]


@in_memory
def test_a_delegation_does_not_pay_for_another_principals_object(bank):
    bank.hire("other-principal")
    payment = bank.draft(under=bank.instruct(by="other-principal"))
    with denied("APS_MANDATE_REQUIRED"):
        bank.send(payment)


@in_memory
def test_a_sub_agent_needs_a_mandate_that_grants_the_action(bank):
    helper = bank.payer.hire(Agent(bank.tools, bank.rig.key(SUB_AGENT)))
    payment, mandates = (created := bank.create()).object, bank.rig.agent.mandates
    mandates.delegate(created.mandate, Grant(agent_id=SUB_AGENT, actions=[AMEND]))
    with denied("MANDATE_SCOPE"):
        bank.send(payment, by=helper)
    mandates.delegate(created.mandate, Grant(agent_id=SUB_AGENT, actions=[SEND]))
    bank.send(payment, by=helper)
    assert bank.state(payment) == "SENT"


@in_memory
def test_a_call_passes_over_a_mandate_for_a_mission_which_it_cannot_declare(bank):
    helper, payment = bank.payer.hire(Agent(bank.tools, bank.rig.key(SUB_AGENT))), bank.draft()
    terms = {"agent_id": SUB_AGENT, "actions": [SEND], "lifetime": timedelta(days=1)}
    bank.rig.principal.mandates.issue(payment, Grant(**terms, mission_ref="urn:mission:payroll"))
    with denied("MJWT_MISSION_REF_MISMATCH"):
        bank.send(payment, by=helper)
    bank.rig.principal.mandates.issue(payment, Grant(**terms))
    assert not bank.send(payment, by=helper).is_error


def test_a_call_cannot_perform_a_transition_of_a_type_that_requires_reasons():
    mandate = SimpleNamespace(
        cedar_actions=[SEND], permitted_states=None, permitted_phases=None, mission_ref=None
    )
    performing.check_scope(mandate, SimpleNamespace(accepts_thin_intents=True), SEND, "DRAFT", "ACTIVE")
    with denied("IDP_THIN_NOT_ACCEPTED"):
        performing.check_scope(mandate, SimpleNamespace(accepts_thin_intents=False), SEND, "DRAFT", "ACTIVE")


@in_memory
def test_a_call_under_a_revoked_mandate_is_denied_in_the_objects_stream(bank):
    payment, held = bank.held()
    bank.rig.principal.instructions.revoke(bank.instruction, "Enough")
    with pytest.raises(FailedPrecondition, match="mandate is revoked"):
        bank.approve(1, held.hem_id)
    with denied("MANDATE_REVOKED"):
        bank.send(payment, note="another call")
    assert history(bank, payment)[-1].deny_code == "MANDATE_REVOKED"


@in_memory
def test_the_delegations_budget_applies_too(own_tools):
    bank = WiredBank(own_tools, budget=150)
    bank.send(bank.draft(100))
    with denied("APS_SPEND"):
        bank.send(bank.draft(100))


@in_memory
def test_a_large_payment_runs_once_after_two_treasurers_have_approved_it(bank):
    payment, held = bank.held()
    shown = bank.shown(1, held.hem_id)
    assert (shown.so_id, shown.facts["new_state"]) == (payment.so_id, "SENT")
    assert [each["text"] for each in shown.facts["counters"]] == ["EUR 10,000.01"]
    assert bank.human(1).escalations.arguments(shown)["amount"] == LARGE
    bank.send(bank.draft())
    bank.approve(1, held.hem_id)
    assert bank.held(payment)[1].hem_id == held.hem_id
    with denied("HEM_PENDING_ACTIVE"):
        bank.send(payment, note="another call")
    bank.approve(2, held.hem_id)
    assert (bank.state(payment), bank.sent(payment)) == ("DRAFT", 0)
    assert bank.payer.gateway.wait(held.call_id, 0)
    bank.send(payment, resume=held.call_id)
    assert (bank.state(payment), bank.sent(payment)) == ("SENT", 1)


@in_memory
def test_an_approval_covers_neither_other_arguments_nor_a_changed_payment(bank):
    payment, held = bank.approved()
    _, other = bank.held(payment, note="to another account")
    bank.human(1).escalations.reject(other.hem_id, rationale="Not as agreed")
    bank.rig.principal.administer(payment.so_id, CORRECT, zone_a={"payee": "supplier-18"})
    with denied("HEM_CONTEXT_CHANGED"):
        bank.send(payment, resume=held.call_id)
    _, again = bank.held(payment)
    bank.rig.principal.administer(payment.so_id, CORRECT, zone_a={"payee": "supplier-19"})
    with pytest.raises(FailedPrecondition, match="reject the call"):
        bank.approve(1, again.hem_id)
    assert bank.sent(payment) == 0


@in_memory
@pytest.mark.parametrize("how", ["revoked", "stolen"])
def test_an_unused_approval_lapses_with_one_of_its_signers(bank, how):
    payment, held = bank.approved()
    bank.replace_keys("treasurer-1") if how == "stolen" else bank.rig.operator.revoke_party(
        "treasurer-2", "Left"
    )
    with denied("HEM_CONTEXT_CHANGED"):
        bank.send(payment, resume=held.call_id)
    assert bank.held(payment)[1].hem_id != held.hem_id


@in_memory
def test_one_escalation_covers_the_tools_policy_and_the_transitions(bank):
    bank.load(desk=DESK_HOLDS)
    payment, held = bank.approved()
    assert bank.held(payment)[1].hem_id == held.hem_id
    bank.approve("principal", held.hem_id)
    bank.send(payment)
    small, held = bank.held(bank.draft(501))
    bank.approve("principal", held.hem_id)
    bank.send(small)
    assert bank.state(payment) == bank.state(small) == "SENT"


@in_memory
def test_terminate_revokes_the_delegation_and_the_mandate(bank):
    payment, held = bank.held()
    bank.human(1).escalations.terminate(held.hem_id, "Fraud")
    assert any(isinstance(each, events.MandateRevoked) for each in history(bank, payment))
    with denied("APS_REVOKED"):
        bank.send(payment)


@in_memory
def test_revoking_the_delegation_withdraws_the_held_call_and_frees_its_object(bank):
    payment, held = bank.held()
    bank.rig.principal.passports.revoke(bank.payer.delegation_id, "Enough")
    assert (bank.shown(1, held.hem_id), bank.read(payment).hem_pending) == (None, False)


@in_memory
def test_calls_at_once_stay_within_the_daily_limit(bank):
    payments = [bank.draft(ALONE) for _ in range(7)]

    def attempt(payment):
        try:
            bank.send(payment)
        except Denied as error:
            return error.code

    with ThreadPoolExecutor(14) as pool:
        codes = list(pool.map(attempt, payments * 2))
    assert codes.count(None) == DAILY // ALONE
    assert (
        sorted((bank.state(each), bank.sent(each)) for each in payments)
        == [("DRAFT", 0)] * 2 + [("SENT", 1)] * 5
    )


@in_memory
def test_nothing_else_changes_the_object_while_its_call_runs(bank):
    session = bank.open()
    with bank.running(payment := bank.read(session)):
        with denied("TOOL_CALL_RUNNING"):
            bank.send(payment)
        with denied("TOOL_CALL_RUNNING"):
            session.transition(CANCEL)
        with denied("TOOL_CALL_RUNNING"):
            bank.rig.principal.administer(payment.so_id, CORRECT, zone_a={"amount": 1})
    assert (bank.state(payment), bank.sent(payment)) == ("SENT", 1)


@in_memory
def test_a_success_is_recorded_after_a_revocation_and_a_new_policy(bank):
    payment = bank.draft()
    with bank.running(payment):
        bank.rig.principal.instructions.revoke(bank.instruction, "Enough")
        bank.load(f'forbid (principal, action == Action::"{SEND}", resource);')
    assert bank.state(payment) == "SENT"


@in_memory
def test_a_mandate_that_is_revoked_after_the_decision_stops_the_call(bank, monkeypatch):
    payment, backend = bank.draft(), bank.rig.kernel.backend
    jti = bank.rig.log.state.controls.creations[payment.so_id].mandate_id
    await_receipts = type(backend).await_receipts

    async def revoke_first(self, size):
        await self.act(lambda ctx: revocation.cascade(ctx, jti, "Now", "principal"))
        await await_receipts(self, size)

    monkeypatch.setattr(type(backend), "await_receipts", revoke_first)
    with denied("MANDATE_REVOKED"):
        bank.send(payment)
    assert (bank.state(payment), bank.sent(payment), bank.rig.log.state.controls.running_on) == (
        "DRAFT",
        0,
        {},
    )


@in_memory
def test_after_an_error_the_object_is_unchanged_and_nothing_is_counted(bank):
    payments = [bank.draft(ALONE) for _ in range(DAILY // ALONE)]
    assert bank.send(payments[0], then="fail").is_error
    assert bank.state(payments[0]) == "DRAFT"
    assert not any(bank.send(each).is_error for each in payments)


@in_memory
@pytest.mark.parametrize(
    "tool",
    [
        sending({name: value for name, value in PERFORMS.items() if name != "on_error"}),
        sending(spend={"unit": CENTS, "fixed": 1, "on_error": "settle"}),
    ],
)
def test_an_error_goes_to_a_human_if_the_tool_may_have_had_its_effect(bank, tool):
    bank.load(tool=tool)
    assert bank.send(payment := bank.draft(), then="fail").is_error
    assert bank.question(payment).facts["reference"] == payment.zone_a["reference"]


@in_memory
def test_a_human_confirms_an_unknown_outcome(bank):
    payment, question = bank.uncertain()
    with pytest.raises(Denied, match=f"HEM_PENDING_ACTIVE: an earlier call .* {question.hem_id}"):
        bank.send(payment)
    with denied("TOOL_CALL_RUNNING"):
        bank.rig.principal.administer(payment.so_id, CORRECT, zone_a={"amount": 1})
    assert (bank.state(payment), open_sessions(bank, payment)) == ("DRAFT", {})
    bank.rig.principal.escalations.approve(question.hem_id)
    assert (bank.state(payment), bank.sent(payment)) == ("SENT", 1)


@in_memory
def test_an_unknown_outcome_stays_counted_until_a_human_rules_it_out(bank):
    payment, question = bank.uncertain(ALONE)
    for _ in range(DAILY // ALONE - 1):
        bank.send(bank.draft(ALONE))
    with denied("POLICY_DENY"):
        bank.send(bank.draft(1))
    bank.rig.principal.escalations.reject(question.hem_id, rationale="The bank has no such payment")
    bank.send(payment)
    assert bank.state(payment) == "SENT"


@in_memory
def test_no_timeout_settles_an_unknown_outcome(bank, skip_ahead):
    payment, question = bank.uncertain()
    skip_ahead(days=2)
    bank.rig.principal.escalations.reject(question.hem_id, rationale="The bank has no such payment")
    assert any(isinstance(each, events.HemChainExhausted) for each in history(bank, payment))
    assert not bank.send(payment).is_error


@in_memory
def test_a_late_answer_does_not_replace_the_humans_decision(bank):
    payment = bank.draft()
    with bank.running(payment) as call:
        bank.rig.wait(bank.rig.kernel.backend.act(call_outcomes.abandon_all))
    with pytest.raises(OutcomeUnknown):
        call.result()
    assert (bank.state(payment), bank.question(payment).so_id) == ("DRAFT", payment.so_id)


@in_memory
def test_the_delegation_can_be_for_the_payment_itself(bank):
    bank.load('permit (principal, action == Action::"soos:tool:send", resource);')
    payment = bank.draft(LARGE)
    bank.tools.hire(bank.payer, payment, budget=LARGE)
    bank.approved(payment)
    bank.send(payment)
    assert bank.state(payment) == "SENT"


@in_memory
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"tool": sending(PERFORMS | {"action": "payment:sned"})}, "payment:sned|does not fit"),
        ({"tool": sending(PERFORMS | {"field": "payee"})}, "payee is not one of its unique fields"),
        ({"tool": sending(PERFORMS | {"argument": "amount"})}, "amount must be of type string"),
        ({"tool": sending(PERFORMS | {"argument": "other"})}, "needs other = .string. under inputs"),
        ({"tool": sending(PERFORMS | {"action": "soos:object:create"})}, "a type's own transitions"),
        (
            {"tools": OTHER_TOOLS | {"send": sending(), "fix": sending(PERFORMS | {"action": CORRECT})}},
            "a human takes",
        ),
        (
            {
                "tools": OTHER_TOOLS
                | {
                    "send": sending(),
                    "wire": sending(inputs={"reference": "string", "amount": "string"}, spend=None),
                }
            },
            "must have the same type",
        ),
        (
            {"counters": {"sent_today": {"actions": ["soos:tool:send"], "window": "PT1H"}}},
            "in place of the tool",
        ),
        ({"desk": DESK_HOLDS.replace("call.spend", "counters.sent_today")}, "must be on that action"),
        ({"tools": CATALOGUE | {"send": sending()}}, "cannot also list it as"),
    ],
)
def test_a_bundle_whose_tool_cannot_perform_its_transition_is_refused(bank, changes, words):
    with pytest.raises(Malformed, match=words):
        bank.load(**changes)


def test_each_export_verifies_and_a_restart_keeps_what_is_open(bank, tmp_path):
    rig = bank.rig
    large, held = bank.approved()
    unknown, question = bank.uncertain()
    rig.restart()
    bank.send(large, resume=held.call_id)
    rig.principal.escalations.approve(question.hem_id)
    with denied("POLICY_DENY"):
        bank.send(refused := bank.draft(), amount=1)
    sessions = [
        {"session_id": each.session_id} for each in map(rig.log.state.sessions.get, rig.log.state.sessions)
    ]
    objects = [{"so_id": each.so_id} for each in (large, unknown, refused, bank.payer.target)]
    for number, part in enumerate([{}, {"since": rig.now() - timedelta(hours=1)}, *objects, *sessions]):
        rig.auditor.export_audit(tmp_path / str(number), **part)
        verify_audit(tmp_path / str(number), rig.trust, allow_simulated=True)
    assert len(sessions) >= 4
