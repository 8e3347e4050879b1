"""The calls that search for objects and list their authority, a page at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

from appliance.client.connection import Connection
from appliance.client.results import SovereignObject, optional_time, read_object
from appliance.wire import lookup_pb2 as wire


@dataclass(frozen=True)
class HeldAuthority:
    """
    A mandate or a delegation, as its `kind` says, with its state at the time of the call.

    - `holder` and `granted_by` are names to display. `holder_id` is a party id or a DID.
    - `state` is `LIVE`, `NOT_STARTED`, `PAUSED`, `SUSPENDED`, `BARRED`, `BLOCKED`, `EXPIRED`, `REVOKED` or
      `ANCESTOR_REVOKED`. `reason` explains a state that is not self-explanatory.
    - `allows` has a mandate's actions or a delegation's scopes, and `conditions` its other terms in words.
    - `constraints` are the Cedar policies that humans have added to it or to an ancestor.
    - `budget` describes a delegation's budget in words. It is None for a mandate.
    - `consent_status` is `VALID`, `EXPIRED`, `WITHDRAWN` or `SUSPENDED` for a mandate with a data subject's
      consent, and `consent` describes that consent in words.
    """

    kind: str
    id: str
    parent_id: str | None
    holder: str
    holder_id: str
    granted_by: str
    state: str
    reason: str
    starts_at: datetime
    ends_at: datetime
    revoked_at: datetime | None
    allows: tuple[str, ...]
    conditions: tuple[str, ...]
    constraints: tuple[str, ...]
    budget: str | None
    consent_status: str | None = None
    consent: tuple[str, ...] = ()


def search_objects(connection: Connection, request: wire.SearchObjectsRequest) -> Iterator[SovereignObject]:
    for reply in connection.pages(request):
        yield from (read_object(each.object) for each in reply.objects)


def list_authority(connection: Connection, request: wire.ListAuthorityRequest) -> Iterator[HeldAuthority]:
    for reply in connection.pages(request):
        yield from map(read_authority, reply.authorities)


def read_authority(message: wire.HeldAuthority) -> HeldAuthority:
    return HeldAuthority(
        kind=message.kind,
        id=message.id,
        parent_id=message.parent_id or None,
        holder=message.holder,
        holder_id=message.holder_id,
        granted_by=message.granted_by,
        state=message.state,
        reason=message.reason,
        starts_at=message.starts_at.ToDatetime(UTC),
        ends_at=message.ends_at.ToDatetime(UTC),
        revoked_at=optional_time(message, "revoked_at"),
        allows=tuple(message.allows),
        conditions=tuple(message.conditions),
        constraints=tuple(message.constraints),
        budget=_in_words(message.budget) if message.HasField("budget") else None,
        consent_status=message.consent_status or None,
        consent=tuple(message.consent),
    )


def _in_words(budget: wire.AuthorityBudget) -> str:
    if budget.unlimited:
        return "unlimited"
    return (
        f"{budget.spent} spent and {budget.reserved} reserved of {budget.total}, "
        f"{budget.available} available, at most {budget.per_call} a call"
    )
