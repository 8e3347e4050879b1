"""Tests PEER Transaction Records that the responding kernel's own key has countersigned."""

import json
from datetime import UTC, datetime, timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from attestation.encoding import times
from attestation.encoding.ids import kia_urn
from attestation.errors import Malformed, VerificationError
from attestation.records.exchange.ptr import Nonces, Terms, derive_ptxn_id, nonce_hash
from attestation.verify import verify_ptr
from tests.support.listed_kernel import DAY, ListedKernel

NOW, HOUR, DIGEST = datetime(2030, 1, 1, tzinfo=UTC), timedelta(hours=1), "ab" * 32
NONCES = "1" * 64, "2" * 64


@pytest.fixture(scope="module")
def kernel():
    return ListedKernel(Ed25519PrivateKey.generate(), NOW)


def terms_with(kernel, began=NOW):
    inputs = kia_urn(DIGEST), kia_urn(kernel.public.fingerprint), times.show(began)
    return Terms(
        derive_ptxn_id(*inputs, *NONCES), *inputs, *map(nonce_hash, NONCES), "rooms", None, "API_CALL"
    )


def record_of(kernel, terms, **edits):
    nonces = Nonces(terms.ptxn_id, *NONCES)
    return json.dumps(terms.document(terms.countersign(kernel.key), None, nonces) | edits)


def verify(kernel, began=NOW, trust=None, **edits):
    record = record_of(kernel, terms_with(kernel, began), **edits)
    return verify_ptr(record, trust or kernel.trust, at=NOW + 2 * HOUR, allow_simulated=True)


def test_a_transaction_must_begin_while_the_certificate_is_valid(kernel):
    assert verify(kernel, NOW - DAY).initiated_at == NOW - DAY
    with pytest.raises(VerificationError, match="certificate is valid from"):
        verify(kernel, NOW - DAY - HOUR)


def test_a_transaction_cannot_begin_after_the_time_of_verification(kernel):
    assert verify(kernel, NOW + 2 * HOUR + times.CLOCK_SKEW)
    with pytest.raises(VerificationError, match="in the future"):
        verify(kernel, NOW + 3 * HOUR)


@pytest.mark.parametrize("ended", ["retired", "revoked"])
def test_a_key_that_is_no_longer_in_force_cannot_backdate_a_record(kernel, ended):
    assert verify(kernel, trust=getattr(kernel, ended)(NOW + 3 * HOUR))
    with pytest.raises(VerificationError, match=ended):
        verify(kernel, trust=getattr(kernel, ended)(NOW + HOUR))


@pytest.mark.parametrize("edit", [{"version": 2}, {"responder": "sales"}])
def test_only_version_2_names_a_responder(kernel, edit):
    with pytest.raises(VerificationError, match="version 2 if it names a responder"):
        verify(kernel, **edit)


def test_no_input_of_the_id_contains_the_separator():
    assert derive_ptxn_id("a", "bc", "d", "e", "f") != derive_ptxn_id("ab", "c", "d", "e", "f")
    with pytest.raises(Malformed, match="which is the separator"):
        derive_ptxn_id("a|b", "c", "d", "e", "f")


def test_a_countersigned_id_must_derive_from_the_nonces(kernel):
    record = record_of(kernel, replace(terms_with(kernel), ptxn_id="chosen"))
    with pytest.raises(VerificationError, match="does not derive"):
        verify_ptr(record, kernel.trust, at=NOW, allow_simulated=True)


def test_the_nonces_must_have_the_countersigned_hashes(kernel):
    nonces = Nonces((terms := terms_with(kernel)).ptxn_id, *NONCES)
    terms.check_derives(nonces)
    with pytest.raises(VerificationError, match="not those of this transaction"):
        replace(terms, responding_nonce_sha256=DIGEST).check_derives(nonces)


def test_only_the_responders_key_countersigns(kernel):
    terms, other = terms_with(kernel), Ed25519PrivateKey.generate()
    terms.check_countersigned(terms.countersign(kernel.key), kernel.key.public_key())
    with pytest.raises(VerificationError, match="is not the responder's"):
        terms.check_countersigned(terms.countersign(other), other.public_key())


def test_a_record_from_simulated_hardware_is_refused_by_default(kernel):
    assert verify(kernel).simulated
    with pytest.raises(VerificationError, match="simulated hardware"):
        verify_ptr(record_of(kernel, terms_with(kernel)), kernel.trust, at=NOW)
