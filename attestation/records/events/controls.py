"""Events of the controls that span objects: the membership of groups, and pauses."""

from collections.abc import Iterable

from attestation.records.events.base import Event, Handling, Topic, not_described
from attestation.records.log.header import Header


class MembershipEvent(Event, frozen=True):
    group: str
    party_id: str

    describe = not_described

    def topics(self, header: Header) -> Iterable[Topic]:
        return [("party", self.party_id)]


class GroupMemberAdded(MembershipEvent, frozen=True, tag="GROUP_MEMBER_ADDED"):
    # A policy may restrict the members of a group, so losing this entry could also restore an authority.
    handling = Handling.ANCHORED


class GroupMemberRemoved(MembershipEvent, frozen=True, tag="GROUP_MEMBER_REMOVED"):
    handling = Handling.WITHDRAWS | Handling.ANCHORED
