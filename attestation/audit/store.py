"""
What an audit remembers, in SQLite tables behind small caches, so that its memory does not grow with the log.

Keys and values are JSON, and are decoded only to the type that their table declares.

Memory still grows with the number of parties, with the mandates and attachments of a single object, with the
lists in the result, and with the earlier checkpoints and records that the log is compared with.
"""

import sqlite3
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar, get_type_hints

import msgspec

from attestation.errors import GecError

K = TypeVar("K")
V = TypeVar("V")

# The number of values that each table keeps in memory. An audit that stays below it never opens a file.
CACHED = 256
KEYS_PER_READ = 256
_encode = msgspec.json.Encoder().encode
_hints: Callable[[type], dict[str, Any]] = cache(get_type_hints)
_ABSENT: Any = object()


@dataclass(frozen=True)
class Form:
    """How to save an attribute that msgspec cannot decode: as a value of type `kind`. None stays None."""

    kind: Any
    dump: Callable[[Any], Any]
    load: Callable[[Any], Any]


class Store:
    """A set of tables. Without a connection, they overflow into a temporary file that SQLite deletes."""

    def __init__(self, connection: sqlite3.Connection | None = None) -> None:
        self._connection = connection
        self._tables: dict[str, Table[Any, Any]] = {}
        self._mutable: list[Table[Any, Any]] = []
        self._kept: dict[str, tuple[object, dict[str, Form]]] = {}

    def table(self, name: str, key: Any, value: Any) -> "Table[Any, Any]":
        """Creates or opens a table. To change one of its values, assign a new one."""
        if name not in self._tables:
            self._tables[name] = Table(self, name, key, value, mutable=False)
        return self._tables[name]

    def mutable_table(self, name: str, key: Any, value: Any) -> "Table[Any, Any]":
        """
        Creates or opens a table whose values may be changed in place.

        A reference to a value is valid until the next `settle`, or the next step of a loop over the table.
        """
        if name not in self._tables:
            self._tables[name] = Table(self, name, key, value, mutable=True)
            self._mutable.append(self._tables[name])
        return self._tables[name]

    def numbered(self, prefix: str) -> Callable[[Any, Any], "Table[Any, Any]"]:
        """Returns a factory for the shared rules, which create their tables in a fixed order and unnamed."""
        made: list[Table[Any, Any]] = []

        def make(key: Any, value: Any) -> "Table[Any, Any]":
            made.append(self.table(f"{prefix} {len(made)}", key, value))
            return made[-1]

        return make

    def keep(self, owner: object, **forms: Form) -> None:
        """
        Saves with the store each attribute that the owner's class body annotates, and restores it if saved.

        Call it once the attributes have their initial values. A store has one owner of each class.
        """
        name, hints = type(owner).__name__, _hints(type(owner))
        forms = {each: forms.get(each) or Form(kind, _same, _same) for each, kind in hints.items()}
        self._kept[name] = owner, forms
        for attribute, text in self._attributes.get(name, {}).items():
            value = _decode(text, None if text == "null" else forms[attribute].kind)
            setattr(owner, attribute, None if value is None else forms[attribute].load(value))

    def settle(self) -> None:
        """Shrinks the caches of the mutable tables. Call it between entries."""
        for each in self._mutable:
            each.shrink()

    def collect(self) -> None:
        """Copies the kept attributes into the store, from where their next owners take them."""
        for name, (owner, forms) in self._kept.items():
            values = ((each, getattr(owner, each), form) for each, form in forms.items())
            self._attributes[name] = {
                each: _encode(None if value is None else form.dump(value)).decode()
                for each, value, form in values
            }

    def flush(self) -> None:
        """Writes everything to the connection, without committing it."""
        self.collect()
        for each in self._tables.values():
            each.flush()

    def close(self) -> None:
        if self._connection:
            self._connection.close()

    @property
    def connection(self) -> sqlite3.Connection:
        if self._connection is None:
            self._connection = sqlite3.connect("", isolation_level=None, check_same_thread=False)
            weakref.finalize(self, self._connection.close)
            self._connection.executescript("PRAGMA temp_store = FILE; PRAGMA journal_mode = OFF; BEGIN")
        return self._connection

    def execute(self, statement: str, *values: object) -> sqlite3.Cursor:
        return self.connection.execute(statement, values)

    def has_table(self, name: str) -> bool:
        found = self._connection and self.execute("SELECT 1 FROM sqlite_master WHERE name = ?", name)
        return bool(found and found.fetchone())

    @property
    def _attributes(self) -> MutableMapping[str, dict[str, str]]:
        return self.table("attributes", str, dict[str, str])


