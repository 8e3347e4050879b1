"""Searches files for a key's bytes. It imports no test modules, because it also runs inside the image."""

import base64
import sqlite3
from contextlib import closing

from appliance.ledger.compression import receipts
from appliance.ledger.store import SCHEMA, read_entries

MIB = 1 << 20
ALL = 1 << 40


def decompressed(path):
    """Returns the entries and the grouped receipts if the file is a log's database, and changes no file."""
    with path.open("rb") as file:
        header = file.read(72)
    if not header.startswith(b"SQLite format 3") or int.from_bytes(header[68:]) != SCHEMA.application_id:
        return b""
    # Without a write-ahead log, even a read-only connection would create one.
    mode = "mode=ro" if path.with_name(f"{path.name}-wal").exists() else "immutable=1"
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)) as connection:
        entries = read_entries(lambda sql, values: connection.execute(sql, values).fetchall(), 0, ALL)
        found = [each.body + each.statement for _, each in entries]
        if connection.execute("SELECT 1 FROM sqlite_schema WHERE name = 'receipt_groups'").fetchall():
            for (content,) in connection.execute("SELECT content FROM receipt_groups"):
                found += (field for item in receipts.read(content) for field in item if field)
    return b"".join(found)


def forms_of(key):
    return [
        form
        # A key inside a file such as PKCS#8 can have any of three Base64 alignments.
        for part in (key[:30], key[1:31], key[2:])
        for form in (part, part.hex().encode(), base64.b64encode(part), base64.urlsafe_b64encode(part))
    ]


def holds(path, key):
    forms, tail, empty = forms_of(key), b"", bytes(MIB)
    with path.open("rb") as file:
        while block := file.read(MIB):
            if block != empty and any(form in tail + block for form in forms):
                return True
            tail = block[-100:]
    rows = decompressed(path)
    return any(form in rows for form in forms)


def files_under(*folders):
    return [path for folder in folders for path in folder.rglob("*") if path.is_file()]
