"""Rows and objects as JSON. docs/query.md lists a row's keys. ocsf.py has a row as an OCSF event."""

from collections.abc import Iterator
from typing import Any

import msgspec

from attestation.audit.view.directory import Directory
from attestation.audit.view.rows import Row
from attestation.encoding import times
from attestation.records.governance.facts import Fact
from attestation.records.log.extract import Coverage

# A version may gain keys. A key that is removed, or that changes its meaning, needs a new version.
ROW_FORMAT = "soos-gec-decision/1"
OBJECT_FORMAT = "soos-gec-object/1"


def as_json(row: Row) -> dict[str, Any]:
    """Returns the row in JSON's own types. Every row has every key, and a missing value is null."""
    own = {name: getattr(row, name) for name in row.__struct_fields__ if name != "decision"}
    found: dict[str, Any] = msgspec.to_builtins(
        {
            "format": ROW_FORMAT,
            **{name: list(value) if isinstance(value, tuple) else value for name, value in own.items()},
            "time": times.show_exactly(row.time),
            "fields": row.values,
            "previous_fields": {each.name: each.value for each in row.fields if each.new_value is not None},
            "arguments": _by_name(row.arguments),
            "counters": _by_name(row.counters),
            "amounts": row.amounts,
            "approvers": row.approvers,
            "approvals": [
                msgspec.structs.asdict(each)
                | {"time": times.show_exactly(each.time), "groups": [*each.groups]}
                for each in row.approvals
            ],
        }
    )
    return found


def objects_as_json(directory: Directory, covers: Coverage | None) -> Iterator[dict[str, Any]]:
    """Yields a package's objects. What may have changed is null unless it has all of an object's entries."""
    for found in directory.objects.values():
        if covers and covers.so_id not in (None, found.so_id):
            continue
        latest = {"state": found.state, "phase": found.phase, "fields": found.zone_a}
        yield {
            "format": OBJECT_FORMAT,
            "so_id": found.so_id,
            "so_type_id": found.so_type_id,
            "reference": directory.reference_of(found.so_id),
            "principal": found.principal,
            "created_at": times.show_exactly(found.created_at),
            **(latest if covers is None or covers.so_id else dict.fromkeys(latest)),
        }


def _by_name(facts: tuple[Fact, ...]) -> dict[str, Any]:
    return {each.name: each.value for each in facts}
