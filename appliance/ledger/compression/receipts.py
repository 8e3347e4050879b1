"""Compresses receipts in groups, because neighbouring receipts share their header and most of their path."""

import zlib
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Annotated

import msgspec

from appliance.ledger.compression.dictionary import DICTIONARY, FORMAT
from attestation.records.log.registration import Registration

GROUP_SIZE = 32
# This is more than a group of the largest replies that the kernel accepts from a transparency service.
MAX_BYTES = 8 << 20
# The hash of a record's own statement, and then the fields of its `Registration`.
Item = tuple[bytes, bytes, bytes | None, bytes | None]
_ITEMS = msgspec.msgpack.Decoder(Annotated[list[Item], msgspec.Meta(max_length=GROUP_SIZE)])


def key_of(statement_hash: bytes) -> int:
    """Returns the number under which a statement's group is indexed. Two statements may share a number."""
    return int.from_bytes(statement_hash[:8], signed=True)


def compress(found: Mapping[bytes, Registration]) -> Iterator[tuple[list[int], bytes]]:
    """Yields the keys and the content of each group."""
    items = ((digest, each.receipt, each.leaf, each.statement) for digest, each in found.items())
    while group := list(islice(items, GROUP_SIZE)):
        stream = zlib.compressobj(zlib.Z_BEST_SPEED, zdict=DICTIONARY)
        content = FORMAT + stream.compress(msgspec.msgpack.encode(group)) + stream.flush()
        yield [key_of(digest) for digest, *_ in group], content


def read(content: bytes) -> list[Item]:
    """
    Returns a group's unverified items.

    A damaged group has none, so an export fetches its receipts again, unless the service registers only
    checkpoints.
    """
    if not content.startswith(FORMAT):
        return []
    try:
        stream = zlib.decompressobj(zdict=DICTIONARY)
        items: list[Item] = _ITEMS.decode(stream.decompress(content[len(FORMAT) :], MAX_BYTES))
    except (zlib.error, msgspec.DecodeError):
        return []
    return items
