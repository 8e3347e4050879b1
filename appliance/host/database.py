"""What the kernel asks of a database, be it a SQLite file or a PostgreSQL server."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from appliance.host import sqlite
from appliance.host.sqlite import Schema
from attestation.errors import LogDamaged, Unavailable

if TYPE_CHECKING:
    from appliance.host.postgres import Session


class Statements(Protocol):
    def execute(self, sql: str, parameters: Sequence[Any] = (), /) -> Iterable[Any]: ...

    def executemany(self, sql: str, rows: Iterable[Sequence[Any]], /) -> object: ...


class Database(Protocol):
    """
    Safe to share between threads. The SQL is SQLite's, of the part that PostgreSQL has too.

    Raises `Unavailable` when it cannot be used, and `LogDamaged` when it is not as it was left.
    """

    def query(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]: ...

    def transaction(self) -> AbstractContextManager[Statements]:
        """When the block has ended without an error, its writes are durable."""

    def check_writer(self) -> None:
        """Raises `Fenced` if another kernel has taken over."""

    def settle(self) -> None:
        """On return, a transaction that ended in an error has either landed for good, or never will."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class Server:
    # It may hold a password.
    url: str = field(repr=False)
    # Only while the database names this writer does it take a write.
    writer: str

    def session(self) -> "Session":
        try:
            from appliance.host.postgres import Session
        except ImportError as error:
            raise Unavailable("PostgreSQL needs soos-gec[postgres], and the system's libpq") from error
        return Session(self.url, self.writer)


Place = Path | Server


def open_database(place: Place, schema: Schema) -> Database:
    return sqlite.Database(place, schema) if isinstance(place, Path) else place.session().opened(schema)


class SideDatabase:
    """A file of one is made when it is missing. Damage leaves the log sound, so it is only `Unavailable`."""

    def __init__(self, place: Place, schema: Schema) -> None:
        with _not_the_log():
            if isinstance(place, Path) and not place.exists():
                schema.create(place)
            self.raw = open_database(place, schema)

    def query(self, sql: str, *parameters: object) -> list[Any]:
        with _not_the_log():
            return self.raw.query(sql, parameters)

    def change(self, sql: str, *parameters: object) -> None:
        """Durable on return."""
        with _not_the_log(), self.raw.transaction() as connection:
            connection.execute(sql, parameters)

    def close(self) -> None:
        self.raw.close()


@contextmanager
def _not_the_log() -> Iterator[None]:
    try:
        yield
    except LogDamaged as error:
        raise Unavailable(str(error)) from error
