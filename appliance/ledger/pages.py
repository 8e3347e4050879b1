"""
The snapshot file, which stores numbered tables in pages.

The hash of each page is kept in memory, so any changed, added or missing row is detected.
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
from attestation.encoding import durable
from attestation.encoding.digests import sha256
from attestation.errors import LogDamaged, Unavailable

SCHEMA = Schema(
    application_id=int.from_bytes(b"GECS"),
    version=1,
    tables="CREATE TABLE pages (id INTEGER PRIMARY KEY, content BLOB NOT NULL)",
)
PAGES = 1 << 14
# Each table also has a front page. It contains either the hashes of the other pages or all of the table's
# rows.
FRONT = PAGES

_KEEP = "INSERT INTO pages VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET content = excluded.content"
_ROWS, _HASHES = msgspec.msgpack.Decoder(dict[bytes, bytes]), msgspec.msgpack.Decoder(dict[int, bytes])

# Maps a table number and a page number to the page's content.
Changes = dict[tuple[int, int], bytes]


class SnapshotUnusable(Unavailable):
    """The snapshot is damaged. This does not imply damage to the log, from which a new snapshot is built."""


class PageFile:
    """A thread-safe file of pages. The file is created by the first write."""

    def __init__(self, path: Path, on_damage: Callable[[SnapshotUnusable], None]) -> None:
        self._path, self._on_damage = path, on_damage
        self._database: Database | None = None
        # This lock is held from the change of a page until its hash has been updated.
        self.lock = threading.RLock()

    def read(self, table: int, page: int, digest: bytes | None) -> bytes:
        """
        Returns a page's content, checked against `digest`. If `digest` is None, the content is unverified.
        """
        with self._using() as database:
            found = database.query(
                "SELECT CAST(content AS BLOB) FROM pages WHERE id = ?", (table << 32 | page,)
            )
            if not (found and found[0][0] and digest in (None, sha256(found[0][0]))):
                raise LogDamaged(f"page {page} of table {table} is missing, or not the one that was written")
            return bytes(found[0][0])

    def write(self, changes: Changes) -> None:
        """Writes the changes atomically."""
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
                found = SnapshotUnusable(
                    f"{self._path.name} is damaged ({error}); restart the kernel to rebuild it"
                )
                self._on_damage(found)
                raise found from error


def discard(path: Path) -> None:
    with disk.writing(path):
        for each in files_of(path):
            durable.remove(each)


class PagedRows:
    """One table of the file. Rows are JSON, which preserves integers of any size and time zone offsets."""

    def __init__(self, file: PageFile, table: int, types: tuple[Any, ...], salt: bytes) -> None:
        """Opens a table. The salt stops callers from choosing ids that all fall on the same page."""
        self._file, self._table, self._salt = file, table, salt
        self._key, self._value = map(msgspec.json.Decoder, types)
        self.hashes: dict[int, bytes] = {}
        # The cache key includes the page's hash, so a cached page is never stale. The cache helps iteration,
        # which reads a page's rows one after another.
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
        """
        Returns the pages to write for these rows, and the resulting hashes. A value of None deletes a row.
        """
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
