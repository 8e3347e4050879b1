"""Each fast path returns the same result as the definition that it optimises."""

import base64
import json
import math
import uuid
from datetime import UTC, datetime

import jwt
import msgspec
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hypothesis import example, given, settings
from hypothesis import strategies as st

from attestation.encoding import base64url, canonical, cose, ids, jose, merkle
from attestation.errors import GecError, VerificationError

KEY, OTHER = Ed25519PrivateKey.generate(), Ed25519PrivateKey.generate()
thorough = settings(derandomize=True, database=None, deadline=None, max_examples=1000)

TEXT = st.text(st.characters(), max_size=4) | st.text('":,[{\\e.0-1\x7f\x1f\u2028\uff5e😀', max_size=6)
NUMBERS = (
    st.integers(-(2**54), 2**54)
    | st.floats()
    | st.sampled_from([2**53 - 1, 2**53, 10**15, 1e15, 1e16, 1e21, 1e-4, 1e-5, 1e-7, -0.0, 2.0, 0.9])
)
VALUES = st.recursive(
    st.none() | st.booleans() | NUMBERS | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=6,
)
POWERS = *range(-12, 25), -320, 308, 999
PIECES = [
    *'{}[],:"\\ 0-.eE',
    '"a":',
    '"\\u0061":',
    '"\\ud83d"',
    "1",
    "1e999",
    "NaN",
    "9007199254740992",
    "null",
]


def outcome(function, *given):
    """Returns the result's `repr`, because 1, 1.0 and True compare as equal."""
    try:
        return repr(function(*given))
    except GecError as error:
        return type(error), str(error)


@thorough
@given(VALUES)
def test_encoding_is_that_of_rfc_8785(value):
    for each in value, [value], {"key": value}:
        assert outcome(canonical.encode, each) == outcome(canonical.encode_reference, each)


@settings(thorough, max_examples=400)
@given(VALUES, st.sampled_from([0, 1, 1, 30, 32, 33]))
def test_encoding_and_parsing_at_once_is_the_same_as_one_after_the_other(value, depth):
    def apart(value, what):
        return (raw := canonical.encode_reference(value)), canonical.parse_reference(raw, what)

    for _ in range(depth):
        value = [value]
    assert outcome(canonical.encode_and_parse, value, "it") == outcome(apart, value, "it")


@pytest.mark.parametrize("sign", [1, -1])
def test_numbers_of_every_magnitude_are_encoded_and_parsed_as_the_definitions_say(sign):
    floats = [float(f"{digits}e{power}") for digits in ("1", "1.05", "9.007199254740993") for power in POWERS]
    for number in *floats, *(10**power for power in range(25)), 2**53 - 1, 2**53, 0.0, math.nan:
        for value in [sign * number], (None, sign * number, 1), {"a": sign * number}:
            assert outcome(canonical.encode, value) == outcome(canonical.encode_reference, value)
            text = msgspec.json.encode(value)
            assert outcome(canonical.parse, text, "it") == outcome(canonical.parse_reference, text, "it")


def test_every_character_is_escaped_and_sorted_as_in_rfc_8785():
    value = {chr(code): chr(code) for code in (*range(0x800), *range(0x800, 0xD800, 61), 0xE000, 0xFFFF)}
    assert canonical.encode(value) == canonical.encode_reference(value)


@thorough
@given(st.dictionaries(TEXT | NUMBERS | st.none() | st.booleans(), st.none(), max_size=2))
def test_a_key_that_is_no_text_is_refused_all_the_same(value):
    assert outcome(canonical.encode, value) == outcome(canonical.encode_reference, value)


@thorough
@given(VALUES, st.booleans(), st.lists(st.tuples(st.integers(0, 99), st.sampled_from(PIECES)), max_size=2))
@example({"a": 1}, False, [(2, '"a":'), (6, "1"), (7, ",")])
@example(json.loads("[" * 32 + "]" * 32), False, [])
def test_parsing_accepts_and_refuses_the_same(value, escaped, edits):
    text = json.dumps([value], ensure_ascii=escaped, separators=(",", ":"))
    for place, piece in edits:
        text = text[: (cut := place % len(text))] + piece + text[cut:]
    for each in text, text.encode(errors="surrogatepass"):
        assert outcome(canonical.parse, each, "it") == outcome(canonical.parse_reference, each, "it")


@settings(thorough, max_examples=400)
@given(
    st.fixed_dictionaries(
        {"alg": st.sampled_from(["EdDSA", "EdDSA", "EdDSA", "none", "HS256", None])},
        optional={"b64": st.sampled_from([True, False, 0]), "kid": st.sampled_from(["a", 7, None])},
    ),
    st.sampled_from([KEY, KEY, OTHER]),
    st.sampled_from([64, 64, 63, 0]),
)
def test_a_jws_verifies_exactly_when_pyjwt_says_so(header, signer, length):
    signed = f"{base64url.encode(json.dumps(header).encode())}.{base64url.encode(b'{}')}"
    token = f"{signed}.{base64url.encode(signer.sign(signed.encode())[:length])}"
    ours = outcome(lambda: jose.parse(token, "it").verify(KEY.public_key(), None))
    try:
        jwt.PyJWS().decode(token, KEY.public_key(), algorithms=["EdDSA"])
    except jwt.PyJWTError:
        assert ours != "None"
    else:
        assert ours == "None"


@settings(thorough, max_examples=100)
@given(st.lists(st.binary(max_size=2) | st.integers(0, 4), max_size=30))
def test_a_tree_that_was_cut_back_remembers_nothing_of_what_it_lost(steps):
    tree, leaves = merkle.MerkleTree(), []
    for step in steps:
        if isinstance(step, bytes):
            leaves.append(step)
            tree.append(step)
        else:
            tree.truncate(len(leaves := leaves[: max(0, len(leaves) - step)]))
        fresh = merkle.MerkleTree()
        for leaf in leaves:
            fresh.append(leaf)
        assert tree.root() == fresh.root()


@settings(thorough, max_examples=300)
@given(st.binary(max_size=70), st.text("AQw_-+/= \né\ud800", max_size=7))
def test_base64url_is_that_of_the_standard_library_with_one_text_for_each_value(data, text):
    def standard(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=").decode()

    assert base64url.encode(data) == standard(data)
    for each in standard(data), standard(data) + text, text:
        try:
            expected = base64.urlsafe_b64decode(each + "=" * (-len(each) % 4))
        except ValueError:
            expected = None
        if expected is not None and standard(expected) == each:
            assert base64url.decode(each, "it") == expected
        else:
            assert outcome(base64url.decode, each, "it")[1] == "it is not unpadded base64url"


@settings(thorough, max_examples=50)
@given(st.binary(min_size=10, max_size=10))
def test_a_uuid7_has_the_text_that_the_standard_library_writes(entropy):
    parsed = uuid.UUID(text := ids.uuid7(datetime(2026, 5, 24, tzinfo=UTC), entropy))
    assert (str(parsed), parsed.version, parsed.bytes[-7:]) == (text, 7, entropy[-7:])


def test_a_signature_that_verified_vouches_for_no_other_key_or_payload():
    message = cose.parse(cose.sign({}, b"one", KEY, detached=True))
    for key, payload in (OTHER, b"one"), (KEY, b"two"):
        message.verify(KEY.public_key(), b"one")
        with pytest.raises(VerificationError):
            message.verify(key.public_key(), payload)
