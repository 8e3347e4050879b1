"""Copies entire databases between SQLite files and a PostgreSQL server."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from appliance.host import sqlite
from appliance.host.postgres import FORMAT, Connection, Session, dialect
from appliance.host.sqlite import Schema
from attestation.encoding.digests import sha256
from attestation.errors import AlreadyExists, Unavailable

# `formats` has the version of each SQLite file whose tables the server holds. The one row of `writer` has the
# fingerprint of the log's first key, or of the shadow that took over most recently.
OWN_TABLES = """
    CREATE TABLE formats (application BIGINT PRIMARY KEY, version BIGINT NOT NULL);
    CREATE TABLE writer (name TEXT NOT NULL)
"""
# Few rows are fetched at a time, because one row may be a 16 MiB attachment.
PAGE = 16


def check_empty(session: Session) -> None:
    if session.holds_log():
        raise AlreadyExists(f"{session.name} already holds a log; name an empty database")


def size_of(session: Session) -> int:
    """Returns the number of bytes that the tables and their indexes take on the server."""
    sql = """
        SELECT CAST(coalesce(sum(pg_total_relation_size(oid)), 0) AS BIGINT) FROM pg_class
        WHERE relkind = 'r'
        AND relnamespace = (SELECT relnamespace FROM pg_class WHERE oid = to_regclass('formats'))
    """
    return int(session.query(sql)[0][0])


def upload(session: Session, schemas: Sequence[Schema], files: Mapping[int, Path]) -> None:
    """
    Creates the tables, and copies the rows of each schema that has a file.

    Every row is read back and compared before the transaction commits.
    """
    check_empty(session)
    with session.unfenced() as connection, ExitStack() as sources:
        connection.execute("SET LOCAL idle_in_transaction_session_timeout = 0")
        connection.execute(OWN_TABLES)
        connection.execute("INSERT INTO writer VALUES (%s)", [session.writer])
        for each in schemas:
            path = files.get(each.application_id)
            source = path and sources.enter_context(closing(sqlite.Database(path, each)))
            schema = each.as_of(source.version(each)) if source else each
            connection.execute(dialect(schema.tables))
            connection.execute("INSERT INTO formats VALUES (%s, %s)", [schema.application_id, schema.version])
            if source:
                for table in schema.table_names:
                    _upload_table(connection, source, table)


def download(session: Session, schemas: Sequence[Schema], files: Mapping[int, Path]) -> None:
    """Copies one consistent snapshot of the databases into new files, without blocking writers."""
    for schema in schemas:
        session.opened(schema)
    with session.unfenced() as connection:
        connection.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        connection.execute("SET LOCAL idle_in_transaction_session_timeout = 0")
        for schema in schemas:
            [(version,)] = connection.execute(dialect(FORMAT), [schema.application_id])
            schema.create(path := files[schema.application_id])
            with closing(sqlite.Database(path, schema)) as target:
                if version > schema.version:
                    target.extend(schema)
                _download_tables(connection, target, schema.as_of(version).table_names_at(version))


def _download_tables(connection: Connection, target: sqlite.Database, tables: Sequence[str]) -> None:
    with target.transaction() as copy:
        for table in tables:
            for row in _rows(connection, table):
                copy.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)  # noqa: S608


def _upload_table(connection: Connection, source: sqlite.Database, table: str) -> None:
    with source.transaction() as rows:
        with connection.cursor().copy(dialect(f"COPY {table} FROM STDIN")) as copy:
            for row in rows.execute(_select_all(table)):
                copy.write_row(row)
        if _digest(rows.execute(_select_all(table))) != _digest(_rows(connection, table)):
            raise Unavailable(
                f"the table {table} differs from its source after copying, so the copy was rolled back"
            )


def _rows(connection: Connection, table: str) -> Iterator[Any]:
    with connection.cursor("transfer", binary=True) as cursor:
        cursor.itersize = PAGE
        yield from cursor.execute(dialect(_select_all(table)))


def _select_all(table: str) -> str:
    return f"SELECT * FROM {table}"  # noqa: S608 (the name is from a schema of ours)


def _digest(rows: Iterable[Any]) -> int:
    """
    Returns a checksum of the rows that does not depend on their order.

    It detects copying errors only. Changes by a hostile server are detected when the data is read.
    """
    return sum(int.from_bytes(sha256(repr(row).encode())) for row in rows)