class Table(MutableMapping[K, V]):
    """A mapping with a write-back cache. Like a dict, it keeps its keys in the order of their insertion."""

    def __init__(self, store: Store, name: str, key: Any, value: Any, *, mutable: bool) -> None:
        self._store, self._key, self._value, self._mutable = store, key, value, mutable
        self._name = '"{}"'.format(name.replace('"', '""'))
        self._select = f"SELECT value FROM {self._name} WHERE key = ?"  # noqa: S608
        self._exists = store.has_table(name)
        # The most recently used value comes last.
        self._cache: OrderedDict[K, V] = OrderedDict()
        # The keys that were assigned since the last write, oldest first.
        self._changed: dict[K, None] = {}

    def get(self, key: K, default: Any = None) -> Any:
        if (value := self._cache.get(key, _ABSENT)) is not _ABSENT:
            self._cache.move_to_end(key)
            return value
        if not self._exists or not (row := self._store.execute(self._select, _encode(key)).fetchone()):
            return default
        self._admit(key, value := _decode(row[0], self._value))
        return value

    def __getitem__(self, key: K) -> V:
        value: V = self.get(key, _ABSENT)
        if value is _ABSENT:
            raise KeyError(key)
        return value

    def __contains__(self, key: Any) -> bool:
        return key in self._cache or (self._exists and self.get(key, _ABSENT) is not _ABSENT)

    def __setitem__(self, key: K, value: V) -> None:
        self._changed[key] = None
        self._admit(key, value)

    def __delitem__(self, key: K) -> None:
        if key not in self:
            raise KeyError(key)
        self._cache.pop(key, None)
        self._changed.pop(key, None)
        if self._exists:
            self._run("DELETE FROM {} WHERE key = ?", key)

    def __iter__(self) -> Iterator[K]:
        if not self._exists:
            yield from list(self._changed)
            return
        self.flush()
        after = 0
        while rows := self._run(
            "SELECT rowid, key FROM {} WHERE rowid > ? ORDER BY rowid LIMIT ?", _ABSENT, after, KEYS_PER_READ
        ).fetchall():
            after = rows[-1][0]
            for _, text in rows:
                is_loaded = (key := _decode(text, self._key)) in self._cache
                yield key
                # Otherwise, one entry that changes every value would bring them all into memory.
                if self._mutable and not is_loaded and key in self._cache:
                    self._evict(key)

    def __len__(self) -> int:
        if not self._exists:
            return len(self._cache)
        self.flush()
        return int(self._run("SELECT count(*) FROM {}").fetchone()[0])

    def __bool__(self) -> bool:
        return bool(self._cache or (self._exists and self._run("SELECT 1 FROM {} LIMIT 1").fetchone()))

    def clear(self) -> None:
        self._cache.clear()
        self._changed.clear()
        if self._exists:
            self._run("DELETE FROM {}")

    def shrink(self) -> None:
        while len(self._cache) > CACHED:
            self._evict(next(iter(self._cache)))

    def flush(self) -> None:
        if keys := self._changed | dict.fromkeys(self._cache if self._mutable else ()):
            self._write(keys)
        self._changed.clear()

    def _admit(self, key: K, value: V) -> None:
        self._cache[key] = value
        self._cache.move_to_end(key)
        if not self._mutable and len(self._cache) > CACHED:
            self.shrink()

    def _evict(self, key: K) -> None:
        if key in self._changed:
            # New keys must reach the file in their order.
            self._write(self._changed)
            self._changed.clear()
        elif self._mutable:
            self._write([key])
        del self._cache[key]

    def _write(self, keys: Iterable[K]) -> None:
        if not self._exists:
            self._run("CREATE TABLE {} (key BLOB PRIMARY KEY, value BLOB NOT NULL)")
            self._exists = True
        statement = "INSERT INTO {} VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value"
        rows = ((_encode(key), _encode(self._cache[key])) for key in keys)
        self._store.connection.executemany(statement.format(self._name), rows)

    def _run(self, statement: str, key: K = _ABSENT, *values: object) -> sqlite3.Cursor:
        encoded = () if key is _ABSENT else (_encode(key),)
        return self._store.execute(statement.format(self._name), *encoded, *values)


def _decode(text: bytes | str, kind: Any) -> Any:
    try:
        return _decoder(kind).decode(text)
    except (msgspec.DecodeError, GecError) as error:
        # This must not read as a fault of the entry that is being checked.
        raise sqlite3.DatabaseError(f"a stored value is damaged: {error}") from error


@cache
def _decoder(kind: Any) -> msgspec.json.Decoder[Any]:
    return msgspec.json.Decoder(kind)


def _same(value: V) -> V:
    return value
