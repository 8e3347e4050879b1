"""Sends the transitions of all threads on one bidirectional gRPC stream."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from itertools import count
from queue import SimpleQueue

import grpc

from appliance.wire import governance_pb2 as wire
from appliance.wire import timeouts
from appliance.wire.routes import method_path
from appliance.wire.status import ERROR_OF
from attestation.errors import Unavailable

Metadata = tuple[tuple[str, str], ...]

METHOD = wire.DESCRIPTOR.services_by_name["GovernanceService"].methods_by_name["StreamTransitions"]
STATUSES = {status.value[0]: status for status in grpc.StatusCode}
# These keep a message well below the kernel's size limit, so that one thread's request cannot break the
# stream for the others.
MAX_CALL_BYTES, CALLS_PER_MESSAGE = 16 << 10, 32
REOPEN_SECONDS = 1


class TransitionStream:
    """A shared stream of transitions, which is reopened if the kernel ends it or the channel changes."""

    def __init__(self, authenticate: Callable[[], Metadata]) -> None:
        self._authenticate = authenticate
        self._lock, self._ids = threading.Lock(), count()
        self._current: _Call | None = None

    def call(
        self, body: bytes, proof: str, timeout: float, channel: grpc.Channel
    ) -> wire.TransitionResponse | None:
        """
        Sends a transition on the stream and returns the response.

        Returns None if the stream did not deliver a response. The caller must then send the transition as an
        individual call, with the same proof.
        """
        if len(body) > MAX_CALL_BYTES:
            return None
        with self._lock:
            current = self._current
            if current is None or current.channel is not channel or current.can_reopen():
                metadata = (*self._authenticate(), (timeouts.KEY, timeouts.encode(timeout)))
                current = self._current = _Call(channel, metadata, self._lock)
            if current.ended:
                return None
            reply = current.send(wire.StreamedCall(id=next(self._ids), request=body, proof=proof))
        try:
            answer = reply.result(timeout)
        except TimeoutError as error:
            raise Unavailable("the kernel did not respond before the timeout") from error
        if answer and answer.status:
            status = STATUSES.get(answer.status, grpc.StatusCode.UNKNOWN)
            raise ERROR_OF.get(status, Unavailable)(answer.details or status.name)
        return wire.TransitionResponse.FromString(answer.response) if answer else None


class _Call:
    def __init__(self, channel: grpc.Channel, metadata: Metadata, lock: threading.Lock) -> None:
        self.channel, self.ended, self._lock = channel, False, lock
        self._opened = time.monotonic()
        self._outgoing: SimpleQueue[wire.StreamedCall | None] = SimpleQueue()
        self._waiting: dict[int, Future[wire.StreamedAnswer | None]] = {}
        threading.Thread(target=self._receive, args=[metadata], daemon=True).start()

    def can_reopen(self) -> bool:
        """
        Returns whether the stream has ended and may be reopened. The delay limits retries after a refusal.
        """
        return self.ended and time.monotonic() - self._opened > REOPEN_SECONDS

    def send(self, call: wire.StreamedCall) -> Future[wire.StreamedAnswer | None]:
        """Queues a call and returns a future for its response. The caller must hold the lock."""
        reply = self._waiting[call.id] = Future()
        self._outgoing.put(call)
        return reply

    def _messages(self) -> Iterator[bytes]:
        calls = []
        while call := self._outgoing.get():
            calls.append(call)
            if self._outgoing.empty() or len(calls) == CALLS_PER_MESSAGE:
                yield wire.StreamTransitionsRequest(calls=calls).SerializeToString()
                calls = []

    def _receive(self, metadata: Metadata) -> None:
        decode = wire.StreamTransitionsResponse.FromString
        try:
            # gRPC raises ValueError if the channel is closed.
            with suppress(grpc.RpcError, ValueError):
                method = self.channel.stream_stream(method_path(METHOD), bytes, decode)
                for message in method(self._messages(), metadata=metadata):
                    for answer in message.answers:
                        self._waiting.pop(answer.id).set_result(answer)
        finally:
            with self._lock:
                self.ended = True
            self._outgoing.put(None)
            for reply in self._waiting.values():
                reply.set_result(None)
