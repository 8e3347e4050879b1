"""The record of a policy decision in a log entry."""

from typing import Literal

from msgspec import Struct

from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import PrefixedDigest

Tier = Literal["0A", "0B", "1", "2"]


class Actor(Struct, frozen=True, forbid_unknown_fields=True):
    """A Cedar principal."""

    type: Literal["Agent", "Human"]
    id: str


class Citation(Struct, frozen=True):
    """The control and the legal source that a policy implements, taken from its annotations."""

    cedar_policy_id: str
    cap_rrs_control_id: str | None
    authority_source_uri: str | None


class CedarDecision(Struct, frozen=True):
    """
    A recorded policy decision. With the bundle and the entry's time, it is enough to repeat the evaluation.
    """

    cap_profile_hash: PrefixedDigest
    policy_set: str
    context: JsonObject
    determining_policies: tuple[str, ...]
    errors: tuple[str, ...]
    # If these two fields are null, the entry's agent and its `cedar_action` apply.
    principal: Actor | None = None
    action: str | None = None
    citations: tuple[Citation, ...] = ()
    # The principal's groups, among those that the bundle declares.
    groups: tuple[str, ...] = ()


def is_caused_by_policies(deny_code: str) -> bool:
    """
    Returns whether a decision's determining policies are the cause of a denial with this code.

    With any other code, they are the policies that would have permitted or held the request.
    """
    return deny_code.endswith(("_DENY", "_VIOLATION"))
