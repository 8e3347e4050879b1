import pytest

from appliance.examples import BOOKING_POLICY_URI, BOOKING_TYPE, SAMPLE_BOOKING
from attestation.encoding import canonical
from attestation.errors import Malformed
from attestation.records.governance.bundle import CapProfile
from attestation.rules.declarations import check_zone_a, parse_declaration
from attestation.rules.policies.policy import Policy


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"initial_state": "INQUIRY"', '"initial_state": "DRAFT"', "not declared: DRAFT"),
        ('"DISPUTED"\n', '"DISPUTED", "LOST"\n', "cannot be reached: LOST"),
        ('"DISPUTED"\n', '"DISPUTED", "DISPUTED"\n', "declared twice"),
        ("atp:booking:expire", "atp:booking:cancel", "two transitions leave"),
        ("atp:booking:expire", "soos:object:read", "must not start with soos:"),
        ('"personal_data": false', '"personal_data": true', "personal data"),
        ('"requires_hem": true', '"require_hem": true', "require_hem"),
        ("atp/booking-object/1.0", "booking", "so_type_id"),
        ('"writes": ["supplier_id"', '"writes": ["supplier"', "writes supplier, which is not"),
        ('"terminal_states": ["COMPLETED"', '"terminal_states": ["DONE"', "not declared: DONE"),
        (
            '"terminal_states": ["COMPLETED"',
            '"terminal_states": ["CONFIRMED"',
            "agents cannot act in CONFIRMED",
        ),
        (
            '"terminal_states": ["COMPLETED"',
            '"terminal_states": ["BOOKING_SUSPENDED"',
            "cannot be initial or",
        ),
        ('false, "kind": "dispute"', 'true, "kind": "dispute"', "requires_hem must be false"),
        ('"TRANSIT"', '"ARRIVAL"', "sub-phase ARRIVAL of IN_JOURNEY is declared twice"),
        ("atp:booking:advance_journey", "atp:booking:complete", "two transitions leave IN_JOURNEY"),
        ('"health_declaration"', '"consent_record"', "declared twice"),
        ('"P30D"', '"-P30D"', "a period must be from"),
        ('"P30D"', '"30 days"', "administrative_tail"),
        ('"retention_days": 730', '"retention_days": 7', "before archive_retention"),
        ('"SUSPEND"', '"AUTO_APPROVE"', "on_exhaustion"),
    ],
)
def test_a_fault_in_a_declaration_is_named(old, new, words):
    assert len(parse_declaration(BOOKING_TYPE).state_machine.states) == 11
    with pytest.raises(Malformed, match=words):
        parse_declaration(BOOKING_TYPE.replace(old, new, 1))


def test_an_object_needs_each_required_field():
    declaration = parse_declaration(BOOKING_TYPE)
    check_zone_a(declaration, SAMPLE_BOOKING)
    values = {name: value for name, value in SAMPLE_BOOKING.items() if name != "booking_reference"}
    with pytest.raises(Malformed, match="required Zone A fields are missing: booking_reference"):
        check_zone_a(declaration, values)


def test_a_policy_set_must_cover_each_action_of_its_type():
    def check_fits(actions):
        text = "".join(f'permit (principal, action == Action::"{each}", resource);' for each in actions)
        fields = {"version": 1, "cap_profile_id": "p", "serial": 1, "action_labels": {}}
        profile = canonical.convert(fields | {"policy_sets": {BOOKING_POLICY_URI: text}}, CapProfile, "it")
        Policy(profile).check_fits(declaration, [])

    declaration = parse_declaration(BOOKING_TYPE)
    first, *others = sorted(declaration.actions)
    check_fits([first, *others])
    with pytest.raises(Malformed, match=f"no policy covers {first}$"):
        check_fits(others)
