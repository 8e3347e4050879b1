"""The destinations of `gec audit follow`, and the one that is a file."""

import json
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Protocol

from attestation.audit.view.rows import Row
from attestation.encoding import durable
from attestation.errors import AlreadyExists, Malformed, Unavailable

BLOCK_BYTES = 65_536
# Every line of one format starts with the same bytes.
LINE_STARTS = (b'{"format":"soos-gec-decision/', b'{"category_uid":')


@dataclass(frozen=True)
class Message:
    row: Row
    # The row as one line of JSON in ASCII, without a line ending.
    text: bytes

    @classmethod
    def of(cls, row: Row, shape: Callable[[Row], dict[str, Any]]) -> "Message":
        return cls(row, json.dumps(shape(row), separators=(",", ":")).encode())


class Sink(Protocol):
    def deliver(self, messages: Sequence[Message]) -> None:
        """
        Returns only when the messages are as safely stored as this kind of destination can confirm.

        Raises `Unavailable` if another attempt may succeed, in which case some messages may have arrived.
        """


def lines_of(messages: Sequence[Message]) -> bytes:
    return b"".join(each.text + b"\n" for each in messages)


class StandardOutput:
    def deliver(self, messages: Sequence[Message]) -> None:
        sys.stdout.buffer.write(lines_of(messages))
        durable.flush(sys.stdout.buffer)


class FileSink:
    """Appends to a file. It opens the file for each delivery, so the file can be rotated by renaming it."""

    def __init__(self, path: Path) -> None:
        if path.is_dir() or not path.absolute().parent.is_dir():
            raise Malformed(f"{path} must be a file in a folder that exists")
        self._path = path
        self._remove_torn_line()

    def deliver(self, messages: Sequence[Message]) -> None:
        try:
            self._remove_torn_line()
            with durable.opened(self._path, "ab", 0o640) as file:
                file.write(lines_of(messages))
        except OSError as error:
            raise Unavailable(f"cannot write {self._path}: {error.strerror}") from error

    def _remove_torn_line(self) -> None:
        """Removes a last line that a crash or a full disk cut short. Its row will be delivered again."""
        if not self._path.is_file():
            return
        with self._path.open("r+b") as file:
            size = file.seek(0, os.SEEK_END)
            end = _end_of_last_line(file, size)
            if not (_starts_a_row(file, 0) and _starts_a_row(file, end)):
                raise AlreadyExists(f"{self._path} contains something other than rows; choose another file")
            if end < size:
                file.truncate(end)
                durable.flush(file)


def _end_of_last_line(file: BinaryIO, size: int) -> int:
    for stop in range(size, 0, -BLOCK_BYTES):
        start = file.seek(max(0, stop - BLOCK_BYTES))
        if (found := file.read(stop - start).rfind(b"\n")) >= 0:
            return start + found + 1
    return 0


def _starts_a_row(file: BinaryIO, position: int) -> bool:
    """Returns whether a row, or what remains of one, is at this position."""
    file.seek(position)
    # After a loss of power, the end of a file may consist of zero bytes.
    found = file.read(BLOCK_BYTES).rstrip(b"\0")
    return any(start.startswith(found[: len(start)]) for start in LINE_STARTS)
