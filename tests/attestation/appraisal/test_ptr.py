"""Tests PEER Transaction Records that the responding kernel's own key has countersigned."""

import json
from datetime import UTC, datetime, timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from attestation.encoding import times
from attestation.encoding.ids import kia_urn
from attestation.errors import Malformed, VerificationError
from attestation.records.exchange.ptr import Terms, derive_ptxn_id
from attestation.verify import verify_ptr
from tests.support.listed_kernel import DAY, ListedKernel

NOW, HOUR, DIGEST = datetime(2030, 1, 1, tzinfo=UTC), timedelta(hours=1), "ab" * 32


@pytest.fixture(scope="module")
def kernel():
    return ListedKernel(Ed25519PrivateKey.generate(), NOW)


def verify(kernel, began=NOW, trust=None, **edits):
    kias = kia_urn(DIGEST), kia_urn(kernel.public.fingerprint)
    terms = Terms("id", *kias, times.show(began), DIGEST, DIGEST, "rooms", None, "API_CALL")
    record = json.dumps(terms.document(terms.countersign(kernel.key), None) | edits)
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
