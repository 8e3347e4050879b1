"""Events of the controls that span objects: the membership of groups, and pauses."""

from collections.abc import Iterable
from typing import Literal

from attestation.records.events.base import (
    AN_OPERATOR,
    KERNEL,
    THE_KERNEL,
    Description,
    Event,
    Handling,
    Topic,
)
from attestation.records.identity.sign_in import is_pseudonym
from attestation.records.log.header import Header

PauseCause = Literal["OPERATOR", "PRINCIPAL", "DENIALS", "TIER_0A"]


class MembershipEvent(Event, frozen=True):
    group: str
    party_id: str

    @property
    def needs_operator(self) -> bool:
        return not is_pseudonym(self.party_id)

    def topics(self, header: Header) -> Iterable[Topic]:
        return [("party", self.party_id)]


class GroupMemberAdded(MembershipEvent, frozen=True, tag="GROUP_MEMBER_ADDED"):
    # A policy may restrict the members of a group, so losing this entry could also restore an authority.
    handling = Handling.ANCHORED

    def describe(self, header: Header) -> Description:
        return Description(AN_OPERATOR, "human", f"Adds {self.party_id} to the group {self.group}")


class GroupMemberRemoved(MembershipEvent, frozen=True, tag="GROUP_MEMBER_REMOVED"):
    handling = Handling.WITHDRAWS | Handling.ANCHORED

    def describe(self, header: Header) -> Description:
        return Description(AN_OPERATOR, "human", f"Removes {self.party_id} from the group {self.group}")


class PauseEvent(Event, frozen=True):
    # A party's id or an APS identity's DID. If it is null, the pause is of every agent.
    agent: str | None
    # The human principal who started or ends the pause, or who may end an automatic one.
    principal_id: str | None
    reason: str

    def topics(self, header: Header) -> Iterable[Topic]:
        return [("party", self.agent), ("identity", self.agent)] if self.agent else [KERNEL]


class PauseStarted(PauseEvent, frozen=True, tag="PAUSE_STARTED"):
    # A pause that follows from a denial is in the commit of that denial.
    cause: PauseCause

    handling = Handling.WITHDRAWS | Handling.ANCHORED

    def describe(self, header: Header) -> Description:
        summary = f"Pauses {self.agent or 'every agent'}"
        if self.cause in ("DENIALS", "TIER_0A"):
            return Description(THE_KERNEL, "other", f"{summary}: {self.reason}")
        return Description(self.principal_id or AN_OPERATOR, "human", summary, self.reason)


class PauseEnded(PauseEvent, frozen=True, tag="PAUSE_ENDED"):
    """The end of the agent's pauses that have this `principal_id`. An operator's has none, and ends all."""

    handling = Handling.ORDINARY

    def describe(self, header: Header) -> Description:
        summary = f"Resumes {self.agent or 'every agent'}"
        return Description(self.principal_id or AN_OPERATOR, "human", summary, self.reason)
