import pytest

from appliance.examples import BOOKING_TYPE
from attestation.errors import Malformed
from attestation.rules.declarations import parse_declaration


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"initial_state": "INQUIRY"', '"initial_state": "DRAFT"', "not declared: DRAFT"),
        ('"DISPUTED"\n', '"DISPUTED", "LOST"\n', "cannot be reached: LOST"),
        ('"DISPUTED"\n', '"DISPUTED", "DISPUTED"\n', "declared twice"),
        ("atp:booking:expire", "atp:booking:cancel", "two transitions leave"),
        ("atp:booking:expire", "soos:object:read", "starts with soos:"),
        ('"personal_data": false', '"personal_data": true', "personal data"),
        ('"requires_hem": true', '"require_hem": true', "require_hem"),
        ("atp/booking-object/1.0", "booking", "so_type_id"),
    ],
)
def test_a_fault_in_a_declaration_is_named(old, new, words):
    assert len(parse_declaration(BOOKING_TYPE).state_machine.states) == 11
    with pytest.raises(Malformed, match=words):
        parse_declaration(BOOKING_TYPE.replace(old, new, 1))
