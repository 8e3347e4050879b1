"""Containers whose changes can be undone, so that state never runs ahead of a write that failed."""

from collections.abc import Callable, ItemsView, Iterator, MutableMapping
from functools import partial
from typing import Generic, TypeVar

K = TypeVar("K")
V = TypeVar("V")


class Journal:
    def __init__(self) -> None:
        self._undo: list[Callable[[], object]] = []

    def note(self, undo: Callable[[], object]) -> None:
        self._undo.append(undo)

    def mark(self) -> int:
        return len(self._undo)

    def rollback(self, mark: int = 0) -> None:
        while len(self._undo) > mark:
            self._undo.pop()()

    def commit(self) -> None:
        self._undo.clear()


class Table(MutableMapping[K, V]):
    """Its values must be immutable."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._rows: dict[K, V] = {}
        # The inherited one goes through an exception for each key that is missing.
        vars(self)["get"] = self._rows.get

    def __getitem__(self, key: K) -> V:
        return self._rows[key]

    def __setitem__(self, key: K, value: V) -> None:
        self._remember(key)
        self._rows[key] = value

    def __delitem__(self, key: K) -> None:
        self._remember(key)
        del self._rows[key]

    def __iter__(self) -> Iterator[K]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, key: object) -> bool:
        return key in self._rows

    def items(self) -> ItemsView[K, V]:
        return self._rows.items()

    def _remember(self, key: K) -> None:
        if key in self._rows:
            self._journal.note(partial(self._rows.__setitem__, key, self._rows[key]))
        else:
            self._journal.note(lambda: self._rows.pop(key, None))


class Cell(Generic[V]):
    """One immutable value, or none yet."""

    def __init__(self, journal: Journal) -> None:
        self._table: Table[None, V] = Table(journal)

    def get(self) -> V | None:
        return self._table.get(None)

    def set(self, value: V) -> None:
        self._table[None] = value
