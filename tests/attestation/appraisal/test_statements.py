"""Tests the check of a SCITT statement's issuer, which comes before that of its receipt."""

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from attestation.appraisal.statements import Submission, verify_registered
from attestation.encoding import cose
from attestation.errors import GecError


@pytest.mark.parametrize(
    ("payload", "words"),
    [
        (None, "give it with --payload"),
        (b"edited", "^the statement: .*does not verify"),
        (b"signed", "carries no receipt"),
    ],
)
def test_a_detached_statement_needs_the_payload_that_its_issuer_signed(payload, words):
    key = Ed25519PrivateKey.generate()
    statement = cose.sign({cose.ALG: cose.EDDSA}, b"signed", key, detached=True)
    with pytest.raises(GecError, match=words):
        verify_registered(Submission(statement, payload=payload), key.public_key(), key.public_key())
