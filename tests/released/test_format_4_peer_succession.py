"""A transaction, from simulated hardware, with a peer that had rotated its key and has a named responder."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from appliance.peer import settings
from appliance.peer.succession import followed_identities
from attestation.encoding.ids import kia_urn
from attestation.errors import Denied
from attestation.records.identity.certificate import read_certificate
from attestation.records.identity.kia_revocation import KiaRevocation
from attestation.rules.peers import identities_in
from attestation.verify import load_trust, reconcile, verify_ptr
from tests.support.faults import patched
from tests.support.released import LATER

FOLDER = Path(__file__).parent / "4-peer-succession"
# The trust file for the peer lists only the key that it had before the rotation.
TRUST, THEIRS = load_trust(FOLDER / "trust.toml"), load_trust(FOLDER / "peer-trust.toml")
RECORD = (FOLDER / "ptr.json").read_text()


def test_the_two_logs_agree_on_the_transaction():
    packages = FOLDER / "audit.zip", FOLDER / "peer-audit.zip"
    [found] = reconcile(*packages, TRUST, THEIRS, at=LATER, allow_simulated=True).matching
    assert (found.ptxn_id, found.ptr["version"]) == (json.loads(RECORD)["ptxn_id"], 2)


def test_the_record_verifies_under_the_earlier_key():
    found = verify_ptr(RECORD, THEIRS, at=LATER, allow_simulated=True)
    assert found.responder == "deliveries"
    assert found.earlier_responding_kias == (kia_urn(THEIRS.kernels[0].kernel_key.fingerprint),)
    assert found.responding_kia not in found.earlier_responding_kias


def test_earlier_identities_are_given_only_if_their_operator_is_known():
    shared = replace(THEIRS, operators=[*THEIRS.operators, *TRUST.operators], kernels=[])
    assert verify_ptr(RECORD, shared, at=LATER, allow_simulated=True).earlier_responding_kias == ()


def test_a_kernel_follows_only_a_valid_unrevoked_successor_from_the_listed_peers_operator():
    certificate = read_certificate(token := json.loads(RECORD)["responding_gec_certificate"])
    kias, now, key = identities_in(certificate), certificate.not_before, certificate.kernel_key.fingerprint
    listed = settings.Peer(kias[0], "127.0.0.1:1", "https://127.0.0.1:1", FOLDER / "peer-trust.toml")
    assert followed_identities([listed], token, now) == kias
    revoked = replace(
        THEIRS, revocations=[KiaRevocation(1, certificate.operator_key, "key", key, now, "Leaked")]
    )
    shared = replace(THEIRS, operators=[*THEIRS.operators, *TRUST.operators], kernels=[])
    for trust, at, words in (
        (THEIRS, certificate.not_after, "is valid from"),
        (revoked, now, "is revoked"),
        (shared, now, "several operators"),
    ):
        with (
            patched(settings, "load_trust", lambda _, trust=trust: trust),
            pytest.raises(Denied, match=words),
        ):
            followed_identities([listed], token, at)
