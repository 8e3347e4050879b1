"""Tests that a tool gets the arguments that the agent gave, and that their hash tells them apart."""

import hashlib
import json

import pytest
import rfc8785
from hypothesis import given, settings
from hypothesis import strategies as st

from appliance.client.bridge import Bridge
from attestation.errors import Malformed, Unauthenticated
from attestation.records.aps.arguments import arguments_sha256
from tests.support.outcomes import denied

pytestmark = pytest.mark.in_memory

ID = 2**60 + 7
SCALARS = st.none() | st.booleans() | st.text(max_size=3) | st.floats(allow_nan=False, allow_infinity=False)
VALUES = st.recursive(
    SCALARS | st.integers(1 - 2**53, 2**53 - 1),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=8,
)


@settings(max_examples=100, deadline=None)
@given(VALUES)
def test_arguments_that_rfc_8785_can_encode_have_the_hash_of_that_encoding(value):
    assert arguments_sha256({"a": value}) == hashlib.sha256(rfc8785.dumps({"a": value})).hexdigest()


def test_a_large_integer_is_hashed_with_all_of_its_digits():
    text = b'{"a":[-18446744073709551615,1],"b":"1152921504606846983","id":1152921504606846983}'
    found = arguments_sha256({"id": ID, "b": str(ID), "a": [1 - 2**64, 1.0]})
    assert found == hashlib.sha256(text).hexdigest()


@pytest.mark.parametrize(
    "value", [10**1000, float("nan"), "\ud83c", json.loads("[" * 32 + "]" * 32)], ids=type
)
def test_a_value_without_an_exact_form_is_refused(value):
    with pytest.raises(Malformed):
        arguments_sha256({"a": value})


@pytest.mark.parametrize("padding", [[], [0] * 2000], ids=["small", "large"])
def test_arguments_that_are_not_inputs_reach_the_tool_exactly(tools, padding):
    agent = tools.hire()
    arguments = {"z": {"y": ID, "x": [-ID, 2**64 - 1, 1.0, 1e18]}, "amount": 5.0, "padding": padding}
    agent.call("pay", **arguments)
    assert not Bridge(agent.gateway, None)._call("pay", arguments)["isError"]
    received = [json.dumps(each["arguments"]) for each in tools.shop.calls[-2:]]
    assert received == [json.dumps(arguments | {"amount": 5})] * 2


def test_an_intent_covers_the_last_digit_of_an_id_and_cedar_gets_no_such_number(tools):
    agent = tools.hire()
    with tools.shop.reached(0):
        with pytest.raises(Unauthenticated, match="other arguments"):
            agent.send(agent.intent(arguments={"id": ID}), arguments={"id": ID + 1})
        for tool, arguments in ("pay", {"amount": ID}), ("pay", {"amount": 1e18}), ("look", {"share": ID}):
            with denied("APS_ARGUMENTS_INVALID"):
                agent.call(tool, **arguments)
