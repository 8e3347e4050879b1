"""The calls that manage groups of parties."""

from dataclasses import dataclass

from appliance.client.connection import Connection
from appliance.wire import control_pb2 as wire


@dataclass(frozen=True)
class Group:
    """
    A group of parties, which policies and approval rules refer to by its `name`.

    `members` are the party ids of the members that are not revoked. `declared` is true if the policy bundle
    in force lists the group. If it does not, membership has no effect.
    """

    name: str
    members: tuple[str, ...]
    declared: bool


class Groups:
    """The calls that manage groups, available as `Client.groups`. A change takes effect at once."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def add(self, group: str, party_id: str) -> None:
        """
        Adds a party to a group. The caller must be an operator.

        Raises `AlreadyExists` if the party is already a member.
        """
        self._connection.call(wire.AddGroupMemberRequest(group=group, party_id=party_id))

    def remove(self, group: str, party_id: str) -> None:
        """
        Removes a party from a group. The caller must be an operator.

        The party's approvals stop counting for the requests that are still waiting. Raises `NotFound` if the
        party is not a member.
        """
        self._connection.call(wire.RemoveGroupMemberRequest(group=group, party_id=party_id), withdraws=True)

    def list(self) -> list[Group]:
        """
        Returns each group that has a member or that the policy bundle in force lists.

        The caller must be an operator or an auditor.
        """
        replies = self._connection.stream(wire.ListGroupsRequest())
        return [Group(each.name, tuple(each.members), each.declared) for each in replies]
