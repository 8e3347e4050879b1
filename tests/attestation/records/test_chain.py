"""Tests the ordering rules of a log, regardless of who signed its entries."""

import dataclasses
from datetime import timedelta

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from attestation.encoding.keys import Jwk
from attestation.encoding.merkle import CompactTree
from attestation.errors import VerificationError
from attestation.records.identity.succession import Handover
from attestation.records.log.chain import Chain
from attestation.records.log.entry import Entry
from attestation.records.log.statement import Signed
from attestation.verify import load_trust

ZEROS = "0" * 64


@pytest.fixture
def begun(demo):
    """Returns a chain with one entry, and the next entry."""
    lines = (demo.folder / "audit/events.jsonl").read_bytes().splitlines()
    chain = Chain(load_trust(demo.trust).kernels[0].lineage[0].key, CompactTree(), {})
    chain.admit(Signed.from_json(lines[0]))
    return chain, Entry.read(Signed.from_json(lines[1]))


def test_an_entry_must_name_the_kernel_link_to_its_stream_and_not_go_back_in_time(begun):
    chain, entry = begun
    for change, words in (
        ({"log_index": 2}, "found entry 2 where entry 1 belongs"),
        ({"kernel_id": ZEROS}, "names another kernel"),
        ({"prior_event_hash": ZEROS}, "does not link"),
        ({"occurred_at": chain.last_time - timedelta(milliseconds=1)}, "dated before"),
    ):
        with pytest.raises(VerificationError, match=words):
            chain.append(dataclasses.replace(entry, header=replace(entry.header, **change)))
    chain.append(entry)


def test_a_checkpoint_must_have_the_root_of_its_entries(begun):
    chain, _ = begun
    with pytest.raises(VerificationError, match="do not give the signed root"):
        chain.close_commit(replace(chain.next_checkpoint(), root_hash=ZEROS))
    chain.close_commit(chain.next_checkpoint())


def test_a_handover_must_be_of_this_log_and_the_only_one_at_its_place(begun):
    chain, entry = begun
    successor = Jwk.of(Ed25519PrivateKey.generate().public_key())
    handover = Handover(1, Jwk.of(chain.key), successor, 1, ZEROS, entry.header.occurred_at)
    checkpoint = chain.next_checkpoint()
    with pytest.raises(VerificationError, match="not the one that was handed over"):
        chain.expect([handover])
    with pytest.raises(VerificationError, match="disagree on the succession"):
        chain.expect([replace(handover, root_hash=checkpoint.root_hash)])


def test_a_commit_opens_only_with_the_kernels_next_checkpoint(begun, demo):
    lines = (demo.folder / "audit/checkpoints.jsonl").read_bytes().splitlines()
    chain, (first, second) = begun[0], map(Signed.from_json, lines[:2])
    assert chain.open_commit(first).prior_size == 0
    with pytest.raises(VerificationError, match="not the one that was signed"):
        chain.open_commit(Signed(first.body, second.statement))
    with pytest.raises(VerificationError, match="follows size 0 is missing"):
        chain.open_commit(second)
