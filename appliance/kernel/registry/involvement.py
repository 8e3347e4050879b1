"""
The objects that each party or APS identity is involved in, so that revoking it need not read all objects.

A party is involved in an object once it has held or granted a mandate or a delegation for it, or has been
asked to decide one of its escalations. Each list is linked, newest first, so that adding to it writes two
small rows however long it is.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

from appliance.kernel.core.state import State
from attestation.records.events.base import FOR_THE_OPERATOR
from attestation.rules.aps.entities import PartyName

# The name under which the log records the revocations that follow from a party's.
OPERATOR = FOR_THE_OPERATOR
# In a key, this marks the head of a list. As a value, it marks the end.
_NO_OBJECT = ""


def note(state: State, name: PartyName, so_id: str) -> None:
    if (name, so_id) not in state.involvement:
        state.involvement[name, so_id] = state.involvement.get((name, _NO_OBJECT), _NO_OBJECT)
        state.involvement[name, _NO_OBJECT] = so_id


def objects_of(state: State, name: PartyName, start: str | None = None) -> Iterator[str]:
    """Yields the ids in a party's list, from `start` or else from the newest."""
    so_id = start or state.involvement.get((name, _NO_OBJECT))
    while so_id:
        yield so_id
        so_id = state.involvement[name, so_id]


def count_revoked(state: State, parties: Iterable[PartyName], by: str, reason: str, number: int) -> None:
    """Adds a revocation to the count of the party revocation in progress that it follows from, if any."""
    for party_id, cascade in state.party_cascades.items() if by == OPERATOR else ():
        if cascade.reason == reason and not set(state.aps.names_of(state.parties[party_id])).isdisjoint(
            parties
        ):
            state.party_cascades[party_id] = replace(cascade, revoked=cascade.revoked + number)
            return
