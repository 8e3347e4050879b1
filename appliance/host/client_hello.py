"""
Lets a TLS server choose its certificate from the client's first message (RFC 8446 §4.1.2).

The ssl module's own callback shows only the server name. What is read here selects a certificate and nothing
else, and OpenSSL still receives every byte.
"""

import ssl
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple, Self

from attestation.errors import GecError
from attestation.platforms.reader import Reader

HANDSHAKE, CLIENT_HELLO = 22, 1
SERVER_NAME, PROTOCOLS, VERSIONS = 0, 16, 43
HEADER_BYTES, MAX_RECORD_BYTES = 5, 1 << 14


class ClientHello(NamedTuple):
    server_name: bytes = b""
    # The application protocols (ALPN).
    protocols: tuple[bytes, ...] = ()
    # The TLS versions, two bytes each.
    versions: bytes = b""

    @classmethod
    def read(cls, record: bytes) -> Self:
        """Parses the content of the first record. Anything but one whole ClientHello gives empty values."""
        with suppress(GecError):
            message = _reader(record)
            message.expect(1, (CLIENT_HELLO,), "type")
            body = _reader(message.sized(3))
            # These are the legacy version and the random bytes, then the session, ciphers and compression.
            body.take(2 + 32)
            for width in 1, 2, 1:
                body.sized(width)
            found = {each.number(2): each.sized() for each in _items(body.sized())}
            # A name follows the list's length and the name's type and length. A client sends only one.
            return cls(
                found.get(SERVER_NAME, b"")[5:].lower(),
                tuple(each.sized(1) for each in _items(found.get(PROTOCOLS, b"")[2:])),
                found.get(VERSIONS, b"")[1:],
            )
        return cls()


Choice = Callable[[ClientHello], ssl.SSLContext | None]


class _Connection(ssl.SSLObject):
    incoming: ssl.MemoryBIO
    choose: Choice | None = None

    def do_handshake(self) -> None:
        if self.choose:
            self.incoming.write(received := self.incoming.read())
            end = HEADER_BYTES + min(int.from_bytes(received[3:HEADER_BYTES]), MAX_RECORD_BYTES)
            if len(received) < end and received[:1] in (b"", bytes([HANDSHAKE])):
                raise ssl.SSLWantReadError
            if chosen := self.choose(ClientHello.read(received[HEADER_BYTES:end])):
                self.context = chosen
            self.choose = None
        super().do_handshake()


class ChoosingContext(ssl.SSLContext):
    """A context for an asyncio server. If `choose` returns another context, its certificate is presented."""

    sslobject_class = _Connection
    choose: Choice | None = None

    def wrap_bio(self, incoming: ssl.MemoryBIO, *others: Any, **options: Any) -> ssl.SSLObject:
        connection = super().wrap_bio(incoming, *others, **options)
        vars(connection).update(incoming=incoming, choose=self.choose)
        return connection


def _reader(data: bytes) -> Reader:
    return Reader(data, "the ClientHello")


def _items(data: bytes) -> Iterator[Reader]:
    """Yields one reader again and again, until its user has taken all of the data."""
    reader = _reader(data)
    while reader.offset < len(data):
        yield reader
