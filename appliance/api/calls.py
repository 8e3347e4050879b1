"""
What every gRPC call goes through: decode, authenticate, call, encode.

Handlers get the request's own bytes, since the proof signs them and protobuf has no canonical form.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

import grpc
from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor
from google.protobuf.message import Message
from google.protobuf.message_factory import GetMessageClass

from appliance.api.messages import decode, status_for
from appliance.wire.routes import method_path
from attestation.errors import GecError, Unauthenticated
from attestation.records.proof import METADATA_KEY, verify_proof

Context = grpc.aio.ServicerContext[bytes, bytes]
Handler = Callable[..., Awaitable[Message | None] | AsyncIterator[Message]]
# The last step of each reply.
Finish = Callable[[Message], Awaitable[None]]


@dataclass(frozen=True)
class Service:
    """A handler takes the request, the proof unless the service is public, and any further messages."""

    descriptor: ServiceDescriptor
    handlers: Mapping[str, Handler]
    public: bool = False
    # From a two-way stream to the method whose calls it carries.
    streams: Mapping[str, str] = field(default_factory=dict)

    def bind(self, audience: Collection[str], finish: Finish | None) -> grpc.GenericRpcHandler:
        own = {
            method.name: _Method(
                method, self.handlers[method.name], None if self.public else audience, finish
            )
            for method in self.descriptor.methods
        }
        methods = {
            name: method.carry(own[self.streams[name]]) if name in self.streams else method.bind()
            for name, method in own.items()
        }
        return grpc.method_handlers_generic_handler(self.descriptor.full_name, methods)


@dataclass(frozen=True)
class _Method:
    descriptor: MethodDescriptor
    handler: Callable[..., Any]
    audience: Collection[str] | None
    finish: Finish | None

    def bind(self) -> "grpc.RpcMethodHandler[bytes, bytes]":
        if self.descriptor.client_streaming:
            return grpc.stream_unary_rpc_method_handler(self._take_stream)
        if self.descriptor.server_streaming:
            return grpc.unary_stream_rpc_method_handler(self._stream)
        return grpc.unary_unary_rpc_method_handler(self._answer)

    def carry(self, carried: "_Method") -> "grpc.RpcMethodHandler[bytes, bytes]":
        """The stream's own proof signs no bytes. Its handler gets the means to answer each call on it."""

        async def answer(token: str, body: bytes) -> bytes:
            return await carried._encode(await carried._call_with(token, body))

        async def serve(_: AsyncIterator[bytes], context: Context) -> None:
            async with _as_status(context):
                await self._call(b"", context, context, answer)

        return grpc.stream_stream_rpc_method_handler(serve)

    async def _answer(self, body: bytes, context: Context) -> bytes:
        async with _as_status(context):
            response: Message = await self._call(body, context)
            return await self._encode(response)

    async def _stream(self, body: bytes, context: Context) -> None:
        async with _as_status(context), aclosing(self._call(body, context)) as responses:
            async for response in responses:
                await context.write(await self._encode(response))

    async def _take_stream(self, bodies: AsyncIterator[bytes], context: Context) -> bytes:
        """The proof signs the first message."""
        async with _as_status(context):
            bodies = aiter(bodies)
            first = await anext(bodies, b"")
            response: Message = await self._call(
                first, context, (self._decode(each) async for each in bodies)
            )
            return await self._encode(response)

    def _call(self, body: bytes, context: Context, *rest: object) -> Any:
        if self.audience is None:
            return self.handler(self._decode(body))
        tokens = [value for key, value in context.invocation_metadata() or () if key == METADATA_KEY]
        if len(tokens) != 1:
            raise Unauthenticated(f"the call needs one {METADATA_KEY} in its metadata")
        return self._call_with(str(tokens[0]), body, *rest)

    def _call_with(self, token: str, body: bytes, *rest: object) -> Any:
        proof = verify_proof(token, self.audience or (), method_path(self.descriptor), body)
        return self.handler(self._decode(body), proof, *rest)

    async def _encode(self, response: Message) -> bytes:
        if self.finish:
            await self.finish(response)
        return response.SerializeToString()

    def _decode(self, body: bytes) -> Message:
        return decode(GetMessageClass(self.descriptor.input_type), body)


@asynccontextmanager
async def _as_status(context: Context) -> AsyncIterator[None]:
    try:
        yield
    except GecError as error:
        await context.abort(*status_for(error))
