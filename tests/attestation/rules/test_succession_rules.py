"""Tests the rules for a kernel that has a new key or a new machine."""

from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from attestation.encoding.keys import Jwk
from attestation.errors import Denied, VerificationError
from attestation.records.events import HandoverInitiated
from attestation.rules import peers
from attestation.rules.succession.moves import check_move
from attestation.rules.succession.withholding import check_released

TPM, OTHER_TPM = "a" * 64, "b" * 64


def test_a_move_goes_to_the_key_and_the_tpm_in_the_old_kernels_last_entry():
    key, other_key = (Jwk.of(Ed25519PrivateKey.generate().public_key()) for _ in range(2))
    handover = SimpleNamespace(successor=key)
    check_move(handover, HandoverInitiated(key, TPM), TPM)
    for last_entry in HandoverInitiated(other_key, TPM), HandoverInitiated(key, OTHER_TPM):
        with pytest.raises(VerificationError, match="to another key or another TPM"):
            check_move(handover, last_entry, TPM)


def test_content_that_was_discarded_after_a_recovery_is_not_released():
    check_released({"one": "discarded"}, "another")
    with pytest.raises(VerificationError, match="discarded after a recovery"):
        check_released({"one": "discarded"}, "one")


def test_a_peers_succession_cannot_end_at_a_key_that_is_known_to_be_retired():
    successors = {"first": "second", "second": "third"}
    peers.check_succession(successors, ["first", "second", "third"])
    with pytest.raises(Denied, match="the key of second is retired, and third has succeeded it"):
        peers.check_succession(successors, ["first", "second"])
