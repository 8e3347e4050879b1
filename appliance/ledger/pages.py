"""
The snapshot's file: numbered tables in pages. Memory holds the hash of each page, so a row cannot be changed,
added or left out unnoticed.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import msgspec

from appliance.host import disk
from appliance.host.sqlite import Database, Schema, files_of
from attestation.encoding.digests import sha256
from attestation.errors import LogDamaged, Unavailable

SCHEMA = Schema(
    application_id=int.from_bytes(b"GECS"),
    version=1,
    tables="CREATE TABLE pages (id INTEGER PRIMARY KEY, content BLOB NOT NULL)",
)
PAGES = 1 << 14
# Beside its pages, a table has this one: the hashes of the others, or else all of its rows.
FRONT = PAGES

_KEEP = "INSERT INTO pages VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET content = excluded.content"
_ROWS, _HASHES = msgspec.msgpack.Decoder(dict[bytes, bytes]), msgspec.msgpack.Decoder(dict[int, bytes])

# From a table and a page to its content.
Changes = dict[tuple[int, int], bytes]


class SnapshotUnusable(Unavailable):
    """That says nothing about the log, from which another is made."""


class PageFile:
    """Any thread may use it. The file is made at the first write."""

    def __init__(self, path: Path, on_damage: Callable[[SnapshotUnusable], None]) -> None:
        self._path, self._on_damage = path, on_damage
        self._database: Database | None = None
        # Held from the moment that a page changes until its hash has.
        self.lock = threading.RLock()

    def read(self, table: int, page: int, digest: bytes | None) -> bytes:
        """Without a digest, what it returns is a claim."""
        with self._using() as database:
            found = database.query(
                "SELECT CAST(content AS BLOB) FROM pages WHERE id = ?", (table << 32 | page,)
            )
            if not (found and found[0][0] and digest in (None, sha256(found[0][0]))):
                raise LogDamaged(f"page {page} of table {table} is missing, or not the one that was written")
            return bytes(found[0][0])

    def write(self, changes: Changes) -> None:
        """All or none."""
        if self._database is None and not self._path.exists():
            SCHEMA.create(self._path)
        with self._using() as database, database.transaction() as connection:
            connection.executemany(_KEEP, sorted((t << 32 | page, c) for (t, page), c in changes.items()))

    def close(self) -> None:
        with self.lock:
            if self._database:
                self._database.close()

    @contextmanager
    def _using(self) -> Iterator[Database]:
        with self.lock:
            try:
                self._database = self._database or Database(self._path, SCHEMA)
                yield self._database
            except LogDamaged as error:
                discard(self._path)
                found = SnapshotUnusable(f"{self._path.name} is damaged ({error}); a start makes it anew")
                self._on_damage(found)
                raise found from error


def discard(path: Path) -> None:
    with disk.writing(path):
        for each in files_of(path):
            each.unlink(missing_ok=True)


class PagedRows:
    """One table of the file. Rows are JSON, which holds integers of any size and a time's offset."""

    def __init__(self, file: PageFile, table: int, types: tuple[Any, ...], salt: bytes) -> None:
        """The salt keeps callers from choosing ids that all fall on one page."""
        self._file, self._table, self._salt = file, table, salt
        self._key, self._value = map(msgspec.json.Decoder, types)
        self.hashes: dict[int, bytes] = {}
        # By its hash too, so that it is never stale. A walk reads each row of a page in turn.
        self._read = lru_cache(maxsize=2)(lambda page, digest: _ROWS.decode(file.read(table, page, digest)))

    def open(self, front: bytes) -> None:
        self.hashes = _HASHES.decode(front)

    def get(self, key: object, /) -> Any:
        try:
            name = msgspec.json.encode(key)
        except UnicodeError:
            return None
        found = self._rows(self._page_of(name)).get(name)
        return found and self._value.decode(found)

    def __iter__(self) -> Iterator[Any]:
        for page in sorted(self.hashes):
            yield from map(self._key.decode, self._rows(page))

    def revised(self, rows: Mapping[Any, Any]) -> tuple[Changes, dict[int, bytes]]:
        """What to write for these rows, of which None deletes one, and the hashes once that is done."""
        by_page: defaultdict[int, dict[bytes, bytes]] = defaultdict(dict)
        for key, value in rows.items():
            name = msgspec.json.encode(key)
            by_page[self._page_of(name)][name] = b"" if value is None else msgspec.json.encode(value)
        changes, hashes = Changes(), dict(self.hashes)
        for page, new in by_page.items():
            kept = {name: value for name, value in (self._rows(page) | new).items() if value}
            changes[self._table, page] = content = msgspec.msgpack.encode(kept)
            hashes[page] = sha256(content)
        changes[self._table, FRONT] = msgspec.msgpack.encode(hashes)
        return changes, hashes

    def _page_of(self, name: bytes) -> int:
        return int.from_bytes(sha256(self._salt + name)[:4]) % PAGES

    def _rows(self, page: int) -> dict[bytes, bytes]:
        with self._file.lock:
            return self._read(page, self.hashes[page]) if page in self.hashes else {}
