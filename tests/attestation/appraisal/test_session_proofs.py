"""Tests that a session proof counts only while the trust file accepts the key that signed it."""

import dataclasses
import json
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from attestation.encoding.keys import Jwk
from attestation.errors import VerificationError
from attestation.records.identity.succession import Handover
from attestation.records.log.session_block import SessionBlock
from attestation.verify import verify_session_proof
from tests.support.listed_kernel import ListedKernel
from tests.support.rig import CHECK

pytestmark = pytest.mark.in_memory
HOUR = timedelta(hours=1)


@pytest.fixture(scope="module")
def proven(rig):
    """Returns the kernel, the log index of an entry of a closed session, and the entry's proof."""
    session = rig.engage()[2]
    session.transition(CHECK)
    index = rig.last_entry().header.log_index
    session.close()
    return ListedKernel(rig.key("kernel"), rig.now()), index, rig.auditor.inspections.proof(index)


def test_a_revocation_of_the_key_also_covers_proofs_with_an_earlier_date(rig, proven):
    kernel, index, proof = proven
    trust = kernel.revoked(later := rig.now() + HOUR)
    assert verify_session_proof(proof, trust, at=later - HOUR, allow_simulated=True).log_index == index
    with pytest.raises(VerificationError, match="is revoked"):
        verify_session_proof(proof, trust, at=later, allow_simulated=True)


def test_a_retired_key_proves_only_entries_from_before_its_handover(rig, proven):
    kernel, index, proof = proven
    assert verify_session_proof(proof, kernel.retired(rig.now(), index + 1), allow_simulated=True)
    with pytest.raises(VerificationError, match="was retired before it signed this entry"):
        verify_session_proof(proof, kernel.retired(rig.now(), index), allow_simulated=True)


def test_a_retired_key_cannot_sign_the_block_around_its_successors_entry(rig, proven):
    kernel, index, proof = proven
    earlier, parsed = Ed25519PrivateKey.generate(), json.loads(proof)
    block = SessionBlock.verified(parsed["session_block"], kernel.public.key)
    forged = json.dumps(parsed | {"session_block": block.seal(earlier)})
    handover = Handover(1, Jwk.of(earlier.public_key()), kernel.public, index, "0" * 64, rig.now())
    trust = dataclasses.replace(kernel.trust, kernels=[replace(kernel.certificate, succession=(handover,))])
    assert verify_session_proof(proof, trust, allow_simulated=True).log_index == index
    with pytest.raises(VerificationError, match="was retired before"):
        verify_session_proof(forged, trust, allow_simulated=True)


def test_a_proof_from_simulated_hardware_is_refused_by_default(proven):
    kernel, _, proof = proven
    assert verify_session_proof(proof, kernel.trust, allow_simulated=True).simulated
    with pytest.raises(VerificationError, match="simulated hardware"):
        verify_session_proof(proof, kernel.trust)
