"""
Worker processes that parse a large log's lines and verify their signatures, ahead of the audit.

A worker reports only the lines that pass. The audit checks every other line itself when it gets there, so
its result and its first error do not depend on the workers, or on whether they could be started.

A worker is a new interpreter that runs `serve`. `multiprocessing` would either fork a program that may have
threads, or import its main module again. A worker ends when its input closes, so also if the audit is killed.
"""

import os
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterator, Mapping
from contextlib import ExitStack, suppress
from itertools import cycle, islice
from pathlib import Path
from typing import IO

import msgspec
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from attestation.audit.package import Line
from attestation.encoding import base64url, ed25519
from attestation.encoding.digests import sha256_hex
from attestation.errors import GecError
from attestation.records.log.statement import Signed

# The audit checks this many lines itself before it starts the workers, and again while they start.
OWN_LINES = 500
CHUNK_BYTES = 256 << 10
# The replay follows the log's order in one process, and is slower than two workers.
MAX_WORKERS = 2
MAX_CALLER_KEYS = 4096
_READY, _LENGTH_BYTES = b"ready", 8
_START = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(sys.argv[1])"

# An entry's body and statement, and those of its checkpoint if it is batch-signed.
_Passed = tuple[bytes, bytes, tuple[bytes, bytes] | None]


class _Reply(msgspec.Struct):
    # The entries that passed, by line number.
    passed: dict[int, _Passed] = {}
    intents: set[ed25519.Signature] = set()


class _Caller(msgspec.Struct):
    caller: str


class _WithIntent(msgspec.Struct):
    request: _Caller
    signed_intent: str


class Workers:
    def __init__(self, current_key: Callable[[], Ed25519PublicKey]) -> None:
        self._current_key = current_key
        # The entries that passed in the latest chunk, by line number, and the key that has signed them.
        self._passed: dict[int, _Passed] = {}
        self._key = b""
        self.signatures = ed25519.VerifiedAhead()

    def verified(self, number: int, key: Ed25519PublicKey) -> Signed | None:
        """Returns the entry on this line, if a worker has verified that `key` signed it."""
        if (found := self._passed.get(number)) is None or key.public_bytes_raw() != self._key:
            return None
        body, statement, batch = found
        return Signed.of_batch(body, statement, Signed(*batch) if batch else None)

    def read_ahead(self, lines: Iterator[Line]) -> Generator[Line, None, None]:
        """Yields the same lines, and raises what reading them raises. Closing it ends the workers."""
        yield from islice(lines, OWN_LINES)
        with ExitStack() as stack:
            workers = []
            for line in islice(lines, 1):
                with suppress(OSError):
                    for _ in range(worker_count()):
                        workers.append(_Worker(stack))
                yield line
            yield from islice(lines, OWN_LINES)
            yield from self._share(lines, workers) if workers else lines

    def _share(self, lines: Iterator[Line], workers: list["_Worker"]) -> Iterator[Line]:
        # Each worker has one chunk at a time, which bounds the memory and means that no pipe can deadlock.
        waiting: deque[tuple[_Worker, bytes, list[Line]]] = deque()
        unreadable: Exception | None = None
        for worker in cycle(workers):
            done: list[Line] = []
            if waiting and waiting[0][0] is worker:
                _, self._key, done = waiting.popleft()
                reply = worker.receive()
                self._passed, self.signatures.valid = reply.passed, reply.intents
            chunk, unreadable = ([], unreadable) if unreadable else _next_chunk(lines)
            if chunk:
                key = self._current_key().public_bytes_raw()
                worker.send(key, self.signatures.wanted_keys, chunk)
                self.signatures.wanted_keys.clear()
                waiting.append((worker, key, chunk))
            yield from done
            if not waiting:
                break
        if unreadable:
            raise unreadable


def worker_count() -> int:
    # In a frozen or embedded program, `sys.executable` is that program.
    if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores - 1, MAX_WORKERS)


