"""A policy with a condition that can never be true is refused, and a sound one is not."""

import pytest

from appliance import examples
from attestation.encoding import canonical
from attestation.errors import Malformed
from attestation.records.governance.bundle import PROHIBITIONS, CapProfile
from attestation.rules.declarations import parse_declaration
from attestation.rules.mandates.constraints import Constraints
from attestation.rules.policies.policy import Policy
from tests.support.commands import gec_json
from tests.support.prohibitions import prohibition
from tests.support.rig import ALLOW, CHECK
from tests.support.tools import CATALOGUE

BOOKING = parse_declaration(examples.BOOKING_TYPE)
ANY, MOVE = "principal, action, resource", f'principal, action == Action::"{CHECK}", resource'
PAY = 'principal, action == Action::"soos:tool:pay", resource'
READ = 'principal, action == Action::"soos:object:read", resource'
PEER = 'principal, action == Action::"soos:peer:initiate", resource'
UUID = "01900000-0000-7000-8000-000000000000"
COUNT, STATE = "context.so.mandate_count", "context.so.current_state"
CONFIDENCE = "context.idp.confidence_level"


def check(policy="", prohibitions="", types=(BOOKING,)):
    sets = {examples.BOOKING_POLICY_URI: ALLOW + policy, PROHIBITIONS: prohibitions}
    fields = {"version": 1, "cap_profile_id": "p", "serial": 1, "action_labels": {}, "tools": CATALOGUE}
    Policy(canonical.convert(fields | {"policy_sets": sets}, CapProfile, "the profile")).check(types)


def forbid(scope, condition="true"):
    return f'@id("held") forbid ({scope}) when {{ {condition} }};'


# Each row has a scope, a condition that can never be true in it, and a similar one that can.
CONDITIONS = [
    (MOVE, "resource has on_hold", "context.so has sub_phase"),
    (MOVE, 'resource.hasTag("on_hold")', "resource is SovereignObject"),
    (MOVE, "principal has role", "principal is Human"),
    (MOVE, 'principal.hasTag("role")', 'principal == Agent::"a"'),
    (MOVE, "action has risk", 'action in Action::"soos:transition"'),
    (MOVE, "{a: resource}.a has x", "{a: context.so}.a has sub_phase"),
    (MOVE, "{a: 1} has b", "{a: 1} has a"),
    (MOVE, "context.idp.reasoning_basis has text", "context.idp.reasoning_basis has type"),
    (MOVE, "context has attachment", "context has idp"),
    (MOVE, "principal in resource", 'principal in [Agent::"a", Agent::"b"]'),
    (MOVE, "principal is SovereignObject", 'principal is Agent in Agent::"a"'),
    (MOVE, 'resource in Human::"alice"', f'resource in SovereignObject::"{UUID}"'),
    (MOVE, 'resource == SovereignObject::"BK-217"', f'resource == SovereignObject::"{UUID}"'),
    (MOVE, 'principal == Agent::"travel planner"', 'principal == Agent::"travel-planner"'),
    (MOVE, 'action == Action::"atp:booking:cancel"', f'action == Action::"{CHECK}"'),
    (MOVE, 'action in Action::"soos:tool"', f'action in [Action::"soos:tool", Action::"{CHECK}"]'),
    (ANY, 'action == Action::"soos:transition"', 'action in Action::"soos:transition"'),
    (MOVE, f'{STATE} like "confirm*"', f'{STATE} like "CONFIRM*"'),
    (MOVE, 'context.so.so_id like "BK-*"', 'context.so.so_id like "01900000-0*0"'),
    (PAY, 'context.call.root like "z6Mk*"', 'context.call.root like "did:key:z6Mk*"'),
    (PEER, 'context.peer.kia like "partner*"', 'context.peer.kia like "urn:soos:*a"'),
    (MOVE, f"{STATE} == context.so.current_phase", "context.so.so_id == context.zone_a.supplier_id"),
    (MOVE, 'context.idp.reasoning_basis.type == "GUESS"', 'context.idp.reasoning_basis.type == "urn:guess"'),
    (MOVE, f"{COUNT} < 0", f"{COUNT} <= 0"),
    (MOVE, f"{COUNT} + 2 < 2", f"{COUNT} - 2 < 2"),
    (MOVE, f"{COUNT} > {COUNT}", f"{COUNT} > context.so.prior_denial_count"),
    (MOVE, f"{COUNT} > 3 && {COUNT} < 4", f"{COUNT} >= 3 && {COUNT} < 4"),
    (MOVE, f"{COUNT} < 2 && ![0, 1].contains({COUNT})", f"{COUNT} < 3 && ![0, 1].contains({COUNT})"),
    (
        MOVE,
        f'{STATE} == "INQUIRY" && {STATE} == "CONFIRMED"',
        f'{STATE} == "INQUIRY" || {STATE} == "CONFIRMED"',
    ),
    (MOVE, f'{CONFIDENCE}.greaterThan(decimal("80.0"))', f'{CONFIDENCE}.greaterThan(decimal("0.9999"))'),
    (MOVE, f'principal is Human && {CONFIDENCE}.lessThan(decimal("0.8"))', f'{CONFIDENCE} == decimal("0.8")'),
    (MOVE, "1 > 2", "2 > 1"),
    (MOVE, "!(context has so)", "!(context has idp) || context.idp.has_endorsed_eod"),
    (PEER, f'context.peer.kia == "{"a" * 64}"', f'context.peer.kia == "urn:soos:kia:{"a" * 64}"'),
    (PAY, "principal is Human", "principal is Agent"),
    (PAY, 'principal == Agent::"planner"', 'principal == Agent::"did:aps:z6Mk"'),
    (PAY, 'context.call.tool == "look"', 'context.call.tool == "pay"'),
    (PAY, "context.call.arguments has tags", "context.call.arguments has payee"),
    (PAY, "context.call.reputation > 100", "context.call.reputation >= 100"),
    (PAY, "context.so.prior_denial_count >= 5", "context.call.depth >= 5"),
    (PAY, 'context.call.values.contains("a") && !context.call.values.containsAny(["a", "b"])', "true"),
]


