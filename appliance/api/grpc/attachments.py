"""The handlers of AttachmentService, which uploads, downloads and detaches Zone B content."""

import asyncio
import io
from collections.abc import AsyncIterator
from functools import partial

from appliance.api.dispatch import Rpc, Service
from appliance.api.grpc import replies
from appliance.kernel.objects import attachments
from appliance.service.attachments import Attachments, Upload
from appliance.service.backend import Backend
from appliance.wire import attachment_pb2 as wire
from appliance.wire.chunks import chunks
from attestation.encoding import canonical
from attestation.encoding.digests import sha256_hex
from attestation.encoding.ids import Name
from attestation.errors import Malformed, Overloaded
from attestation.records import events
from attestation.records.governance.mandate import PresentedMandate
from attestation.records.governance.proof import Proof
from attestation.records.log.entry import Entry

UPLOAD_SECONDS = 120


class AttachmentService:
    def __init__(self, backend: Backend) -> None:
        self._attachments = Attachments(backend)

    def describe(self) -> Service:
        return Service(
            wire.DESCRIPTOR.services_by_name["AttachmentService"],
            {
                "Attach": Rpc(self._attach, urgent=False, console=False),
                "ReadAttachment": Rpc(self._read, urgent=False, console=False),
                "Detach": Rpc(self._detach, urgent=False, console=False),
            },
        )

    async def _attach(
        self, request: wire.AttachRequest, proof: Proof, rest: AsyncIterator[wire.AttachRequest]
    ) -> wire.AttachResponse:
        header, access = request.header, _access(request.header.access)
        upload = Upload(
            header.attachment_type, header.content_hash, header.size, partial(_receive, header, rest)
        )
        entry = await self._attachments.attach(proof, access, upload)
        if isinstance(entry.event, events.Denial):
            return wire.AttachResponse(**replies.refusal(entry))
        index_entry = canonical.encode(entry.event_as(events.ZoneBAttached).attachment).decode()
        return wire.AttachResponse(entry=replies.reference(entry), attachment_json=index_entry)

    async def _read(
        self, request: wire.ReadAttachmentRequest, proof: Proof
    ) -> AsyncIterator[wire.ReadAttachmentResponse]:
        async with self._attachments.read(proof, _access(request.access), request.attachment_id) as found:
            if isinstance(found, Entry):
                yield wire.ReadAttachmentResponse(**replies.refusal(found))
                return
            yield wire.ReadAttachmentResponse(
                entry=replies.reference(found.entry),
                attachment_json=canonical.encode(found.index_entry).decode(),
            )
            for chunk in chunks(found.content):
                yield wire.ReadAttachmentResponse(chunk=chunk)

    async def _detach(self, request: wire.DetachRequest, proof: Proof) -> wire.DetachResponse:
        access, name = _access(request.access), request.attachment_id
        entry = await self._attachments.detach(proof, access, name)
        if isinstance(entry.event, events.Denial):
            return wire.DetachResponse(**replies.refusal(entry))
        return wire.DetachResponse(entry=replies.reference(entry), attachment_id=name)


def _access(message: wire.Access) -> attachments.Access:
    if bool(message.mandate_jwt) != bool(message.session_id):
        raise Malformed("an agent must set both mandate_jwt and session_id, and a principal must set neither")
    presented = PresentedMandate.parse(message.mandate_jwt) if message.mandate_jwt else None
    return attachments.Access(canonical.convert(message.so_id, Name, "so_id"), presented, message.session_id)


async def _receive(header: wire.AttachHeader, messages: AsyncIterator[wire.AttachRequest]) -> bytes:
    # This buffer hands over its content without a copy.
    received = io.BytesIO()
    try:
        async with asyncio.timeout(UPLOAD_SECONDS):
            async for message in messages:
                if not message.chunk or received.tell() + len(message.chunk) > header.size:
                    raise Malformed("the chunks must not be empty, or exceed the header's size in total")
                received.write(message.chunk)
    except TimeoutError as error:
        raise Overloaded(f"the content did not arrive within {UPLOAD_SECONDS} s") from error
    content = received.getvalue()
    # The proof signs only the header, so this hash is what authenticates the content.
    if (len(content), await asyncio.to_thread(sha256_hex, content)) != (header.size, header.content_hash):
        raise Malformed("the content does not match the header's size and content_hash")
    return content
