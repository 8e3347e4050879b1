"""
The example booking type that `gec dev` registers, with its policy and sample data.

`FOLDER` is a policy folder to copy as a starting point. `BOOKING_TYPE_ID` and `SAMPLE_BOOKING` are arguments
for `Client.create_object`. The states are from Appendix A of the Sovereign Object (SOV) draft. The
transitions between them and the policy are our own.

`PAYMENTS_FOLDER` is a second policy folder, for payments with a daily limit and approval by two people. Its
subfolder `with_bank` has the same rules, but sends each payment through the tool of an example bank.
"""

from pathlib import Path

# This folder is also the source folder of a policy bundle.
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

# The second example is a bundle of its own.
PAYMENTS_FOLDER = FOLDER / "payments"
PAYMENT_TYPE = (PAYMENTS_FOLDER / "payment-type.json").read_text("utf-8")
PAYMENT_TYPE_ID = "example/payment/1.0"
