"""Verifies an audit package, and only then gives access to its rows."""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

import msgspec

from attestation.audit import verifier
from attestation.audit.entry_checks import AuditOptions
from attestation.audit.package import Progress
from attestation.audit.result import AuditResult
from attestation.audit.view.decisions import DecisionView
from attestation.audit.view.rows import Row
from attestation.encoding.files import FilePath
from attestation.records import events
from attestation.records.log.entry import Entry
from attestation.records.log.extract import Coverage

_DECODER = msgspec.json.Decoder(Row)


@dataclass(frozen=True)
class VerifiedLog:
    result: AuditResult
    view: DecisionView
    # What the package was exported for, or None for a whole log.
    covers: Coverage | None
    _spool: sqlite3.Connection

    def rows(self) -> Iterator[Row]:
        """Yields the rows in log order. It leaves out the entries that only support a partial export."""
        for (data,) in self._spool.execute("SELECT data FROM rows ORDER BY log_index"):
            row, covers = _DECODER.decode(data), self.covers
            if covers is None or (
                covers.spans(row.time)
                and covers.so_id in (None, row.so_id)
                and covers.session_id in (None, row.session_id)
            ):
                yield self.view.renamed(row)


@contextmanager
def verified_log(
    path: FilePath, options: AuditOptions, earlier: Iterable[FilePath] = (), progress: Progress | None = None
) -> Iterator[VerifiedLog]:
    """Raises what `verify_audit` raises. The rows wait in a temporary file, which the block's end deletes."""
    view, exports = DecisionView(), list[events.AuditExported]()
    with closing(sqlite3.connect("")) as spool:
        spool.execute("CREATE TABLE rows (log_index INTEGER PRIMARY KEY, data BLOB)")

        def keep(rows: Iterable[Row]) -> None:
            for row in rows:
                spool.execute("INSERT INTO rows VALUES (?, ?)", (row.log_index, msgspec.json.encode(row)))

        def observe(entry: Entry) -> None:
            keep(view.note(entry))
            if isinstance(entry.event, events.AuditExported) and entry.event.extract:
                exports[:] = [entry.event]
            if options.observe:
                options.observe(entry)

        result = verifier.audit(path, replace(options, observe=observe), earlier, progress)
        keep(view.unfinished())
        extract = exports[0].extract if result.part else None
        yield VerifiedLog(result, view, extract.covers if extract else None, spool)
