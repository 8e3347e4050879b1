"""Tests the CAP tiers, clearances, and the contents of a decision's entry."""

import json
import uuid
from datetime import UTC, datetime, timedelta

import pytest
from msgspec import convert

from appliance import examples
from appliance.client import query_acd
from attestation.encoding import canonical, times
from attestation.errors import AcdRejected, Denied, Forbidden, Malformed
from attestation.records.governance.bundle import Bundle
from attestation.records.governance.decision import CedarDecision
from attestation.rules.declarations import parse_declaration
from attestation.rules.policies import cedar, cedar_calls
from attestation.rules.policies.cedar import Query
from attestation.rules.policies.policy import Policy
from attestation.verify import Requirements
from tests.support.commands import gec_json
from tests.support.outcomes import denied, held
from tests.support.prohibitions import LAW, prohibition
from tests.support.rig import ALLOW, CANCEL, CHECK, CONFIRM, EXPIRE, REQUEST, RESUME, SUSPEND, reasoning, walk

pytestmark = pytest.mark.in_memory

TODAY = datetime.now(UTC).date()


def clearance(name, **changes):
    return {
        "pcr_id": str(uuid.uuid4()),
        "prohibition_class": name,
        "deployment_context": "LAW_ENFORCEMENT",
        "pcr_authority_type": "COURT_ORDER",
        "pcr_authority_ref": "Order 1",
        "purpose_scope": "An investigation",
        "so_type_scope": "ALL",
        "effective_date": TODAY,
        "expiry_date": TODAY + timedelta(days=2),
    } | changes


def test_the_tiers_come_in_order_and_before_the_mandates_scope_and_the_types_policy(own_rig):
    forbidding = ALLOW + ALLOW.replace("permit", "forbid")
    both = prohibition("2") + prohibition("1")
    layers = [
        (["HUMAN_TRAFFICKING", "CSAM"], both, "CONSTITUTIONAL_VIOLATION", "CSAM", "0A"),
        (["HUMAN_TRAFFICKING"], both, "CONSTITUTIONAL_VIOLATION", "HUMAN_TRAFFICKING", "0B"),
        ([], both, "TIER_1_DENY", "FRAUD", "1"),
        ([], prohibition("2"), "TIER_2_DENY", "HOUSE_RULE", "2"),
    ]
    for labels, prohibitions, code, name, tier in layers:
        own_rig.load(ALLOW)
        target, _, session = own_rig.engage(cedar_actions=[REQUEST])
        own_rig.load(forbidding, labels={CHECK: labels}, prohibitions=prohibitions)
        with denied(code) as refusal:
            session.transition(CHECK, reasoning(), hem_urgency="REQUIRED")
        # The denial gives the prohibition class, but nothing that would help to evade it.
        told = {field for field, value in vars(refusal.value).items() if value}
        assert (told, refusal.value.prohibition_class) == ({"code", "reason", "prohibition_class"}, name)
        assert CHECK not in refusal.value.reason
        own_rig.load(ALLOW)
        stream = own_rig.stream(target)
        assert [each["tier"] for each in stream if each["event_type"] == "CAP_VIOLATION_DETECTED"] == [tier]
        if tier == "0A":
            own_rig.operator.pauses.resume("agent", "Investigated")
    own_rig.load(forbidding)
    with denied("MANDATE_SCOPE"):
        session.transition(CHECK)
    with denied("POLICY_DENY"):
        session.transition(REQUEST)


def test_prohibitions_bind_humans_and_zone_b_too(own_rig):
    target, _, session = own_rig.engage(zone_b_write=True)
    health = 'context.attachment.attachment_type == "health_declaration"'
    own_rig.load(prohibitions=prohibition("1", "soos:zone_b:attach", health) + prohibition("2", CANCEL))
    for zone_b in session.attachments, own_rig.principal.attachments(target.so_id):
        with denied("TIER_1_DENY"):
            zone_b.attach("health_declaration", b"fit")
        assert zone_b.attach("consent_record", b"yes")
    session.transition(SUSPEND)
    with denied("TIER_2_DENY"):
        own_rig.principal.administer(target.so_id, CANCEL)
    assert own_rig.stream(target)[-2]["violation_type"] == "HUMAN_DIRECTED"
    assert own_rig.principal.administer(target.so_id, RESUME)


