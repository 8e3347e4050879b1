"""Tests that no key can make the kernel parse a long JSON document on the event loop."""

import pytest

from appliance.wire import passport_pb2, peer_pb2, registry_pb2
from tests.support.outcomes import status

pytestmark = pytest.mark.in_memory

# This is not JSON, so an answer that does not say so was given before any parsing.
LONG = "[" + "{}," * 20_000


@pytest.mark.parametrize(
    "request_",
    [
        passport_pb2.RotateKeyRequest(rotation_json=LONG),
        passport_pb2.LodgeReceiptRequest(receipt_json=LONG),
        passport_pb2.RegisterPassportRequest(passport_json=LONG),
        peer_pb2.ProposeRequest(terms_json=LONG),
    ],
)
def test_a_long_signed_document_is_refused_before_it_is_parsed(rig, request_):
    with status("INVALID_ARGUMENT", "at most 32768 characters"):
        rig.call(request_, "agent")


def test_a_long_bundle_or_type_is_parsed_only_for_an_operator(rig):
    for request in (
        registry_pb2.LoadPolicyRequest(bundle_json=LONG),
        registry_pb2.RegisterTypeRequest(declaration_json=LONG),
    ):
        with status("PERMISSION_DENIED"):
            rig.call(request, "agent")
        with status("INVALID_ARGUMENT", "JSON"):
            rig.call(request, "operator")
