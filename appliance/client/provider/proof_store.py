"""Where `AcdMiddleware` remembers used proofs, so that all of its processes refuse a replay."""

import os
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Protocol, runtime_checkable

from attestation.errors import Overloaded, Unavailable

MAX_PROOFS, MAX_UNVERIFIED = 200_000, 10_000
BUSY_SECONDS, VERSION = 5, 1
SCHEMA = (
    "CREATE TABLE proofs (key TEXT PRIMARY KEY, until REAL NOT NULL, verified INT NOT NULL) WITHOUT ROWID",
    "CREATE INDEX by_age ON proofs (until)",
    # Counting the rows for each request would take too long.
    "CREATE TABLE counts (verified INT PRIMARY KEY, count INT NOT NULL)",
    "INSERT INTO counts VALUES (0, 0), (1, 0)",
    "CREATE TRIGGER added AFTER INSERT ON proofs BEGIN "
    "UPDATE counts SET count = count + 1 WHERE verified = new.verified; END",
    "CREATE TRIGGER removed AFTER DELETE ON proofs BEGIN "
    "UPDATE counts SET count = count - 1 WHERE verified = old.verified; END",
    "CREATE TABLE created (at INT NOT NULL)",
    f"PRAGMA user_version = {VERSION}",
)


@runtime_checkable
class ProofStore(Protocol):
    """
    A set of used proofs that every process of an API shares. Implement it if the API has several hosts.

    `AcdMiddleware` calls it from several threads, and responds with status 503 if it raises an exception. The
    store must not drop a key before the time `until` that was given to `add`, even when it is full or
    restarts.
    """

    def add(self, key: str, until: float, *, verified: bool) -> bool:
        """
        Adds `key` atomically, and keeps it until the Unix time `until`. Returns false if it was present.

        `verified` is false if the request was refused and the proof's signer is not a known kernel, so that
        anyone could have sent it. Limit the number of those keys separately, so that strangers cannot fill
        the store.
        """

    def contains(self, key: str) -> bool:
        """Returns whether `key` has been added, and is still kept."""


class SqliteProofStore:
    """
    A `ProofStore` for the processes of one host. Without a `path`, it is in this process's memory.

    It evicts proofs only by age, because evicting an unexpired proof under load would allow its replay.
    """

    def __init__(self, path: Path | None) -> None:
        self._path, self._lock = path and path.absolute(), threading.Lock()
        # A connection must not be used across a fork, so each process opens its own.
        self._connections: dict[int, sqlite3.Connection] = {}
        with self._reporting():
            if self._path is None:
                self._connections[0] = self._connect()
                created = _prepare(self._connections[0])
            else:
                # Opening an existing file here would release this process's SQLite locks on it.
                with suppress(FileExistsError):
                    self._path.touch(0o600, exist_ok=False)
                with closing(self._connect()) as connection:
                    created = _prepare(connection)
        # The store knows no proof from before its creation. A commit is not synced, so it survives the end of
        # a process but not always that of the machine, and the monotonic clock starts with the machine.
        now = time.time()
        self.complete_since = int(max(min(created, now), now - time.monotonic()))

    @property
    def path(self) -> Path | None:
        return self._path

    def add(self, key: str, until: float, *, verified: bool) -> bool:
        limit = MAX_PROOFS if verified else MAX_UNVERIFIED
        with self._connected() as connection, connection:
            connection.execute("BEGIN IMMEDIATE")
            connection.execute("DELETE FROM proofs WHERE until < ?", (time.time(),))
            if _has(connection, key):
                return False
            [count] = connection.execute(
                "SELECT count FROM counts WHERE verified = ?", (verified,)
            ).fetchone()
            if count >= limit:
                raise Overloaded(f"the replay cache is full, with {limit} unexpired proofs")
            connection.execute("INSERT INTO proofs VALUES (?, ?, ?)", (key, until, verified))
        return True

    def contains(self, key: str) -> bool:
        with self._connected() as connection:
            return _has(connection, key)

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        owner = os.getpid() if self._path else 0
        with self._lock, self._reporting():
            if owner not in self._connections:
                self._connections[owner] = self._connect()
            yield self._connections[owner]

    def _connect(self) -> sqlite3.Connection:
        # With `mode=rw`, a file that was deleted is an error, and is not replaced with an empty one.
        name = f"{self._path.as_uri()}?mode=rw" if self._path else ":memory:"
        connection = sqlite3.connect(
            name, BUSY_SECONDS, isolation_level=None, check_same_thread=False, uri=True
        )
        connection.execute("PRAGMA synchronous = NORMAL")
        return connection

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            raise Unavailable(f"cannot use the file of used proofs {self._path}: {error}") from error


def _has(connection: sqlite3.Connection, key: str) -> bool:
    return connection.execute("SELECT 1 FROM proofs WHERE key = ?", (key,)).fetchone() is not None


def _prepare(connection: sqlite3.Connection) -> int:
    """Creates the tables unless another process has done so, and returns the time of their creation."""
    with connection:
        connection.execute("BEGIN IMMEDIATE")
        if connection.execute("SELECT 1 FROM sqlite_master").fetchone() is None:
            for statement in SCHEMA:
                connection.execute(statement)
            connection.execute("INSERT INTO created VALUES (?)", (int(time.time()),))
        if connection.execute("PRAGMA user_version").fetchone() != (VERSION,):
            raise sqlite3.DatabaseError("it is another program's database, or is from a later release")
        [created] = connection.execute("SELECT at FROM created").fetchone()
    deadline = time.monotonic() + BUSY_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            return int(created)
        except sqlite3.OperationalError as error:
            # SQLite does not always wait here for another worker that is starting too.
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)
