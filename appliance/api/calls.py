"""
What every gRPC call goes through: decode, authenticate, call, encode.

Handlers get the request's own bytes, since the proof signs them and protobuf has no canonical form.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass
from typing import Any

import grpc
from google.protobuf.descriptor import MethodDescriptor, ServiceDescriptor
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass

from appliance.wire.routes import method_path
from appliance.wire.status import STATUS_OF
from attestation.errors import GecError, Malformed, Unauthenticated
from attestation.records.proof import METADATA_KEY, verify_proof

# Details travel in a header, and a client drops the whole reply if its headers are too large.
MAX_DETAIL = 600

Context = grpc.aio.ServicerContext[bytes, bytes]
Handler = Callable[..., Awaitable[Message] | AsyncIterator[Message]]
# The last step of each reply.
Finish = Callable[[Message], Awaitable[None]]


@dataclass(frozen=True)
class Service:
    """A handler takes the request, the proof unless the service is public, and any further messages."""

    descriptor: ServiceDescriptor
    handlers: Mapping[str, Handler]
    public: bool = False

    def bind(self, audience: Collection[str], finish: Finish | None) -> grpc.GenericRpcHandler:
        methods = {
            method.name: _Method(
                method, self.handlers[method.name], None if self.public else audience, finish
            ).bind()
            for method in self.descriptor.methods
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

    def _call(self, body: bytes, context: Context, *rest: AsyncIterator[Message]) -> Any:
        if self.audience is None:
            return self.handler(self._decode(body))
        tokens = [value for key, value in context.invocation_metadata() or () if key == METADATA_KEY]
        if len(tokens) != 1:
            raise Unauthenticated(f"the call needs one {METADATA_KEY} in its metadata")
        proof = verify_proof(str(tokens[0]), self.audience, method_path(self.descriptor), body)
        return self.handler(self._decode(body), proof, *rest)

    async def _encode(self, response: Message) -> bytes:
        if self.finish:
            await self.finish(response)
        return response.SerializeToString()

    def _decode(self, body: bytes) -> Message:
        kind = self.descriptor.input_type
        try:
            request = GetMessageClass(kind).FromString(body)
        except DecodeError as error:
            raise Malformed(f"the request is not a {kind.name}") from error
        # A field from a later release might restrict the request, so it is not skipped.
        size = request.ByteSize()
        request.DiscardUnknownFields()
        if request.ByteSize() != size:
            raise Malformed(f"the {kind.name} has a field that this kernel does not know")
        return request


@asynccontextmanager
async def _as_status(context: Context) -> AsyncIterator[None]:
    try:
        yield
    except GecError as error:
        await context.abort(STATUS_OF.get(type(error), grpc.StatusCode.INTERNAL), str(error)[:MAX_DETAIL])
