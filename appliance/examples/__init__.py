"""The ATP booking type of SOV Appendix A. The draft gives its states; the edges and the policy are ours."""

from pathlib import Path

# It is also the source of a policy bundle.
FOLDER = Path(__file__).parent
BOOKING_TYPE = (FOLDER / "booking-type.json").read_text("utf-8")
BOOKING_POLICY = (FOLDER / "booking.cedar").read_text("utf-8")
BOOKING_TYPE_ID = "atp/booking-object/1.0"
BOOKING_POLICY_URI = "urn:soos:policy:atp-booking"
SAMPLE_BOOKING = {
    "booking_reference": "BK-0001",
    "operator_id": "example-tours",
    "supplier_id": "example-kayaks",
    "activity_id": "lake-crossing",
    "journey_date": "2030-06-01",
}
