"""The program that a worker runs, and its messages. It reports only what passes."""

import gc
import sys
from contextlib import suppress
from typing import IO

import msgspec
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from attestation.audit.workers import lines, verdicts
from attestation.encoding import base64url, ed25519
from attestation.encoding.digests import sha256_hex
from attestation.errors import GecError
from attestation.records.governance.bundle import CapProfile
from attestation.records.governance.decision import CedarDecision
from attestation.records.log.statement import Signed
from attestation.rules.policies.policy import Policy

MAX_CALLER_KEYS = 4096
READY, _LENGTH_BYTES = b"ready", 8


class Request(msgspec.Struct):
    kernel_key: bytes
    # The worker keeps these two for later requests.
    caller_keys: list[bytes]
    profile: CapProfile | None
    lines: list[tuple[int, bytes]]


class Passed(msgspec.Struct, array_like=True, gc=False):
    body: bytes
    statement: bytes
    # Whether `canonical.parse_plain` accepts the body.
    is_plain: bool
    # The position of the entry's checkpoint in the reply, if it is batch-signed.
    batch: int | None
    leaf: bytes
    digest: str


class Reply(msgspec.Struct):
    # The entries that the kernel key has signed, by line number.
    passed: dict[int, Passed] = {}
    batches: list[Signed] = []
    intents: set[ed25519.Signature] = set()
    outcomes: dict[bytes, verdicts.Outcome] = {}


class _Caller(msgspec.Struct):
    caller: str


class _Parts(msgspec.Struct):
    """The parts of an entry that a worker checks."""

    so_id: str | None = None
    request: _Caller | None = None
    signed_intent: str | None = None
    decision: CedarDecision | None = None


class Checker:
    def __init__(self) -> None:
        self._callers: dict[str, bytes] = {}
        self._policy: Policy | None = None

    def answer(self, request: Request) -> Reply:
        if len(self._callers) > MAX_CALLER_KEYS:
            self._callers.clear()
        self._callers |= {sha256_hex(each): each for each in request.caller_keys}
        if request.profile:
            self._policy = Policy(request.profile)
        reply, signatures = Reply(), lines.Signatures(Ed25519PublicKey.from_public_bytes(request.kernel_key))
        for number, line in request.lines:
            with suppress(GecError):
                entry = (plain := lines.split_plain(line)) or Signed.from_json(line)
                if (batch := signatures.verify(entry)) and [batch] != reply.batches[-1:]:
                    reply.batches.append(Signed(batch.body, batch.statement))
                position = len(reply.batches) - 1 if batch else None
                reply.passed[number] = Passed(
                    entry.body, entry.statement, plain is not None, position, entry.leaf, entry.digest
                )
        for each in reply.passed.values():
            self.add_contents(each.body, reply)
        return reply

    def add_contents(self, body: bytes, reply: Reply) -> None:
        """Adds an entry's intent and verdicts. The replay decides which key and policies had to apply."""
        with suppress(msgspec.DecodeError, GecError, InvalidSignature):
            entry = msgspec.json.decode(body, type=_Parts)
            if entry.signed_intent and entry.request and (key := self._callers.get(entry.request.caller)):
                signed, _, encoded = entry.signed_intent.rpartition(".")
                signature, message = base64url.decode(encoded, "the intent"), signed.encode()
                ed25519.verify(Ed25519PublicKey.from_public_bytes(key), signature, message)
                reply.intents.add((key, signature, message))
            if entry.decision and entry.so_id and self._policy:
                reply.outcomes.update(verdicts.evaluate(self._policy, entry.decision, entry.so_id))


def serve(expected_file: str) -> None:
    """Runs a worker, unless this is another installation of the verifier than the audit's."""
    if expected_file != __file__:
        return
    gc.freeze()
    write(sys.stdout.buffer, READY)
    checker = Checker()
    while request := read(sys.stdin.buffer):
        reply = checker.answer(msgspec.msgpack.decode(request, type=Request))
        write(sys.stdout.buffer, msgspec.msgpack.encode(reply))


def framed(message: bytes) -> bytes:
    return len(message).to_bytes(_LENGTH_BYTES) + message


def write(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(framed(message))
    pipe.flush()


def read(pipe: IO[bytes]) -> bytes:
    return pipe.read(int.from_bytes(pipe.read(_LENGTH_BYTES)))
