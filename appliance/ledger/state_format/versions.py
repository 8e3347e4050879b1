"""
The versions of the stored state, and the migration from each one to the next.

Once a log is archived, its state cannot be derived again from the entries. So every change to a table, to the
type of its rows or to what `apply` puts into them needs a `Migration` here. See CONTRIBUTING.md.
tests/released/state-schema.json has the current version and the JSON Schema of the rows.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

# A table's keys and values, as plain JSON values.
Rows = Iterable[tuple[Any, Any]]
# Returns the rows of the table with this name. A table that was never stored has none.
Tables = Callable[[str], Rows]


@dataclass(frozen=True)
class Migration:
    """
    The step to the next version.

    A step without `builds` and `removes` states that the stored rows are right as they are: a new table is
    empty after every earlier log, or a new field has its default in every earlier row.
    """

    reason: str
    # For each table that is new or changes, a function that computes its rows from the earlier tables.
    builds: Mapping[str, Callable[[Tables], Rows]] = field(default_factory=dict)
    removes: tuple[str, ...] = ()


# The first one leads from version 1 to version 2. Only ever append to this list.
MIGRATIONS: list[Migration] = [
    Migration("No release has had consent, so no record withholds an action and no withdrawal is stored."),
    Migration("No earlier log has a move or a recovery on a new machine, so nothing departs or is withheld."),
]


def current_version() -> int:
    return len(MIGRATIONS) + 1


def migrations_from(version: int) -> Sequence[Migration]:
    return MIGRATIONS[version - 1 :]


def touched_by(steps: Sequence[Migration]) -> set[str]:
    """Returns the names of the tables whose stored rows are not valid after these steps."""
    return {name for step in steps for name in (*step.builds, *step.removes)}


def migrated(steps: Sequence[Migration], stored: Tables, name: str) -> Rows:
    """Returns a table's rows after the steps."""
    if not steps:
        return stored(name)
    earlier, last = partial(migrated, steps[:-1], stored), steps[-1]
    if name in last.builds:
        return last.builds[name](earlier)
    return () if name in last.removes else earlier(name)
