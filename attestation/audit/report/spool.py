"""What keeps the report's memory bounded: a temporary file for entries, and lists that have a limit."""

import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from attestation.records import events
from attestation.records.log.entry import Entry
from attestation.records.log.statement import Signed

T = TypeVar("T")
# The rows of the view already tell all that the report shows of these.
ROUTINE = (
    events.IntentSubmitted,
    events.StateTransitioned,
    events.ActionResult,
    events.CommitmentVerified,
    events.InstructionUsed,
    events.ZoneBAttached,
    events.ZoneBAccessed,
    events.ZoneBDetached,
    events.CallIntended,
    events.CallEnded,
    events.CallTransitionDecided,
    events.CallTransitionOutcome,
    events.SessionOpened,
    events.SessionClosed,
    events.SessionAudited,
    events.XpidDerived,
    events.OutcomeAbsent,
    events.Denial,
)


@dataclass
class Capped(Generic[T]):
    """The first `limit` items of a list, and the number of all of them."""

    limit: int
    shown: list[T] = field(default_factory=list)
    total: int = 0

    def add(self, item: T) -> bool:
        """Counts the item, and returns whether there was room for it."""
        self.total += 1
        if has_room := len(self.shown) < self.limit:
            self.shown.append(item)
        return has_room

    @property
    def left_out(self) -> int:
        return self.total - len(self.shown)


class Spool:
    """Keeps entries until the audit has ended, since only then are their names and the selection known."""

    def __init__(self) -> None:
        self._file = sqlite3.connect("")
        self._file.executescript(
            "CREATE TABLE entries (log_index INTEGER PRIMARY KEY, body BLOB);"
            "CREATE TABLE marks (kind TEXT, name TEXT, value TEXT, PRIMARY KEY (kind, name)) WITHOUT ROWID;"
        )

    def close(self) -> None:
        self._file.close()

    def keep(self, entry: Entry) -> None:
        index = entry.header.log_index
        if isinstance(entry.event, events.BundleUpdated):
            profile = entry.event.bundle.profile
            for name, tool in profile.tools.items():
                self.mark("unit", f"{profile.hash} {name}", tool.spend.unit if tool.spend else "")
        elif not isinstance(entry.event, ROUTINE):
            self._file.execute("INSERT INTO entries VALUES (?, ?)", (index, entry.signed.body))

    def entries(self) -> Iterator[Entry]:
        for (body,) in self._file.execute("SELECT body FROM entries ORDER BY log_index"):
            yield Entry.read(Signed(body, b""))

    def mark(self, kind: str, name: str, value: str = "") -> bool:
        """Remembers a name with its first value, and returns whether the name is new."""
        query = "INSERT OR IGNORE INTO marks VALUES (?, ?, ?)"
        return self._file.execute(query, (kind, name, value)).rowcount > 0

    def get(self, kind: str, name: str | None) -> str | None:
        query = "SELECT value FROM marks WHERE kind = ? AND name = ?"
        found = self._file.execute(query, (kind, name)).fetchone()
        return found[0] if found else None

    def has(self, kind: str, name: str | None) -> bool:
        return self.get(kind, name) is not None
