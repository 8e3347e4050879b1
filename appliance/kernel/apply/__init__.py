"""
How each entry changes the state, live and on recovery alike.

Nothing here judges an entry: a rule that a later release tightens must not make an old log unreadable.
"""

from appliance.kernel.apply import escalations, mandates, objects, registry, sessions
from appliance.kernel.state import State
from attestation.records.entry import Entry


def apply(state: State, entry: Entry) -> None:
    header, event = entry.header, entry.event
    if header.so_id is None:
        registry.apply(state, header, event)
        return
    for part in objects, mandates, escalations:
        part.apply(state, header.so_id, header, event)
    if header.session_id is not None:
        sessions.apply(state, header.session_id, entry)
