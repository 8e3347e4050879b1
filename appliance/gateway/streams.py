"""Reads and writes a program's pipes on the event loop."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from typing import BinaryIO

from appliance.gateway import credentials
from appliance.host.tasks import ignore_failure

CHUNK_BYTES = 64 << 10
TAIL_BYTES = 4 << 10
# The pause after each read keeps a program that writes without end from occupying the event loop.
PAUSE_SECONDS, END_SECONDS = 0.01, 0.5


@asynccontextmanager
async def reading(pipe: BinaryIO) -> AsyncIterator[asyncio.StreamReader]:
    protocol = asyncio.StreamReaderProtocol(reader := asyncio.StreamReader())
    transport, _ = await asyncio.get_running_loop().connect_read_pipe(lambda: protocol, pipe)
    with closing(transport):
        yield reader


@asynccontextmanager
async def writing(pipe: BinaryIO) -> AsyncIterator[asyncio.StreamWriter]:
    loop, protocol = asyncio.get_running_loop(), asyncio.StreamReaderProtocol(asyncio.StreamReader())
    transport, _ = await loop.connect_write_pipe(lambda: protocol, pipe)
    try:
        yield asyncio.StreamWriter(transport, protocol, None, loop)
    finally:
        # A plain `close` would wait for a program that has stopped reading.
        if not transport.is_closing():
            transport.abort()


class ErrorOutput:
    """The end of what one run of a program has written to its standard error. It is never stored."""

    def __init__(self, pipe: BinaryIO, secret: str | None) -> None:
        self._secret, self._tail = secret, b""
        self._task = asyncio.create_task(self._read(pipe))
        self._task.add_done_callback(ignore_failure)
        self._task.add_done_callback(lambda _: pipe.close())

    async def text(self) -> str:
        """Returns the output without the credential. It waits briefly for a program that is still exiting."""
        await asyncio.wait([self._task], timeout=END_SECONDS)
        text = credentials.redact_fragments(self._tail.decode(errors="replace"), self._secret)
        if len(self._tail) == TAIL_BYTES:
            # The cut may have left too little of the credential to recognise.
            text = "..." + text.removeprefix(credentials.REDACTED)[credentials.FRAGMENT :]
        return text.strip()

    def retire(self) -> None:
        """Stops reading soon, for a program that is being stopped. Its children may keep the pipe open."""
        asyncio.get_running_loop().call_later(END_SECONDS, self._task.cancel)

    async def close(self) -> None:
        self._task.cancel()
        await asyncio.wait([self._task])

    async def _read(self, pipe: BinaryIO) -> None:
        async with reading(pipe) as reader:
            while chunk := await reader.read(CHUNK_BYTES):
                self._tail = (self._tail + chunk)[-TAIL_BYTES:]
                await asyncio.sleep(PAUSE_SECONDS)
