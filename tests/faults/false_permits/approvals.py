"""In these cases, a kernel skips an escalation rule."""

from appliance.kernel.escalation import resolutions
from appliance.kernel.objects import transitions
from attestation.rules import approvals
from attestation.rules.aps import call_checks
from tests.faults.false_permits.cases import case
from tests.faults.false_permits.policy import AMEND, amendable, ignore_cedar
from tests.support.escalations import ASK
from tests.support.outcomes import held
from tests.support.rig import ALLOW, CHECK


def apply_in_place_of_the_denial(skip):
    def apply(ctx, escalation, *_, **__):
        attempt = resolutions._attempt(ctx, escalation)
        decision, hem_id = attempt.evaluation.run(), escalation.request.hem_id
        return transitions.record_transition(attempt.evaluation, decision, attempt.intent.idp_id, hem_id)

    skip(resolutions, "_deny_held", apply)


@case("HEM_PENDING_ACTIVE")
def frozen(own_rig, skip):
    _, mandate, session = own_rig.engage()
    held(own_rig.agent.open_session(mandate), CHECK, **ASK)
    skip()
    session.transition(CHECK)


@case("HEM_RATE_LIMITED")
def asks_too_often(own_rig, skip):
    session = own_rig.engage()[2]
    for _ in range(approvals.MAX_OWN_ESCALATIONS):
        own_rig.principal.escalations.redirect(held(session, CHECK, **ASK), "CANCELLED")
    skip()
    (held if skip.active else type(session).transition)(session, CHECK, **ASK)


@case("HEM_CONTEXT_CHANGED")
def changed_since_the_request(own_rig, skip):
    target = amendable(own_rig)
    hem_id = held(own_rig.engage(target)[2], CHECK, **ASK)
    own_rig.principal.administer(target.so_id, AMEND, zone_a={"supplier_id": "another"})
    skip()
    own_rig.principal.escalations.approve(hem_id)


@case("HEM_REDIRECTED", "no human approved")
def redirected(own_rig, skip):
    hem_id = held(session := own_rig.engage()[2], CHECK, **ASK)
    apply_in_place_of_the_denial(skip)
    own_rig.principal.escalations.redirect(hem_id, "CANCELLED")
    session.wait(hem_id)


@case("HEM_TERMINATED", "context.so that differs")
def terminated(own_rig, skip):
    hem_id = held(session := own_rig.engage()[2], CHECK, **ASK)
    apply_in_place_of_the_denial(skip)
    own_rig.principal.escalations.terminate(hem_id, "Stop")
    session.wait(hem_id)


@case("HEM_TIMED_OUT", "no human approved")
def unanswered(own_rig, skip_ahead, skip):
    target = own_rig.booking(own_rig.variant(escalation={"on_exhaustion": "TERMINATE"}))
    hem_id = held(session := own_rig.engage(target)[2], CHECK, **ASK)
    skip_ahead(days=2)
    apply_in_place_of_the_denial(skip)
    own_rig.run_timers()
    session.wait(hem_id)


@case("HEM_REJECTED")
def rejected(own_tools, skip):
    call = (agent := own_tools.hire()).held()
    own_tools.rig.principal.escalations.reject(call.hem_id)
    skip(call_checks, "check_approved", lambda register, *_: register.calls[call.call_id])
    agent.call("pay", resume=call.call_id, amount=600)


@case("HEM_HUMAN_DECISION_CONSTITUTIONAL_VIOLATION", "CONSTITUTIONAL_VIOLATION")
def approved_against_tier_0(own_rig, skip):
    hem_id = held(own_rig.engage()[2], CHECK, **ASK)
    own_rig.load(ALLOW, labels={CHECK: ["HUMAN_TRAFFICKING"]})
    ignore_cedar(skip)
    own_rig.principal.escalations.approve(hem_id)
