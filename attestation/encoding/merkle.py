"""The Merkle tree of RFC 9162 §2.1, with SHA-256."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

from attestation.encoding.digests import sha256
from attestation.errors import VerificationError

HASH_BYTES = 32


def leaf_hash(entry: bytes) -> bytes:
    return sha256(b"\x00" + entry)


def node_hash(left: bytes, right: bytes) -> bytes:
    return sha256(b"\x01" + left + right)


class MerkleTree:
    """Keeps the hash of every complete subtree: 64 bytes an entry. Those never change as the tree grows."""

    def __init__(self) -> None:
        self._levels = [bytearray()]

    @property
    def size(self) -> int:
        return len(self._levels[0]) // HASH_BYTES

    def append(self, entry: bytes) -> None:
        index, level = self.size, 0
        self._levels[0] += leaf_hash(entry)
        while index % 2:
            parent = node_hash(self._node(level, index - 1), self._node(level, index))
            index, level = index // 2, level + 1
            if level == len(self._levels):
                self._levels.append(bytearray())
            self._levels[level] += parent

    def truncate(self, size: int) -> None:
        for level, hashes in enumerate(self._levels):
            del hashes[(size >> level) * HASH_BYTES :]

    def holds(self, index: int, entry: bytes) -> bool:
        return index >= 0 and self._node(0, index) == leaf_hash(entry)

    def root(self, size: int) -> bytes:
        """The root that the tree had at this size."""
        return self._subtree(0, size) if size else sha256(b"")

    def inclusion_proof(self, index: int, size: int) -> list[bytes]:
        path, start, end = [], 0, size
        while end - start > 1:
            middle = start + _split(end - start)
            if index < middle:
                path.append(self._subtree(middle, end))
                end = middle
            else:
                path.append(self._subtree(start, middle))
                start = middle
        return path[::-1]

    def _node(self, level: int, index: int) -> bytes:
        return bytes(self._levels[level][index * HASH_BYTES : (index + 1) * HASH_BYTES])

    def _subtree(self, start: int, end: int) -> bytes:
        count = end - start
        if count.bit_count() == 1:
            level = count.bit_length() - 1
            return self._node(level, start >> level)
        middle = start + _split(count)
        return node_hash(self._subtree(start, middle), self._subtree(middle, end))


@dataclass(frozen=True, slots=True)
class Frontier:
    """A tree that gives only its root, from the roots of its complete subtrees. It is immutable."""

    size: int = 0
    peaks: tuple[bytes, ...] = ()

    def with_entry(self, entry: bytes) -> "Frontier":
        peaks, index = [*self.peaks, leaf_hash(entry)], self.size
        while index % 2:
            peaks[-2:], index = [node_hash(*peaks[-2:])], index // 2
        return Frontier(self.size + 1, tuple(peaks))

    @property
    def root(self) -> bytes:
        return reduce(lambda right, left: node_hash(left, right), self.peaks[::-1] or [sha256(b"")])


def root_from_inclusion(leaf: bytes, index: int, size: int, path: Sequence[bytes]) -> bytes:
    """RFC 9162 §2.1.3.2. It proves nothing until the caller has checked a signature over the result."""
    if not 0 <= index < size or any(len(digest) != HASH_BYTES for digest in (leaf, *path)):
        raise VerificationError("the inclusion proof is not well formed")
    root, last = leaf, size - 1
    for sibling in path:
        if last == 0:
            raise VerificationError("the inclusion proof is too long")
        if index % 2 or index == last:
            root = node_hash(sibling, root)
            while index and index % 2 == 0:
                index, last = index // 2, last // 2
        else:
            root = node_hash(root, sibling)
        index, last = index // 2, last // 2
    if last:
        raise VerificationError("the inclusion proof is too short")
    return root


def _split(count: int) -> int:
    """The largest power of two below `count`."""
    return 1 << ((count - 1).bit_length() - 1)
