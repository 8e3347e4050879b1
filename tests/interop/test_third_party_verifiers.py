"""Checks the demo's files as docs/formats.md describes. Nothing here imports this project."""

import base64
import hashlib
import json

import pytest
import rfc8785
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from jwcrypto import jwk, jws, jwt
from scitt_cose import parse_signed_statement, verify_receipt


def decode(text):
    return base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))


def sha256(data):
    return hashlib.sha256(data).digest()


def lines(demo, name):
    return [json.loads(line) for line in (demo.folder / "audit" / name).read_bytes().splitlines()]


def split(record):
    fields = dict(record)
    statement = decode(fields.pop("gec_signature"))
    return rfc8785.dumps(fields), statement


def verify_detached(document, field, pem):
    fields = dict(document)
    header, _, signature = fields.pop(field).split(".")
    payload = base64.urlsafe_b64encode(rfc8785.dumps(fields)).rstrip(b"=").decode()
    jws.JWS().deserialize(f"{header}.{payload}.{signature}", jwk.JWK.from_pem(pem), "EdDSA")


def merkle_root(leaves):
    if len(leaves) == 1:
        return sha256(b"\0" + leaves[0])
    half = 1 << (len(leaves) - 1).bit_length() - 1
    return sha256(b"\1" + merkle_root(leaves[:half]) + merkle_root(leaves[half:]))


def root_by_path(leaf, index, size, path):
    if size == 1:
        assert not path
        return leaf
    half, sibling = 1 << (size - 1).bit_length() - 1, bytes.fromhex(path[-1])
    if index < half:
        return sha256(b"\1" + root_by_path(leaf, index, half, path[:-1]) + sibling)
    return sha256(b"\1" + sibling + root_by_path(leaf, index - half, size - half, path[:-1]))


@pytest.fixture
def kernel_pem(demo):
    return (demo.folder / "kernel.pub.pem").read_bytes()


@pytest.fixture
def service_pem(demo):
    return (demo.folder / "transparency.pub.pem").read_bytes()


def test_scitt_cose_verifies_every_statement_and_receipt(demo, kernel_pem, service_pem):
    receipts = {line["statement_sha256"]: decode(line["receipt"]) for line in lines(demo, "receipts.jsonl")}
    records = lines(demo, "events.jsonl") + lines(demo, "checkpoints.jsonl")
    assert len(records) == len(receipts) > 40
    for body, statement in map(split, records):
        parsed = parse_signed_statement(statement, public_key_pem=kernel_pem)
        assert parsed["signature_verified"] is True
        assert parsed["payload"] == sha256(body)
        assert not parse_signed_statement(statement, public_key_pem=service_pem)["signature_verified"]

        leaf = sha256(statement).hex()
        assert verify_receipt(receipts[leaf], leaf_entry_hex=leaf, log_public_key_pem=service_pem).ok
        assert not verify_receipt(receipts[leaf], leaf_entry_hex="00" * 32, log_public_key_pem=service_pem).ok


def test_jwcrypto_verifies_the_acd_record(demo, kernel_pem):
    record = json.loads((demo.folder / "acd.json").read_bytes())
    verify_detached(record, "gec_signature", kernel_pem)
    with pytest.raises(jws.InvalidJWSSignature):
        verify_detached(record | {"hem_status": "SUSPENDED"}, "gec_signature", kernel_pem)
    issued = [entry for entry in lines(demo, "events.jsonl") if entry["event_type"] == "ACD_RECORD_ISSUED"]
    assert [entry["acd_record_sha256"] for entry in issued] == [sha256(rfc8785.dumps(record)).hex()]


def test_links_and_checkpoints_follow_from_the_entries(demo):
    bodies, heads = [], {}
    for index, entry in enumerate(lines(demo, "events.jsonl")):
        assert entry["log_index"] == index
        assert (entry["prior_event_id"], entry["prior_event_hash"]) == heads.get(entry["so_id"], (None, None))
        bodies.append(split(entry)[0])
        heads[entry["so_id"]] = entry["event_id"], sha256(bodies[-1]).hex()
    size = 0
    for checkpoint in lines(demo, "checkpoints.jsonl"):
        assert checkpoint["prior_size"] == size
        size = checkpoint["size"]
        assert checkpoint["root_hash"] == merkle_root(bodies[:size]).hex()
    assert size == len(bodies)


def test_a_callers_records_lead_from_entries_of_the_log_to_its_checkpoints(demo):
    entries, checkpoints = lines(demo, "events.jsonl"), lines(demo, "checkpoints.jsonl")
    records = [json.loads(line) for line in (demo.folder / "records.jsonl").read_text().splitlines()]
    assert len(records) > 10
    for record in records:
        index, checkpoint = record["log_index"], record["checkpoint"]
        leaf = sha256(b"\0" + split(entries[index])[0])
        assert (leaf.hex(), checkpoint in checkpoints) == (record["leaf_hash"], True)
        assert root_by_path(leaf, index, checkpoint["size"], record["path"]).hex() == checkpoint["root_hash"]


def test_the_first_quote_binds_the_key_the_manifest_and_the_empty_log(demo, kernel_pem):
    entry, key = lines(demo, "events.jsonl")[0], load_pem_public_key(kernel_pem).public_bytes_raw()
    verify_detached(entry["manifest"], "manifest_signature", kernel_pem)
    empty = {
        "version": 1,
        "kernel_id": sha256(key).hex(),
        "prior_size": 0,
        "size": 0,
        "root_hash": sha256(b"").hex(),
    }
    nonce, manifest = sha256(rfc8785.dumps(empty)), sha256(rfc8785.dumps(entry["manifest"]))
    assert sha256(b"soos-gec evidence 1\0" + key + manifest + nonce) in decode(
        entry["evidence"]["tpm-quote"][1]
    )


def test_a_statement_names_no_object_and_no_party(demo):
    for entry in lines(demo, "events.jsonl"):
        statement = split(entry)[1]
        for name in "so_id", "agent_id", "mandate_id", "event_type":
            assert not entry[name] or entry[name].encode() not in statement


def test_jwcrypto_verifies_what_the_kernel_signs_inside_entries(demo, kernel_pem):
    entries = lines(demo, "events.jsonl")
    tokens = [entry["mandate_jwt"] for entry in entries if entry["event_type"] == "MANDATE_BOUND"]
    [child] = [token for token in tokens if b"parent_mandate_id" in decode(token.split(".")[1])]
    claims = json.loads(jwt.JWT(jwt=child, key=jwk.JWK.from_pem(kernel_pem), algs=["EdDSA"]).claims)
    [attachment] = [entry["attachment"] for entry in entries if "attachment" in entry]
    for sealed in claims["delegation_chain"][1], attachment:
        verify_detached(sealed, "gec_signature", kernel_pem)

    records = [entry for entry in entries if "session_block" in entry]
    assert len(records) == 10
    for record in records:
        verify_detached(record["session_block"], "kernel_signature", kernel_pem)
        covered = [split(entry)[0] for entry in entries if entry["session_id"] == record["session_id"]][:-1]
        assert record["session_block"]["merkle_root"] == merkle_root(covered).hex()
