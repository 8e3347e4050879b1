"""Reads a stored database of version 4 as docs/formats.md describes it, without the kernel's decoder."""

import hashlib
import shutil
import zlib
from contextlib import closing
from pathlib import Path

import msgspec

from appliance.ledger.compression.dictionary import DICTIONARY
from appliance.ledger.store import Store
from attestation.records.log.registration import Registration
from attestation.records.log.statement import Signed
from tests.support.stored_rows import connected

ROOT = Path(__file__).parents[3]


def entries_in(rows):
    for index, body, statement in rows:
        if body.startswith(b"{"):
            yield index, Signed(body, statement)
            continue
        position, data = body[1], body[6:]
        assert (body[0], int.from_bytes(body[2:6]), statement) == (1, zlib.crc32(data, position), b"")
        if position == 0:
            stream = zlib.decompressobj(-15, DICTIONARY)
        content = stream.decompress(data)
        end = 4 + int.from_bytes(content[:4])
        yield index, Signed(content[4:end], content[end:])


def test_the_manual_is_enough_to_read_the_entries_and_the_receipts(tmp_path):
    assert hashlib.sha256(DICTIONARY).hexdigest() in (ROOT / "docs/formats.md").read_text()
    path = Path(shutil.copy(ROOT / "tests/released/4/ledger.db", tmp_path))
    with connected(path) as run:
        entries = list(entries_in(run("SELECT * FROM entries ORDER BY log_index")))
        groups, keys = run("SELECT * FROM receipt_groups"), run("SELECT * FROM receipt_keys")
        checkpoints = [statement for (statement,) in run("SELECT statement FROM checkpoints")]
    hashes = {hashlib.sha256(each).digest() for each in (*checkpoints, *(e.statement for _, e in entries))}
    assert groups
    with closing(Store(path)) as store:
        assert entries == store.entries(0, len(entries) + 1)
        for group, service, content in groups:
            items = msgspec.msgpack.decode(zlib.decompressobj(zdict=DICTIONARY).decompress(content[1:]))
            for digest, *fields in items:
                assert (content[0], digest in hashes) == (1, True)
                assert (int.from_bytes(digest[:8], signed=True), group) in keys
                assert Registration(*fields) in store.registrations(service, digest)
