"""Limits on one exchange with a destination, which may hang, answer slowly or answer without end."""

import io
import socket
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from attestation.encoding import files
from attestation.errors import Malformed, Unavailable

# Standard Webhooks recommends 15 to 30 seconds.
TIMEOUT_SECONDS = 15.0
MAX_REPLY_BYTES = 64 << 10


class Exchange:
    """The time and the reply bytes that one delivery has left. A socket's timeout limits only one read."""

    def __init__(self) -> None:
        self._ends = time.monotonic() + TIMEOUT_SECONDS
        self._bytes_left = MAX_REPLY_BYTES

    @property
    def seconds_left(self) -> float:
        if (left := self._ends - time.monotonic()) <= 0:
            raise TimeoutError
        return left

    def reader(self, connection: socket.socket) -> io.BufferedReader:
        return io.BufferedReader(_Reader(self, connection))

    def receive(self, connection: socket.socket, buffer: Any) -> int:
        connection.settimeout(self.seconds_left)
        self._bytes_left -= (count := connection.recv_into(buffer))
        if self._bytes_left < 0:
            raise Unavailable("its reply is too large")
        return count


class _Reader(io.RawIOBase):
    def __init__(self, exchange: Exchange, connection: socket.socket) -> None:
        self._exchange, self._connection = exchange, connection

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._exchange.receive(self._connection, buffer)


@contextmanager
def reaching() -> Iterator[None]:
    """Converts network errors. None is quoted whole, since it may name a host that is part of a secret."""
    try:
        yield
    except ssl.SSLCertVerificationError as error:
        reason = error.verify_message.partition(",")[0]
        raise Unavailable(f"its certificate is not trusted ({reason}); check ca_file") from None
    except ssl.SSLError as error:
        raise Unavailable(f"TLS failed ({error.reason})") from None
    except TimeoutError:
        raise timed_out() from None
    except OSError as error:
        raise Unavailable(f"it cannot be reached ({error.strerror or 'the connection ended'})") from None


def timed_out() -> Unavailable:
    return Unavailable(f"it did not answer within {TIMEOUT_SECONDS:g} s")


def read_secret(path: Path) -> str:
    """Reads a secret anew for each delivery, so that it can be replaced while the kernel runs."""
    text = files.read_text(path).strip()
    if not (text and text.isascii() and all(map(str.isprintable, text.splitlines()))):
        raise Malformed(f"{path} must contain printable ASCII text")
    return text
