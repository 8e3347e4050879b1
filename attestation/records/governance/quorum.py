"""Who must approve a held request, where a policy or an edge asks for members of a group."""

from typing import Annotated

from msgspec import Meta, Struct

from attestation.encoding.ids import Name

MAX_COUNT = 10


class Quorum(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    group: Name
    count: Annotated[int, Meta(ge=1, le=MAX_COUNT)] = 1
    # If this is set, the object's principal, who gave the agent its authority, does not count.
    exclude_principal: bool = False


class Approvers(Struct, frozen=True):
    """Everyone whose approval a request needs. A person counts towards only one of the quorums."""

    # There is at most one for each group.
    quorums: tuple[Quorum, ...]
    # Whether another reason for the escalation needs the principal or a designee to approve as well.
    designation_chain: bool

    @property
    def count(self) -> int:
        return sum(each.count for each in self.quorums) + self.designation_chain
