"""Tests which handovers form a succession of kernel keys."""

from datetime import UTC, datetime, timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from attestation.encoding import canonical
from attestation.encoding.keys import Jwk
from attestation.errors import Malformed, VerificationError
from attestation.records.identity.succession import Handover, verify_succession

NOW = datetime(2030, 1, 1, tzinfo=UTC)
KEYS = [Ed25519PrivateKey.generate() for _ in range(3)]
PUBLIC = [Jwk.of(each.public_key()) for each in KEYS]


def handover(old, new, size=5, at=NOW):
    return Handover(1, PUBLIC[old], PUBLIC[new], size, "0" * 64, at).signed(KEYS[old], KEYS[new])


@pytest.mark.parametrize("earlier", [{"size": 4}, {"at": NOW - timedelta(seconds=1)}])
def test_a_handover_cannot_be_earlier_than_the_one_before(earlier):
    verify_succession([handover(0, 1, **earlier), handover(1, 2)], PUBLIC[2])
    with pytest.raises(VerificationError, match="out of order"):
        verify_succession([handover(0, 1), handover(1, 2, **earlier)], PUBLIC[2])


def test_a_handover_is_of_one_kind():
    move = canonical.to_object(handover(0, 1)) | {"move": True}
    assert canonical.convert(move, Handover, "it").changes_machine
    for also in {"failover": True}, {"recovery": "a record"}:
        with pytest.raises(Malformed, match="only one of a failover, a move and a recovery"):
            canonical.convert(move | also, Handover, "it")


def test_the_handovers_must_lead_through_distinct_keys_to_the_kernels():
    for succession, last in (
        ([handover(0, 1)], 2),
        ([handover(0, 1), handover(2, 1)], 1),
        ([handover(0, 1), handover(1, 0)], 0),
    ):
        with pytest.raises(VerificationError, match="do not form a chain of distinct keys"):
            verify_succession(succession, PUBLIC[last])
