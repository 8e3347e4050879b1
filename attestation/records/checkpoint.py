"""The size and root of the log. One is signed with every commit."""

from typing import Literal, Self

from msgspec import Struct

from attestation.encoding import canonical
from attestation.encoding.digests import HexDigest
from attestation.encoding.merkle import MerkleTree


class Checkpoint(Struct, frozen=True, forbid_unknown_fields=True):
    version: Literal[1]
    kernel_id: HexDigest
    # The size of the checkpoint before, so that a dropped one shows.
    prior_size: int
    size: int
    root_hash: HexDigest

    @classmethod
    def of(cls, kernel_id: str, tree: MerkleTree, prior_size: int) -> Self:
        return cls(1, kernel_id, prior_size, tree.size, tree.root(tree.size).hex())

    @property
    def body(self) -> bytes:
        return canonical.encode(self)
