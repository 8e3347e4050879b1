"""Tests the actions that need a data subject's consent, on each path that leads to one."""

from contextlib import nullcontext

import pytest

from appliance.client import issue_mandate, mandate_id
from appliance.dev.layout import AGENT, SUB_AGENT
from appliance.examples import BOOKING_POLICY
from appliance.kernel.aps import call_outcomes
from appliance.kernel.escalation import prospects
from attestation.encoding import canonical, jose
from attestation.errors import Denied, GecError, Malformed
from attestation.rules.policies.cedar_schema import READ_ZONE_B
from tests.support.bank import LARGE, SEND
from tests.support.consent import DAY, GATE, LOOK, USED, consent, gate, issue, session_with, withdraw
from tests.support.escalations import ASK
from tests.support.faults import patched
from tests.support.outcomes import denied, held
from tests.support.rig import ACTIONS, CANCEL, CHECK, SUSPEND, grant
from tests.support.tools import CATALOGUE, Agent

pytestmark = pytest.mark.in_memory


@pytest.fixture
def rig(own_rig):
    gate(own_rig)
    return own_rig


def test_a_permit_that_rests_on_consent_follows_an_entry_that_names_it(rig):
    session_with(rig, given := consent(), target := rig.booking()).transition(CHECK)
    stream, kinds = rig.stream(target), rig.kinds(target)
    used, moved = stream[kinds.index(USED) :][:2]
    assert moved["event_type"] == "STATE_TRANSITIONED"
    assert {
        name: used[name] for name in ("consent_reference", "purpose_code_required", "consent_source")
    } == {
        "consent_reference": given.consent_reference,
        "purpose_code_required": "BOOKING",
        "consent_source": "MJWT",
    }
    assert used["cedar_policy_ids"] == moved["decision"]["determining_policies"] != []
    # The pseudonym is only inside the signed tokens.
    assert given.data_subject_id not in str(stream)


@pytest.mark.parametrize(
    "terms",
    [
        {"consent_scope": None},
        {"consent_scope": consent(purpose_codes=("MARKETING",))},
        {"consent_scope": consent(data_categories=("health",))},
        {"purpose_code": ["MARKETING"]},
    ],
    ids=["none", "purpose", "category", "mandate's purpose"],
)
def test_without_enough_consent_only_the_gated_action_is_denied_and_no_human_is_asked(rig, terms):
    session = session_with(rig, consent(), target := rig.booking(), **terms)
    for options in {}, ASK:
        with denied("MJWT_CONSENT_ABSENT"):
            session.transition(CHECK, **options)
    assert not {USED, "HEM_ESCALATED"} & set(rig.kinds(target))
    gate(rig, CANCEL)
    assert session.transition(CHECK)


def test_a_principal_can_sign_the_consent_into_a_mandate_itself(rig):
    agent = {"agent_id": AGENT, "agent_key": rig.key(AGENT).public_key(), "actions": ACTIONS, "lifetime": DAY}
    mandate = issue_mandate(rig.key("principal"), rig.booking(), **agent, consent_scope=consent())
    rig.principal.bind_mandate(mandate)
    assert rig.agent.open_session(mandate).transition(CHECK)


def test_a_token_from_another_library_may_have_one_purpose_as_a_string(rig):
    claims = {"consent_scope": canonical.to_object(consent()), "sub_agent_scope": "RESTRICT"}
    assert rig.engage(**claims, purpose_code="BOOKING")[2].transition(CHECK)
    for change in {"sub_agent_scope": None}, {"sub_agent_scope": "INHERIT"}, {"purpose_code": "ANALYTICS"}:
        with pytest.raises(Malformed, match=next(iter(change))):
            rig.engage(**claims | change)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"data_subject_id": "someone@example.com"}, "does not identify a person"),
        ({"data_subject_id": "Given Family"}, "does not identify a person"),
        ({"consent_reference": "https://consent.example/?of=someone%40example.com"}, "does not identify"),
        ({"jurisdiction": "Japan"}, "country code"),
        ({"purpose_codes": ()}, "purpose_codes"),
        ({"purpose_codes": "BOOKING"}, "purpose_codes"),
        ({"expiry": "2001-01-01T00:00:00Z"}, "must expire after"),
        ({"expiry": "2999-01-01T00:00:00"}, "timezone"),
        ({"consent_timestamp": "2998-01-01T00:00:00Z", "expiry": "2999-01-01T00:00:00Z"}, "in the future"),
    ],
)
def test_a_faulty_consent_is_refused_before_anything_is_recorded(rig, change, words):
    target = rig.booking()
    with rig.unchanged(), pytest.raises(GecError, match=words):
        issue(rig, consent(**change), target)


