"""Edits and searches a log's database, whose entries and receipts are compressed."""

import sqlite3
from contextlib import closing, contextmanager
from itertools import groupby
from pathlib import Path

import psycopg

from appliance.host.postgres import dialect
from appliance.ledger.compression import entries, receipts
from appliance.ledger.store import read_entries
from attestation.records.log.registration import Registration
from tests.support.postgres import execute
from tests.support.raw_keys import ALL, decompressed

REPLACE_IN_BYTES = """
    CREATE OR REPLACE FUNCTION replace(bytea, text, text) RETURNS bytea
    RETURN convert_to(replace(convert_from($1, 'UTF8'), $2, $3), 'UTF8');
"""


@contextmanager
def connected(place):
    """Yields a function that runs a statement, in one transaction on a file or at a PostgreSQL URL."""
    if isinstance(place, Path):
        with closing(sqlite3.connect(place)) as connection, connection:
            connection.execute("BEGIN IMMEDIATE")
            yield lambda sql, values=(): connection.execute(sql, values).fetchall()
        return
    with psycopg.connect(place) as connection:

        def run(sql, values=()):
            cursor = connection.execute(dialect(sql), values)
            return cursor.fetchall() if cursor.description else None

        yield run


def edit(place, script, compress=True):
    """
    Runs a script on the uncompressed tables `entries` and `registrations`, as version 3 had them.

    The result is compressed again, as an attacker would do it, so only the kernel's own checks can notice.
    """
    with connected(place) as run:
        _uncompress(run)
    if isinstance(place, Path):
        with closing(sqlite3.connect(place)) as connection:
            connection.executescript(script)
    else:
        execute(place, REPLACE_IN_BYTES + script)
    if compress and "DROP TABLE" not in script:
        with connected(place) as run:
            _compress_entries(run)
            _compress_receipts(run)


def readable_bytes(path):
    """Returns a file's bytes and, for a log, its decompressed rows, so that a search misses nothing."""
    return path.read_bytes() + decompressed(path)


def _uncompress(run):
    _update(run, [(index, each.body, each.statement) for index, each in read_entries(run, 0, ALL)])
    for group, service, content in run("SELECT id, service, content FROM receipt_groups ORDER BY id DESC"):
        for digest, *fields in receipts.read(content):
            run(
                "INSERT INTO registrations VALUES (?, ?, ?, ?, ?) ON CONFLICT DO NOTHING",
                (digest, service, *fields),
            )
        run("DELETE FROM receipt_keys WHERE group_id = ?", [group])
        run("DELETE FROM receipt_groups WHERE id = ?", [group])


def _compress_entries(run):
    ends = [size for (size,) in run("SELECT size FROM checkpoints")]
    stored = read_entries(run, 0, ALL)
    # A chain has only consecutive entries of one commit.
    keys = {index: (index - at, sum(end <= index for end in ends)) for at, (index, _) in enumerate(stored)}
    for _, commit in groupby(stored, lambda row: keys[row[0]]):
        indices, signed = zip(*commit, strict=True)
        _update(run, entries.compress(indices[0], signed))


def _compress_receipts(run):
    rows = run("SELECT service, statement_sha256, CAST(receipt AS BLOB), leaf, statement FROM registrations")
    for number, (service, digest, *fields) in enumerate(rows, 1):
        [([key], content)] = receipts.compress({digest: Registration(*fields)})
        # The ids are negative, because a running kernel may be adding a group.
        run("INSERT INTO receipt_groups VALUES (?, ?, ?)", (-number, service, content))
        run("INSERT INTO receipt_keys VALUES (?, ?)", (key, -number))
    run("DELETE FROM registrations")


def _update(run, rows):
    for index, body, statement in rows:
        run("UPDATE entries SET body = ?, statement = ? WHERE log_index = ?", (body, statement, index))