def test_a_clearance_lifts_its_class_for_its_types_and_days_and_no_other_tier(own_rig, skip_ahead):
    rig = own_rig
    other_type = rig.variant()
    cleared = [clearance("HUMAN_TRAFFICKING", so_type_scope=[examples.BOOKING_TYPE_ID]), clearance("FRAUD")]
    labels = {CHECK: ["HUMAN_TRAFFICKING"], CANCEL: ["HUMAN_TRAFFICKING"], SUSPEND: ["TERRORIST_FINANCING"]}
    later = prohibition("2", REQUEST, id="later", effective_date=TODAY + timedelta(days=2))
    rig.load(
        labels=labels, clearances=cleared, prohibitions=prohibition("1") + prohibition("2", CANCEL) + later
    )
    (target, _, session), fresh, moved = rig.engage(), rig.engage()[2], rig.engage()[2]
    with denied("TIER_2_DENY"):
        session.transition(CANCEL)
    with denied("CONSTITUTIONAL_VIOLATION"):
        session.transition(SUSPEND)
    with denied("CONSTITUTIONAL_VIOLATION"):
        rig.engage(rig.booking(other_type))[2].transition(CHECK)
    assert session.transition(CHECK)
    assert [entry.get("pcr_id") for entry in rig.stream(target)[-5:-3]] == [
        each["pcr_id"] for each in cleared
    ]
    assert session.transition(REQUEST)
    assert moved.transition(CHECK)
    skip_ahead(days=2)
    with denied("CONSTITUTIONAL_VIOLATION"):
        fresh.transition(CHECK)
    with denied("TIER_2_DENY"):
        moved.transition(REQUEST)


def test_a_doubtful_prohibition_goes_to_a_human(own_rig):
    doubt = {"ambiguity_flag": "DISPUTED", "ambiguity_context": "The courts disagree."}
    own_rig.load(prohibitions=prohibition("1", **doubt))
    hem_id = held(own_rig.engage()[2], CHECK)
    assert own_rig.principal.escalations.waiting()[0].causes == {
        "LEGAL_AMBIGUITY:tier-1": "The courts disagree."
    }
    assert own_rig.principal.escalations.approve(hem_id)
    own_rig.load(prohibitions=prohibition("1", **doubt) + prohibition("2"))
    with denied("TIER_2_DENY"):
        own_rig.engage()[2].transition(CHECK)


def test_a_prohibition_or_a_constraint_that_fails_to_evaluate_denies(own_rig):
    overflow = "context.so.mandate_count + 9223372036854775807 < 0"
    own_rig.load(prohibitions=prohibition("2", SUSPEND, overflow))
    _, _, session = own_rig.engage()
    constraint = f'forbid (principal, action == Action::"{CANCEL}", resource) when {{ {overflow} }};'
    own_rig.principal.escalations.approve(
        held(session, CHECK, hem_urgency="REQUIRED"), constraints=constraint
    )
    for action in SUSPEND, CANCEL:
        with denied("POLICY_ERROR"):
            session.transition(action, hem_urgency="REQUIRED")
    assert session.transition(REQUEST)


@pytest.mark.parametrize(
    ("bundle", "words"),
    [
        ({"prohibitions": prohibition("2").replace("forbid", "permit")}, "can only forbid"),
        ({"prohibitions": prohibition("0")}, "tier"),
        ({"prohibitions": prohibition("1", prohibition_class="MANIPULATION")}, "classes of Tier 1"),
        ({"prohibitions": prohibition("1", jurisdiction=None)}, "needs @jurisdiction"),
        ({"prohibitions": prohibition("2", rationale_text=None)}, "needs @rationale_text"),
        ({"prohibitions": prohibition("2", ambiguity_flag="DISPUTED")}, "needs @ambiguity_context"),
        ({"prohibitions": prohibition("2", when='context.so.current_state like "inq*"')}, "never be true"),
        ({"prohibitions": prohibition("2", efective_date="2020-01-01")}, "efective_date"),
        ({"prohibitions": prohibition("2") * 2}, "two prohibitions"),
        ({"prohibitions": prohibition("2", "atp:booking:cancle")}, "cancle"),
        ({"prohibitions": prohibition("2", "soos:object:read")}, "only a type's own policy"),
        ({"prohibitions": prohibition("2", when="context.zone_a.amount > 5")}, "`tier-2`.*amount"),
        ({"prohibitions": prohibition("2", when="context.zone_a_update has supplier")}, "has supplier`"),
        ({"prohibitions": prohibition("2", when="context has zone_a.supplier")}, "zone_a has supplier`"),
        ({"prohibitions": prohibition("2", when='"INQUIRE" != context.so.current_state')}, "INQUIRE"),
        (
            {"prohibitions": prohibition("2", when='["ACTIVE", "DONE"].contains(context.so.current_phase)')},
            "DONE",
        ),
        ({"prohibitions": prohibition("2", when='context.so.so_type_id == "atp/boking/1.0"')}, "boking"),
        (
            {"prohibitions": prohibition("2", when='["INQUIRE"].containsAny([context.so.current_state])')},
            "INQUIRE",
        ),
        ({"clearances": [clearance("CSAM")]}, "only Tier 0-B and Tier 1"),
        ({"clearances": [clearance("WMD_ASSISTANCE")]}, "only for GOVERNMENT_DEFENSE or"),
        ({"policy": f'@hem_requierd @prd_id("x") {ALLOW}'}, "did you mean @hem_required"),
        ({"policy": f"@hem_required {ALLOW}"}, "together"),
        ({"policy": f'@hem_required("false") @prd_id("x") {ALLOW}'}, "no value"),
        ({"policy": f'@hem_required @prd_id("x") {ALLOW}'}, "rationale 'x'"),
        ({"policy": ALLOW + prohibition("2")}, "only among the bundle's prohibitions"),
    ],
)
def test_a_faulty_prohibition_clearance_or_annotation_is_not_loaded(rig, bundle, words):
    with rig.unchanged(), pytest.raises(Malformed, match=words):
        rig.load(**bundle)


