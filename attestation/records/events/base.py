"""What all events, and all denials, have in common."""

from msgspec import Struct


class Event(Struct, frozen=True, tag_field="event_type"):
    """Stored entries must stay readable, so a field that is added to an event needs a default."""


class Denial(Event, frozen=True):
    deny_code: str
    deny_reason: str
