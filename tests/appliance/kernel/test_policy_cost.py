"""The cost of Cedar is bounded when it is loaded, and a stored bundle that is now refused still serves."""

import json
import threading

import cedarpy
import pytest

from appliance import examples
from appliance.client import mandate_id
from appliance.service.health import Health
from appliance.service.policy import review_stored
from attestation.encoding import canonical
from attestation.errors import Denied, Malformed
from attestation.records.aps.catalogue import Tool
from attestation.records.governance.bundle import CapProfile
from attestation.rules.aps import inputs
from attestation.rules.declarations import parse_declaration
from attestation.rules.policies import cedar_cost, cedar_syntax
from attestation.rules.policies.policy import Policy
from tests.support.faults import patched
from tests.support.outcomes import denied, held
from tests.support.prohibitions import prohibition
from tests.support.rig import ALLOW, CHECK, REVISE, reasoning
from tests.support.tools import CATALOGUE, listed

pytestmark = pytest.mark.in_memory

MOVES = 'principal, action in Action::"soos:transition", resource'
BACKTRACKS = f'context.zone_a.supplier_id like "*{"a" * 500}b"'
SLOW = f"forbid ({MOVES}) when {{ {BACKTRACKS} }};"
UNSURE = f'forbid ({MOVES}) when {{ context.idp.confidence_level.lessThan(decimal("0.8")) }};'


def counting(calls, name):
    real = getattr(cedarpy, name)
    return patched(cedarpy, name, lambda *given: calls.append(name) or real(*given))


def test_a_bundle_is_refused_if_the_largest_input_would_make_it_slow(own_rig):
    def prohibitions(number):
        return "".join(prohibition("2", when=BACKTRACKS, id=f"p{n}") for n in range(number))

    own_rig.load(ALLOW + SLOW * 25, prohibitions=prohibitions(25))
    # The prohibitions and the type's policies add up.
    for policies, number in (80, 0), (0, 80), (40, 40):
        with own_rig.unchanged(), pytest.raises(Malformed, match="too costly to evaluate: a request for atp"):
            own_rig.load(ALLOW + SLOW * policies, prohibitions=prohibitions(number))


def check_bundle(policy, types, **more):
    fields = {"version": 1, "cap_profile_id": "p", "serial": 1, "action_labels": {}}
    fields |= {"policy_sets": {examples.BOOKING_POLICY_URI: policy}, **more}
    Policy(canonical.convert(fields, CapProfile, "the profile")).check(types)


def test_a_policy_set_that_no_type_uses_yet_is_bounded_too():
    slow = SLOW.replace(MOVES, f'principal, action == Action::"{CHECK}", resource')
    check_bundle(ALLOW + slow, [])
    with pytest.raises(Malformed, match=f"a request for {CHECK} under the policy set"):
        check_bundle(ALLOW + slow * 80, [])


def test_the_cost_of_listing_the_tools_grows_with_both_tools_and_policies():
    types, tools = [parse_declaration(examples.BOOKING_TYPE)], {f"t{n}": CATALOGUE["arm"] for n in range(50)}
    with patched(cedar_cost, "LOOP", cedar_cost.MAX_BUNDLE / len(tools)):
        check_bundle(ALLOW, types, tools=tools)
        with pytest.raises(Malformed, match="a request for the list of tools"):
            check_bundle(ALLOW + UNSURE, types, tools=tools)


def test_a_read_of_the_stream_counts_as_three_queries(own_rig):
    own_rig.load(ALLOW + SLOW * 25)
    with pytest.raises(Malformed, match="soos:stream:read"):
        own_rig.load(ALLOW + SLOW.replace(MOVES, "principal, action, resource") * 25)


def test_only_the_fields_that_a_policy_reads_count(own_rig):
    fields = json.loads(examples.BOOKING_TYPE)["zone_a_schema"]
    fields |= {f"f{n}": {"type": "string", "required": False, "personal_data": False} for n in range(200)}
    own_rig.variant(zone_a_schema=fields)
    tests = " || ".join(f"context.zone_a has f{n}" for n in range(200))
    with pytest.raises(Malformed, match="too costly"):
        own_rig.load(f"{ALLOW} forbid ({MOVES}) when {{ {tests} }};")


def test_a_policy_that_uses_a_whole_record_gets_all_its_fields(own_rig):
    whole = "(if principal is Agent then context.zone_a else context.zone_a).supplier_id"
    own_rig.load(f'{ALLOW} forbid ({MOVES}) when {{ {whole} == "barred" }};')
    assert own_rig.engage()[2].transition(CHECK)
    with denied("POLICY_DENY"):
        own_rig.engage(own_rig.booking(supplier_id="barred"))[2].transition(CHECK)