@pytest.mark.parametrize(
    "content", [{"prohibitions": prohibition("1")}, {"clearances": [clearance("FRAUD")]}]
)
def test_tier_1_and_clearances_need_an_operator_and_an_auditor(own_rig, content):
    for names in [], ["operator"], ["auditor", "auditor"], ["operator", "principal"]:
        with own_rig.unchanged(), pytest.raises(Forbidden, match="auditor"):
            own_rig.load(**content, countersigners=[own_rig.key(name) for name in names])
    assert own_rig.load(prohibitions=prohibition("2"), countersigners=[])
    assert own_rig.load(**content)


def test_a_type_that_a_loaded_prohibition_does_not_fit_is_not_registered(own_rig):
    own_rig.load(ALLOW, prohibitions=prohibition("2", when='context.zone_a.supplier_id == "x"'))
    with pytest.raises(Malformed, match="supplier_id"):
        own_rig.variant(zone_a_schema={}, state_machine=machine_with(CHECK))
    assert own_rig.variant(zone_a_schema={}, state_machine=machine_with("other:action"))


def test_a_policy_may_test_for_a_field_that_only_another_type_has(own_rig):
    amount = {"amount": {"type": "integer", "required": True, "personal_data": False}}
    declaration = json.loads(examples.BOOKING_TYPE) | {"so_type_id": "test/priced/1", "zone_a_schema": amount}
    coming = json.dumps(declaration | {"state_machine": machine_with(CHECK)})
    costly = prohibition("2", when="context.zone_a has amount && context.zone_a.amount > 5")
    with pytest.raises(Malformed, match="has amount"):
        own_rig.load(ALLOW, prohibitions=costly)
    own_rig.load(ALLOW, prohibitions=costly, types=[coming])
    priced = own_rig.operator.register_type(coming)
    assert own_rig.engage()[2].transition(CHECK)
    with denied("TIER_2_DENY"):
        own_rig.engage(own_rig.principal.create_object(priced, {"amount": 6}))[2].transition(CHECK)


def machine_with(action):
    edge = {"from": "A", "to": "B", "cedar_action": action, "requires_hem": False}
    return {"states": ["A", "B"], "initial_state": "A", "transitions": [edge]}


@pytest.mark.real_parts
def test_the_disclosures_count_the_tiers_and_hide_what_is_not_public(own_rig):
    public = prohibition("2", id="public", publicly_disclosed="true")
    cleared = clearance("FRAUD")
    own_rig.load(prohibitions=prohibition("1") + prohibition("2") + public, clearances=[cleared])
    record = query_acd(own_rig.https, own_rig.trust, jurisdiction="JP", allow_simulated=True).record
    assert canonical.to_object(record.prohibition_tier_summary) == {
        "tier_0a": 5,
        "tier_0b": 4,
        "tier_1": 1,
        "tier_2": 2,
    }
    response = own_rig.http.get(record.ptd_endpoint)
    disclosed = response.json()
    assert [each["record_id"] for each in disclosed["active_prohibitions"][9:]] == ["tier-1", "public"]
    assert (disclosed["undisclosed_tier_2_count"], disclosed["active_clearances"][0]["pcr_id"]) == (
        1,
        cleared["pcr_id"],
    )
    assert CHECK not in response.text


