"""A row as a JSON object; ocsf.py has it as an OCSF event. docs/query.md describes the format."""

from typing import Any

import msgspec

from attestation.audit.view.rows import Row
from attestation.encoding import times
from attestation.records.governance.facts import Fact

# A version may gain keys. A key that is removed, or that changes its meaning, needs a new version.
ROW_FORMAT = "soos-gec-decision/1"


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


def _by_name(facts: tuple[Fact, ...]) -> dict[str, Any]:
    return {each.name: each.value for each in facts}