def test_what_uses_no_consent_has_no_trace_of_it(own_rig):
    session_with(own_rig, None, target := own_rig.booking()).transition(CHECK)
    tokens = [each["mandate_jwt"] for each in own_rig.stream(target) if "mandate_jwt" in each]
    written = [own_rig.stream(target), *(jose.parse(each, "it").claims for each in tokens)]
    assert tokens
    assert "consent" not in str(written)
    assert "consent" not in canonical.to_object(own_rig.log.state.require_policy().profile)


@pytest.mark.parametrize("ending", ["withdrawal", "expiry", None])
def test_an_approval_does_not_stand_in_for_a_consent_that_has_ended(rig, skip_ahead, ending):
    given, target = consent(expiry=rig.now() + DAY / 1440), rig.booking()
    hem_id = held(session_with(rig, given, target), CHECK, **ASK)
    assert USED not in rig.kinds(target)
    if ending:
        withdraw(rig, given) if ending == "withdrawal" else skip_ahead(minutes=2)
    code = {"withdrawal": "CONSENT_WITHDRAWN", "expiry": "MJWT_CONSENT_EXPIRED"}.get(ending)
    assert obstacle(rig, hem_id) == code
    with denied(code) if code else nullcontext():
        rig.principal.escalations.approve(hem_id)
    assert [each["deny_code"] for each in rig.stream(target) if "deny_code" in each] == [code] * bool(code)
    assert (USED in rig.kinds(target)) == ("STATE_TRANSITIONED" in rig.kinds(target)) == (not ending)


def obstacle(rig, hem_id):
    backend = rig.kernel.backend

    def look(each):
        return prospects.obstacle_to(backend.context_for(each, rig.kernel_id), each.state.escalations[hem_id])

    found = rig.wait(backend.run(look))
    return found and found.code


def test_a_redirect_does_not_open_a_gated_action(rig):
    session = session_with(rig, None)
    hem_id = held(session, CANCEL, **ASK)
    rig.principal.escalations.redirect(hem_id, "FEASIBILITY_CHECK")
    with denied("MJWT_CONSENT_ABSENT"):
        session.transition(CHECK)


def test_a_human_cannot_take_a_gated_action_unless_the_bundle_exempts_humans(rig):
    gate(rig, READ_ZONE_B)
    attachments = rig.principal.attachments((target := rig.booking()).so_id)
    name = attachments.attach("consent_record", b"yes").attachment_id
    with denied("MJWT_CONSENT_ABSENT"):
        attachments.read(name)
    gate(rig, READ_ZONE_B, GATE | {"exempt_humans": True})
    assert attachments.read(name) == b"yes"
    with denied("MJWT_CONSENT_ABSENT"):
        session_with(rig, None, target, zone_b_read=True).attachments.read(name)
    assert session_with(rig, consent(), target, zone_b_read=True).attachments.read(name) == b"yes"
    assert rig.kinds(target).count(USED) == 1
    gate(rig, SUSPEND)
    with denied("MJWT_CONSENT_ABSENT"):
        rig.principal.administer(target.so_id, SUSPEND)


def test_a_policy_can_decide_from_the_consent_and_sees_nothing_in_a_withdrawn_one(rig):
    rule = f"""forbid (principal, action == Action::"{CHECK}", resource) unless {{
      context.consent_purpose_codes.contains("BOOKING") && context.consent_jurisdiction == "JP" &&
      context has data_subject_consent && context.consent_expiry > context.time.now }};"""
    with pytest.raises(GecError, match=r"consent"):
        rig.load(BOOKING_POLICY + rule)
    rig.load(BOOKING_POLICY + rule, consent={CHECK: {"required": False}})
    session_with(rig, given := consent(), target := rig.booking()).transition(CHECK)
    assert USED in rig.kinds(target)
    sessions = [session_with(rig, each) for each in (None, consent(jurisdiction="DE"), given)]
    withdraw(rig, given)
    for session in sessions:
        with denied("POLICY_DENY"):
            session.transition(CHECK)


@pytest.mark.parametrize(
    ("listed", "words"),
    [
        ({"atp:booking:chek": {}}, "not a transition"),
        ({"soos:object:read": {}}, "not a transition"),
        ({"soos:tool": {}}, "not a transition"),
        ({"look": {}}, "as soos:tool:look"),
        ({"soos:tool:pay": {}}, "the same upstream tool"),
        ({CHECK: {"required": False, "purpose": "BOOKING"}}, "no effect"),
    ],
)
def test_a_bundle_that_would_leave_an_action_open_is_refused(rig, listed, words):
    with pytest.raises(GecError, match=words):
        rig.load(consent=listed, tools=CATALOGUE)