@pytest.mark.real_parts
def test_each_decision_names_its_policies_and_can_be_evaluated_again_from_the_export(own_rig, tmp_path):
    rig = own_rig
    rig.load(
        labels={EXPIRE: ["HUMAN_TRAFFICKING"]},
        prohibitions=prohibition("1", CANCEL, cap_rrs_control_id="C-1"),
    )
    target, _, session = rig.engage(zone_b_write=True)
    walk(session, "AWAITING_CONFIRMATION")
    session.attachments.attach("consent_record", b"yes")
    for action in EXPIRE, CANCEL, CONFIRM:
        with pytest.raises(Denied):
            session.transition(action)
    session.transition(SUSPEND)
    rig.principal.administer(target.so_id, RESUME)
    rig.audit(tmp_path / "audit")

    policies, seen, declaration = {}, [], parse_declaration(examples.BOOKING_TYPE)
    for line in (tmp_path / "audit/events.jsonl").read_bytes().splitlines():
        entry = canonical.parse(line, "the entry")
        if "bundle" in entry:
            policy = Policy(convert(entry["bundle"], Bundle).profile)
            policies[policy.hash] = policy
        if entry.get("decision"):
            recorded = convert(entry["decision"], CedarDecision)
            policy = policies[recorded.cap_profile_hash]
            query = Query(recorded.principal, recorded.action, entry["so_id"], recorded.context)
            found = policy.ask_prohibitions(declaration, query, times.parse(entry["occurred_at"]))
            found = found if found.denial else policy.ask_type(declaration, query)
            assert (found.decision, found.denial) == (recorded, entry.get("deny_code"))
            seen.append(
                (*recorded.determining_policies, *(each.authority_source_uri for each in recorded.citations))
            )
    moved = [("move-bookings",)] * 2
    denials = [("HUMAN_TRAFFICKING",), ("tier-1", LAW), ("confirm-only-with-confidence",)]
    assert seen == [*moved, ("attach-documents",), *denials, *moved]


def test_cedar_is_parsed_once_and_not_at_each_call(rig, monkeypatch):
    first, second = rig.engage()[2], rig.engage()[2]
    first.transition(CHECK)
    evaluated = []
    real = cedar.cedarpy.is_authorized
    monkeypatch.setattr(
        cedar.cedarpy, "is_authorized", lambda *given: evaluated.append(given[1]) or real(*given)
    )
    for session, action in (first, REQUEST), (second, CHECK):
        monkeypatch.setattr(cedar_calls, "_answers", {})
        session.transition(action)
    assert [type(each) for each in evaluated] == [cedar.cedarpy.PolicySet] * 2
    assert evaluated[0] is evaluated[1]


@pytest.mark.real_parts
def test_a_record_says_how_many_actions_each_class_covers_and_a_provider_can_demand_it(own_rig):
    rig, uri = own_rig, own_rig.engage()[2].acd_base_uri

    def ask(**needs):
        return query_acd(
            uri, rig.trust, jurisdiction="JP", allow_simulated=True, requirements=Requirements(**needs)
        ).record

    demands = {"prohibitions": {"tier_0b": 1}}, {"covered_actions": {"TERRORIST_FINANCING": 2}}
    rig.load(labels={})
    assert set(ask().prohibition_coverage.values()) == {0}
    for needs in *demands, {"prohibitions": {"tier_0a": 1}}:
        with pytest.raises(AcdRejected, match=r"step 5, prohibitions: the record \w+ 0 "):
            ask(**needs)
    rig.load(labels={CANCEL: ["TERRORIST_FINANCING"], EXPIRE: ["TERRORIST_FINANCING", "MANIPULATION"]})
    for needs in demands:
        covered = {name: count for name, count in ask(**needs).prohibition_coverage.items() if count}
        assert covered == {"TERRORIST_FINANCING": 2, "MANIPULATION": 1}
    with pytest.raises(
        AcdRejected, match="1 prohibitions in tier_0b that cover an action, but the minimum is 2"
    ):
        ask(prohibitions={"tier_0b": 2})
    with pytest.raises(Malformed, match="the classes of Tier 0"):
        ask(covered_actions={"TERRORISM": 1})
    command = "verify", "acd", uri, "--trust", rig.folder.trust, "--jurisdiction", "JP", "--allow-simulated"
    assert [gec_json(*command, f"--covers=MANIPULATION={least}")[0] for least in (1, 2, "x")] == [0, 1, 2]


@pytest.mark.parametrize(
    ("changes", "covered"),
    [({}, 0), ({"effective_date": TODAY + timedelta(days=9), "expiry_date": TODAY + timedelta(days=10)}, 1)],
)
@pytest.mark.real_parts
def test_an_acd_record_counts_no_action_under_a_class_that_is_cleared_while_it_is_valid(
    own_rig, changes, covered
):
    name, session = "TERRORIST_FINANCING", own_rig.engage()[2]
    own_rig.load(labels={CHECK: [name]}, clearances=[clearance(name, **changes)])
    found = query_acd(session.acd_base_uri, own_rig.trust, jurisdiction="JP", allow_simulated=True)
    assert found.record.prohibition_coverage[name] == covered