def _next_chunk(lines: Iterator[Line]) -> tuple[list[Line], Exception | None]:
    """Returns the next lines, and the error that ended them. It must wait, as one of them may fail first."""
    chunk, size = [], 0
    try:
        while size < CHUNK_BYTES and (line := next(lines, None)):
            chunk.append(line)
            size += len(line[1])
    except Exception as error:  # noqa: BLE001
        return chunk, error
    return chunk, None


class _Worker:
    """One process. Once it has failed, it is sent nothing more and passes no line."""

    def __init__(self, stack: ExitStack) -> None:
        # The working folder may be the package's, so the worker must not import from it.
        folders = [each for each in sys.path if isinstance(each, str) and Path(each).is_absolute()]
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-B", "-c", _START, __file__, *folders],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        stack.callback(self._end)
        assert self._process.stdin and self._process.stdout  # noqa: S101, PT018
        self._input, self._output = self._process.stdin, self._process.stdout
        self._works: bool | None = None

    def send(self, key: bytes, callers: Collection[bytes], chunk: list[Line]) -> None:
        try:
            if self._works is None:
                self._works = self._output.read(len(_READY)) == _READY
            if self._works:
                _write(self._input, (key, callers, chunk))
        except OSError:
            self._works = False

    def receive(self) -> _Reply:
        with suppress(OSError, msgspec.DecodeError):
            if self._works:
                return msgspec.msgpack.decode(_read(self._output), type=_Reply)
        self._works = False
        return _Reply()

    def _end(self) -> None:
        # Leaving the block closes the pipes, and waits for the process.
        with suppress(OSError), self._process:
            self._process.kill()


def serve(expected_file: str) -> None:
    """Runs a worker, unless this is another installation of the verifier than the audit's."""
    if expected_file != __file__:
        return
    sys.stdout.buffer.write(_READY)
    sys.stdout.buffer.flush()
    callers: dict[str, bytes] = {}
    while request := _read(sys.stdin.buffer):
        key, more, chunk = msgspec.msgpack.decode(request, type=tuple[bytes, list[bytes], list[Line]])
        if len(callers) > MAX_CALLER_KEYS:
            callers.clear()
        callers |= {sha256_hex(each): each for each in more}
        passed = _check(Ed25519PublicKey.from_public_bytes(key), chunk)
        _write(sys.stdout.buffer, _Reply(passed, _valid_intents(passed, callers)))


def _check(key: Ed25519PublicKey, chunk: list[Line]) -> dict[int, _Passed]:
    passed: dict[int, _Passed] = {}
    for number, line in chunk:
        with suppress(GecError):
            (signed := Signed.from_json(line)).verify("entry", key)
            batch = (signed.batch.body, signed.batch.statement) if signed.batch else None
            passed[number] = signed.body, signed.statement, batch
    return passed


def _valid_intents(passed: Mapping[int, _Passed], callers: Mapping[str, bytes]) -> set[ed25519.Signature]:
    """Verifies each intent with its caller's key. The replay decides which key had to sign it."""
    valid = set()
    for body, _, _ in passed.values():
        if b'"signed_intent"' not in body:
            continue
        with suppress(msgspec.DecodeError, KeyError, GecError, InvalidSignature):
            entry = msgspec.json.decode(body, type=_WithIntent)
            key, (signed, _, encoded) = callers[entry.request.caller], entry.signed_intent.rpartition(".")
            signature, message = base64url.decode(encoded, "the intent"), signed.encode()
            ed25519.verify(Ed25519PublicKey.from_public_bytes(key), signature, message)
            valid.add((key, signature, message))
    return valid


def _write(pipe: IO[bytes], message: object) -> None:
    data = msgspec.msgpack.encode(message)
    pipe.write(len(data).to_bytes(_LENGTH_BYTES) + data)
    pipe.flush()


def _read(pipe: IO[bytes]) -> bytes:
    return pipe.read(int.from_bytes(pipe.read(_LENGTH_BYTES)))