@pytest.fixture
def caller(own_tools):
    """An agent that has both a party and a passport, and whose `look` and `pay` need consent."""
    paying = dict.fromkeys(("soos:tool:pay", "soos:tool:hasty", "soos:tool:charge"), GATE)
    own_tools.load(consent={LOOK: GATE, **paying})
    return own_tools.hire(Agent(own_tools, own_tools.rig.key(AGENT)))


def test_a_tool_needs_a_mandate_of_its_caller_with_consent_for_the_delegations_object(caller, own_rig, shop):
    issue(own_rig, consent())
    issue(own_rig, consent(), caller.target, agent_id=SUB_AGENT)
    issue(own_rig, consent(), caller.target, permitted_states=["CONFIRMED"])
    with shop.reached(0), denied("MJWT_CONSENT_ABSENT"):
        caller.call()
    mandate = issue(own_rig, consent(), caller.target, actions=[])
    issue(own_rig, consent(purpose_codes=("MARKETING",)), caller.target)
    with shop.reached(1):
        caller.call()
    [used] = (each for each in own_rig.stream(caller.target) if each["event_type"] == USED)
    assert used["consent_mandate_id"] == mandate_id(mandate)
    with shop.reached(0):
        with denied("MJWT_CONSENT_ABSENT"):
            caller.hire().call()
        own_rig.principal.revoke_mandate(mandate_id(mandate), "Enough")
        with denied("MJWT_CONSENT_ABSENT"):
            caller.call()


def test_a_tool_takes_no_consent_from_a_mandate_with_a_paused_agent_in_its_chain(caller, own_rig):
    parent = issue(own_rig, consent(sub_agent_scope="INHERIT"), caller.target, agent_id=SUB_AGENT)
    own_rig.sub_agent.mandates.delegate(parent, grant(agent_id=AGENT))
    assert not caller.call().is_error
    own_rig.operator.pauses.pause(SUB_AGENT, "Under review")
    with denied("MJWT_CONSENT_ABSENT"):
        caller.call()


def test_a_tool_takes_no_consent_from_a_mandate_for_a_key_that_is_not_its_callers(caller, own_rig):
    def bind(holder):
        terms = {"agent_id": AGENT, "actions": [], "lifetime": DAY, "consent_scope": consent()}
        key = own_rig.key(holder).public_key()
        own_rig.principal.bind_mandate(
            issue_mandate(own_rig.key("principal"), caller.target, agent_key=key, **terms)
        )

    bind(SUB_AGENT)
    with denied("MJWT_CONSENT_ABSENT"):
        caller.call()
    bind(AGENT)
    assert not caller.call().is_error


def test_an_approved_call_does_not_run_after_a_withdrawal(caller, own_rig, shop):
    issue(own_rig, given := consent(), caller.target)
    hem_id = caller.held().hem_id
    assert obstacle(own_rig, hem_id) is None
    withdraw(own_rig, given)
    assert obstacle(own_rig, hem_id) == "CONSENT_WITHDRAWN"
    own_rig.principal.escalations.approve(hem_id)
    with shop.reached(0), denied("CONSENT_WITHDRAWN"):
        caller.call("pay", amount=600)


def withdrawing_before_execution(rig, given):
    """Has the check just before a tool runs see the consent as withdrawn."""
    check = call_outcomes.check_executable

    def late(ctx, call_id):
        with patched(ctx.state.controls.consents, "withdrawn_at", {given.consent_reference: rig.now()}):
            check(ctx, call_id)

    return patched(call_outcomes, "check_executable", late)


def test_a_withdrawal_between_the_permit_and_the_execution_stops_the_tool(caller, own_rig, shop):
    issue(own_rig, given := consent(), caller.target)
    with shop.reached(0), withdrawing_before_execution(own_rig, given), denied("CONSENT_WITHDRAWN"):
        caller.call()


def test_a_tool_that_performs_a_gated_transition_needs_the_consent_of_that_object(wired_bank):
    bank, rig = wired_bank, wired_bank.rig
    with pytest.raises(GecError, match="list that action"):
        bank.load(consent={"soos:tool:send": GATE})
    bank.load(consent={SEND: GATE})
    small, large, late = bank.draft(), bank.draft(LARGE), bank.draft()
    issue(rig, consent(), bank.payer.target)
    with denied("MJWT_CONSENT_ABSENT"):
        bank.send(small)
    given = consent()
    for payment in small, large, late:
        issue(rig, given, payment, actions=[SEND])
    bank.send(small)
    with withdrawing_before_execution(rig, given), denied("CONSENT_WITHDRAWN"):
        bank.send(late)
    bank.approved(large)
    withdraw(rig, given)
    with pytest.raises(Denied, match="CONSENT"):
        bank.send(large)
    assert [bank.sent(each) for each in (small, large, late)] == [1, 0, 0]
    assert [USED in rig.kinds(each) for each in (small, large)] == [True, False]