def test_the_arguments_that_reach_cedar_have_a_total_size():
    tool = canonical.convert(listed("look", "a:b", inputs={"to": "strings", "cc": "strings"}), Tool, "it")
    full = ["a" * inputs.MAX_TEXT] * inputs.MAX_ITEMS
    assert inputs.policy_inputs(tool, {"to": full, "cc": []})
    with denied("APS_ARGUMENTS_INVALID"):
        inputs.policy_inputs(tool, {"to": full, "cc": full})


def test_three_thousand_simple_prohibitions_are_within_the_limit(own_rig):
    listing = 'context.zone_a.supplier_id == "s" && context.so.current_state == "INQUIRY"'
    own_rig.load(ALLOW, prohibitions=prohibition("2", when=listing))
    cost = own_rig.log.state.require_policy().prohibitions.cost(CHECK, lambda _: 0)
    assert 3000 * cost < 0.8 * cedar_cost.MAX_BUNDLE


@pytest.mark.parametrize(
    "nest", ["({a: %s} has a.b.c)", "((if %s then principal else principal) is Agent in principal)"]
)
def test_text_that_expands_exponentially_is_refused_before_it_is_parsed(own_rig, nest):
    condition, calls = "true", []
    for _ in range(16):
        condition = nest % condition
    with counting(calls, "policies_to_json_str"), pytest.raises(Malformed, match=r"too long .* on line 2"):
        own_rig.load(f"{ALLOW}\nforbid ({MOVES}) when {{ {condition} }};")
    assert not calls


def test_the_nesting_of_brackets_is_limited():
    def policies(depth):
        return [
            *cedar_syntax.policies_in("set", f"permit ({MOVES}) when {{ {'(' * depth}true{')' * depth} }};")
        ]

    # The braces are one level.
    assert policies(cedar_syntax.MAX_NESTING - 1)
    with pytest.raises(Malformed, match="too deeply nested"):
        policies(cedar_syntax.MAX_NESTING)


@pytest.mark.parametrize(("slow", "most", "found"), [(0, 3, ("confidence_level",)), (20, 1, ())])
def test_the_guidance_in_a_denial_takes_only_the_queries_that_it_can_afford(own_rig, slow, most, found):
    own_rig.load(ALLOW + UNSURE + SLOW * slow)
    session, calls = own_rig.engage()[2], []
    with counting(calls, "is_authorized"), pytest.raises(Denied) as caught:
        session.transition(CHECK, reasoning(0.1))
    assert len(calls) <= most
    assert caught.value.enrichment == found


def test_the_constraints_on_an_object_have_one_limit(own_rig):
    session, decide = own_rig.engage()[2], own_rig.principal.escalations
    decide.approve(held(session, CHECK, reasoning(), hem_urgency="REQUIRED"), constraints=SLOW * 4)
    hem_id = held(session, REVISE, reasoning(), hem_urgency="REQUIRED")
    with pytest.raises(Malformed, match="constraints on this object's mandates"):
        decide.approve(hem_id, constraints=SLOW * 4)
    decide.approve(hem_id, constraints=UNSURE)


@pytest.mark.parametrize("step", ["check", "check_fits"])
def test_a_revocation_does_not_wait_for_the_validation_of_a_bundle_or_a_type(own_rig, step):
    _, mandate, session = own_rig.engage()
    begun, revoked, real = threading.Event(), threading.Event(), getattr(Policy, step)

    def stalled(*given):
        begun.set()
        assert revoked.wait(20)
        real(*given)

    def revoke():
        assert begun.wait(20)
        own_rig.principal.revoke_mandate(mandate_id(mandate), "Meanwhile")
        revoked.set()

    with patched(Policy, step, stalled):
        threading.Thread(target=revoke).start()
        assert own_rig.load() if step == "check" else own_rig.variant()
    with denied("MANDATE_REVOKED"):
        session.transition(CHECK)


def test_no_request_parses_the_bundle_again(own_rig):
    own_rig.load(tools=CATALOGUE)
    calls = []
    with counting(calls, "policies_to_json_str"):
        target, _, session = own_rig.engage()
        assert session.transition(CHECK)
        assert own_rig.current(target)
    assert not calls


@pytest.mark.parametrize(
    ("policy", "fault"),
    [
        (f"forbid ({MOVES}) when {{ resource has on_hold }};", "resource has on_hold"),
        (SLOW * 80, "too costly"),
    ],
    ids=["never true", "costly"],
)
def test_a_stored_bundle_that_is_now_refused_serves_with_a_warning(own_rig, caplog, policy, fault):
    def warnings():
        backend = own_rig.kernel.backend
        own_rig.wait(review_stored(backend))
        return [each.detail for each in Health(backend)._policy() if each.condition == "degraded"]

    with patched(Policy, "check", lambda *_: None):
        own_rig.load(ALLOW + policy)
    own_rig.restart()
    [warning] = warnings()
    assert fault in warning
    assert warning in caplog.text
    assert own_rig.engage()[2].transition(CHECK)
    own_rig.load()
    assert not warnings()
