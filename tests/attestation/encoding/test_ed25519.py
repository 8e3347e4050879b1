"""Verification through libsodium accepts exactly the signatures that OpenSSL accepts."""

import hashlib
import itertools
from collections import Counter

import pytest
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from hypothesis import given, settings
from hypothesis import strategies as st
from nacl.bindings import crypto_core_ed25519_add as add
from nacl.bindings import crypto_scalarmult_ed25519_base_noclamp

from attestation.encoding import ed25519

FIELD = 2**255 - 19
ORDER = 2**252 + 27742317777372353535851937790883648493
ORDER_8 = bytes.fromhex("26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05")
# The multiples of a point of order 8. The last is the identity.
TORSION = list(itertools.accumulate([ORDER_8] * 8, add))


def encoded(number):
    return number.to_bytes(32, "little")


def times_base(scalar):
    return crypto_scalarmult_ed25519_base_noclamp(encoded(scalar))


def points(scalar):
    """Returns points of each unusual kind, each with the scalar of its part in the prime-order group."""
    # These have a y that is not reduced, or a sign on an x of zero.
    not_canonical = [FIELD, FIELD + 1, *(2**255 + y for y in (FIELD, FIELD + 1, 1, FIELD - 1))]
    return [
        *((add(times_base(scalar), each), scalar) for each in TORSION),
        *((each, 0) for each in TORSION),
        *((encoded(each), 0) for each in not_canonical),
        (encoded(2), 0),  # This is not on the curve.
    ]


def s_for(key, secret, r, nonce, message):
    return (nonce + int.from_bytes(hashlib.sha512(r + key + message).digest(), "little") * secret) % ORDER


def accepts(verify, key, signature, message):
    try:
        verify(Ed25519PublicKey.from_public_bytes(key), signature, message)
    except InvalidSignature:
        return False
    return True


def agreed_verdict(*case):
    verdict = accepts(lambda key, *signed: key.verify(*signed), *case)
    assert accepts(ed25519.verify, *case) == verdict, case
    return verdict


def test_unusual_points_and_scalars_get_the_verdict_of_openssl():
    seen = Counter()
    for (key, secret), (r, nonce), message in itertools.product(points(7), points(11), (b"", b"a", b"b")):
        s = s_for(key, secret, r, nonce, message)
        case = key, r + encoded(s), message
        seen[agreed_verdict(*case), ed25519._sodium_accepts(*case)] += 1
        for multiple in 1, 8:
            assert not agreed_verdict(key, r + encoded(s + multiple * ORDER), message)
    # The cases include signatures that both libraries accept, that only OpenSSL does, and that neither does.
    assert {(True, True), (True, False), (False, False)} <= set(seen)


@settings(max_examples=200, deadline=None)
@given(st.binary(min_size=32, max_size=32), st.binary(max_size=300), st.integers(0, 96 * 8 - 1))
def test_a_signature_is_accepted_until_one_bit_changes(seed, message, bit):
    signer = Ed25519PrivateKey.from_private_bytes(seed)
    both = bytearray(signer.public_key().public_bytes_raw() + signer.sign(message))
    assert agreed_verdict(bytes(both[:32]), bytes(both[32:]), message)
    both[bit // 8] ^= 1 << bit % 8
    assert not agreed_verdict(bytes(both[:32]), bytes(both[32:]), message)


@pytest.mark.parametrize("cut", [0, 63, 64, 65])
def test_bytes_cannot_move_between_the_signature_and_the_message(cut):
    signer = Ed25519PrivateKey.generate()
    both = signer.sign(b"message") + b"message"
    assert agreed_verdict(signer.public_key().public_bytes_raw(), both[:cut], both[cut:]) == (cut == 64)


def test_the_probe_of_libsodium_is_wrong_only_by_a_point_of_small_order():
    key, r = times_base(7), add(times_base(11), TORSION[3])
    signature = r + encoded(s_for(key, 7, r, 11, b""))
    assert (key, signature) == (ed25519._COFACTORED_KEY, ed25519._COFACTORED_SIGNATURE)
    assert not agreed_verdict(key, signature, b"")


def test_a_signature_that_was_verified_ahead_applies_only_to_the_same_bytes_and_inside_the_block():
    key, other = (times_base(scalar) for scalar in (7, 11))
    ahead, claimed = ed25519.VerifiedAhead(), (key, bytes(64), b"message")
    ahead.valid = {claimed}
    with ahead.in_use():
        assert accepts(ed25519.verify, *claimed)
        assert not ahead.wanted_keys
        assert not agreed_verdict(other, bytes(64), b"message")
        assert not agreed_verdict(key, b"\1" * 64, b"message")
        assert not agreed_verdict(key, bytes(64), b"another message")
    assert not agreed_verdict(*claimed)
    assert ahead.wanted_keys == {key, other}