@pytest.mark.parametrize(("scope", "never", "sound"), CONDITIONS)
def test_a_condition_that_can_never_be_true_is_refused(scope, never, sound):
    check(forbid(scope, sound))
    with pytest.raises(Malformed, match=r"the policy held of \S+ tests `.*`, which can never be true"):
        check(forbid(scope, f"{COUNT} == 7 || ({never})"))


@pytest.mark.parametrize(
    "clause",
    [
        "when { %s }",
        "unless { %s }",
        "when { !(%s) }",
        f"when {{ if %s then true else {COUNT} > 1 }}",
        f"when {{ if {COUNT} > 1 then %s else true }}",
        f"when {{ [true].contains({COUNT} > 1 || %s) }}",
    ],
)
def test_the_condition_is_found_and_named_wherever_it_is(clause):
    check(f"forbid ({MOVE}) {clause % 'context.so has sub_phase'};")
    with pytest.raises(Malformed, match=r"policy1 .* tests `resource has on_hold`"):
        check(f"forbid ({MOVE}) {clause % 'resource has on_hold'};")


@pytest.mark.parametrize(
    "policy",
    [
        forbid(MOVE, "false"),
        f'@id("held") forbid ({MOVE}) unless {{ {COUNT} >= 0 }};',
        f'@id("held") forbid ({MOVE}) when {{ {COUNT} > 1 }} unless {{ {COUNT} > 0 }};',
        forbid('principal, action == Action::"soos:transition", resource'),
        forbid('principal, action, resource == SovereignObject::"BK-217"'),
        forbid(PAY.replace("principal", "principal is Human")),
        # A human's read is forbidden only by a scope that specifies humans.
        forbid(READ, "principal is Human"),
        # A permit for any action does not cover tools.
        f'@id("held") permit ({ANY}) when {{ context has call }};',
    ],
)
def test_a_policy_that_can_never_match_is_refused_before_its_type_is_registered(policy):
    with pytest.raises(Malformed, match=r"the policy held .* can never"):
        check(policy, types=())


@pytest.mark.parametrize(
    "policy",
    [
        forbid(ANY, "context has call && context.call.spend > 5"),
        forbid(ANY, "context.so.prior_denial_count >= 5"),
        f"permit ({MOVE}) when {{ false }};",
        forbid(READ.replace("principal", "principal is Human")),
        f"forbid ({READ}) unless {{ principal is Human }};",
        forbid(MOVE, f"if {COUNT} > 1 then principal is Agent else false"),
        # The search gives up on this one, which is no reason to refuse it.
        forbid(
            MOVE,
            " && ".join(f"({COUNT} != {n} || {COUNT} > 0)" for n in range(14)) + f" && {COUNT} == 0 || true",
        ),
    ],
)
def test_a_sound_policy_loads(policy):
    check(policy)


def test_a_state_of_a_type_that_is_not_registered_yet_is_taken_to_exist():
    check(policy := forbid(ANY, f'{STATE} like "PAID*"'), types=())
    with pytest.raises(Malformed, match="can never be true"):
        check(policy)


def test_prohibitions_and_constraints_are_checked_too():
    check(prohibitions=prohibition("2", when="principal is Human"))
    with pytest.raises(Malformed, match=r"tier-2 .* tests `resource has on_hold`"):
        check(prohibitions=prohibition("2", when="resource has on_hold"))
    Constraints("1", forbid(MOVE, "principal is Agent")).check_fits(BOOKING)
    # Constraints apply only to agents under a mandate.
    for condition in "resource has on_hold", "principal is Human", "context has call":
        with pytest.raises(Malformed, match=f"held .* tests `{condition}`"):
            Constraints("1", forbid(ANY, condition)).check_fits(BOOKING)


def test_a_prohibition_is_checked_before_any_type_is_registered():
    check(prohibitions=prohibition("2", "soos:tool:pay", when="principal is Agent"), types=())
    with pytest.raises(Malformed, match=r"tier-2 .* tests `resource has on_hold`"):
        check(prohibitions=prohibition("2", "soos:tool:pay", when="resource has on_hold"), types=())


def test_a_type_is_checked_without_a_bundle_as_if_any_tool_existed(tmp_path):
    def type_check(condition):
        (tmp_path / "type.json").write_text(examples.BOOKING_TYPE)
        (tmp_path / "policy.cedar").write_text(ALLOW + forbid(ANY, condition))
        return gec_json("type", "check", "type.json", "--policy", "policy.cedar", cwd=tmp_path)[1]

    assert type_check("context has call && context.call.spend > 5")["ok"]
    assert "can never be true" in type_check("context has call && principal is Human")["reason"]
