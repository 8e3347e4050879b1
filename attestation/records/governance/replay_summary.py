"""The result of a policy replay, as publishers sign it with their bundle."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, structs

from attestation.encoding.canonical import MAX_INTEGER
from attestation.encoding.digests import HexDigest, PrefixedDigest

Count = Annotated[int, Meta(ge=0, le=MAX_INTEGER)]


class ReplaySummary(Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """How the decisions in a log's first `size` entries would have differed under a given policy bundle."""

    # The version of the method. A change to what is counted, judged or hashed needs a new one.
    version: Literal[1]
    log_id: HexDigest
    size: Annotated[int, Meta(ge=1, le=MAX_INTEGER)]
    root_hash: HexDigest
    # The hash of the bundle without this summary.
    content_hash: PrefixedDigest
    decisions: Count
    newly_permitted: Count
    newly_denied: Count
    newly_held: Count
    # The number of requests that would still be held, but for other approvers.
    other_approvers: Count
    not_judged: Count
    changes_sha256: HexDigest

    def differences(self, computed: "ReplaySummary") -> str:
        """Returns the values in which a result that was computed again differs from this one."""
        pairs = zip(self.__struct_fields__, structs.astuple(self), structs.astuple(computed), strict=True)
        return ", and ".join(f"{name} is {found}, not {own}" for name, own, found in pairs if own != found)
