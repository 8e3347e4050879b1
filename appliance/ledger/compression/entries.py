"""
Compresses entries, each into its own row.

Neighbouring entries repeat most of their text, so up to `CHAIN_ROWS` rows of one commit form a chain, which
is one Deflate stream. Reading a row therefore needs the earlier rows of its chain, and never a later one.
"""

import struct
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping

from appliance.ledger.compression.dictionary import DICTIONARY, FORMAT
from appliance.ledger.damage import damaged
from attestation.errors import LogDamaged
from attestation.records.log.statement import Signed

CHAIN_ROWS = 32
# A larger entry is stored uncompressed, so that no row is allowed to expand beyond this size.
MAX_BYTES = 64 << 10
# Manifests are stored uncompressed, so that `gec doctor` can find the last one with a query.
MANIFEST_MARK = b'"event_type":"MANIFEST_ISSUED"'
# The format, the row's position in its chain, and a CRC-32 that starts from that position. The checksum only
# tells which row of a chain is damaged. Signatures and the Merkle tree authenticate the entries.
_HEADER = struct.Struct(">cBI")
# A row's content is the length of the body, the body and the statement.
_LENGTH_BYTES = 4
_FASTEST, _RAW_DEFLATE = 1, -15

# A log index, and the columns `body` and `statement`.
Row = tuple[int, bytes, bytes]
# Returns up to a number of rows, in order, from a log index onwards.
Fetch = Callable[[int, int], list[Row]]


def compress(start: int, entries: Iterable[Signed]) -> Iterator[Row]:
    """Yields the rows for consecutive entries, of which the first has the log index `start`."""
    position = 0
    for index, entry in enumerate(entries, start):
        content = len(entry.body).to_bytes(_LENGTH_BYTES) + entry.body + entry.statement
        if len(content) > MAX_BYTES or MANIFEST_MARK in entry.body:
            position = 0
            yield index, entry.body, entry.statement
            continue
        if position == 0:
            stream = zlib.compressobj(_FASTEST, wbits=_RAW_DEFLATE, zdict=DICTIONARY)
        data = stream.compress(content) + stream.flush(zlib.Z_SYNC_FLUSH)
        yield index, _header(position, data) + data, b""
        position = (position + 1) % CHAIN_ROWS


def read(fetch: Fetch, start: int, limit: int) -> list[tuple[int, Signed]]:
    """
    Returns up to `limit` unverified entries from `start` onwards, whether or not their rows are compressed.

    Raises `LogDamaged`, which names the entry, if a row that is needed is missing or cannot be decompressed.
    """
    if not (rows := fetch(start, limit)):
        return []
    first = rows[0][0]
    if position := _position(rows[0]):
        rows = [row for row in fetch(first - position, position) if row[0] < first] + rows
    positions = {row[0]: _position(row) for row in rows}
    # The first row comes first, because its claim decided which earlier rows were fetched.
    for index in first, *positions:
        _check_chain(index, positions, first - (position or 0))
    found = []
    for index, body, statement in rows:
        if positions[index] == 0:
            stream = zlib.decompressobj(_RAW_DEFLATE, DICTIONARY)
        if positions[index] is not None:
            body, statement = _decompress(index, body[_HEADER.size :], stream)
        if index >= first:
            found.append((index, Signed(body, statement)))
    return found


def _header(position: int, data: bytes) -> bytes:
    return _HEADER.pack(FORMAT, position, zlib.crc32(data, position))


def _position(row: Row) -> int | None:
    """Returns a row's position in its chain, or None if the row is not compressed."""
    index, body, statement = row
    if not body.startswith(FORMAT):
        return None
    header, data = body[: _HEADER.size], body[_HEADER.size :]
    if statement or not data or header != _header(body[1], data) or body[1] > index:
        raise _damage(index, "its compressed row has been changed")
    return body[1]


def _check_chain(index: int, positions: Mapping[int, int | None], lowest: int) -> None:
    """Checks that a row's chain has all its earlier rows. Those below `lowest` were not fetched."""
    if not (position := positions[index]):
        return
    for earlier in range(max(lowest, index - position), index):
        if earlier not in positions:
            raise _damage(earlier, "it is missing")
        if positions[earlier] != position - (index - earlier):
            raise _damage(earlier, f"its row is not the one that entry {index} was compressed with")


def _decompress(index: int, data: bytes, stream: "zlib._Decompress") -> tuple[bytes, bytes]:
    try:
        content = stream.decompress(data, MAX_BYTES + 1)
    except zlib.error as error:
        raise _damage(index, "its row cannot be decompressed") from error
    if len(content) > MAX_BYTES:
        raise _damage(index, f"its row expands to more than {MAX_BYTES >> 10} KiB")
    end = _LENGTH_BYTES + int.from_bytes(content[:_LENGTH_BYTES])
    if stream.eof or end > len(content):
        raise _damage(index, "its row cannot be decompressed")
    return content[_LENGTH_BYTES:end], content[end:]


def _damage(index: int, reason: str) -> LogDamaged:
    return damaged(f"stored entry {index}: {reason}", range(index, index + 1))
