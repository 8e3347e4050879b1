"""
Stores, reads and deletes Zone B attachments.

An attachment is kept in memory in full, because its hash must be checked before any of it is used. Only
a few fit, so a request is screened before it counts against the concurrency limit, and is decided within it.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from dataclasses import dataclass

from appliance.host.concurrency_limit import ConcurrencyLimit
from appliance.kernel.core.decision import DecisionContext, Drafts
from appliance.kernel.objects import attachments
from appliance.service.backend import Backend, deciding_entry
from attestation.encoding.canonical import JsonObject
from attestation.errors import Overloaded, Unavailable, VerificationError
from attestation.records import events
from attestation.records.governance.attachment import MAX_BYTES, Attachment
from attestation.records.governance.proof import Proof
from attestation.records.log.entry import Entry

# The number of large attachments in memory is twice one caller's share, so no caller blocks the rest.
LARGE_BYTES, LARGE_IN_MEMORY = 1 << 20, 8

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Upload:
    attachment_type: str
    content_hash: str
    size: int
    # Receives the content from the caller, and checks it against `size` and `content_hash`.
    receive: Callable[[], Awaitable[bytes]]


@dataclass(frozen=True)
class Download:
    # The log entry that records this access.
    entry: Entry
    # The attachment's signed entry in the Attachment Index.
    index_entry: JsonObject
    content: bytes


class Attachments:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._limit = ConcurrencyLimit("attachment uploads and downloads", total=16, per_caller=4)
        self._in_memory = asyncio.Semaphore(LARGE_IN_MEMORY)
        # Large content enters or leaves the vault one at a time. Each needs several copies there, and the
        # writer would wait for all that are ahead of its own.
        self._in_vault = asyncio.Semaphore()

    async def attach(self, proof: Proof, access: attachments.Access, upload: Upload) -> Entry:
        """Receives and stores the content. Returns the entry that records the attachment or denies it."""
        backend = self._backend

        def attach(ctx: DecisionContext) -> Drafts:
            for draft in attachments.attach(
                ctx, access, upload.attachment_type, upload.content_hash, upload.size
            ):
                yield draft
                # The entry is accepted but not yet committed, so the log never refers to unstored content.
                if isinstance(draft.event, events.ZoneBAttached):
                    key_name = ctx.state.objects[access.so_id].key_name
                    backend.vault.put(Attachment.read(draft.event.attachment), content, key_name)

        if upload.size > MAX_BYTES:
            raise Overloaded(f"an attachment must be at most {MAX_BYTES >> 20} MiB")
        # This also returns the entries of a call that was answered before.
        if answered := await backend.change(
            proof, lambda ctx: attachments.screen_attach(ctx, access, upload.attachment_type, upload.size)
        ):
            return deciding_entry(answered, events.ZoneBAttached)
        with self._limit.held(proof.caller):
            async with _if_large(upload.size, self._in_memory):
                content = await upload.receive()
                async with _if_large(upload.size, self._in_vault):
                    return deciding_entry(await backend.change(proof, attach), events.ZoneBAttached)

    @asynccontextmanager
    async def read(
        self, proof: Proof, access: attachments.Access, attachment_id: str
    ) -> AsyncIterator[Download | Entry]:
        """Yields a denial, or the content, which counts against the limit until the block ends."""
        if refusal := await self._backend.record_read(
            proof, lambda ctx: attachments.screen_read(ctx, access, attachment_id)
        ):
            yield deciding_entry(refusal)
            return
        with self._limit.held(proof.caller):
            indexed = await self._backend.read(proof, lambda ctx: ctx.state.attachments.get(attachment_id))
            # Any wait comes before the decision, so that a revocation or an erasure in that time counts.
            async with _if_large(size := indexed.entry.size if indexed else 0, self._in_memory):
                async with _if_large(size, self._in_vault):
                    found = await self._load(proof, access, attachment_id)
                yield found

    async def detach(self, proof: Proof, access: attachments.Access, attachment_id: str) -> Entry:
        """Records the detachment and deletes the content. Returns that entry, or a denial."""
        entries = await self._backend.change(
            proof, lambda ctx: attachments.detach(ctx, access, attachment_id)
        )
        entry = deciding_entry(entries, events.ZoneBDetached)
        if not isinstance(entry.event, events.Denial):
            try:
                await asyncio.to_thread(self._backend.vault.remove, attachment_id)
            except Unavailable as error:
                logger.error(
                    "attachment %s is detached, but cannot be deleted until the next start: %s",
                    attachment_id,
                    error,
                )
        return entry

    async def _load(self, proof: Proof, access: attachments.Access, attachment_id: str) -> Download | Entry:
        backend = self._backend
        entries = await backend.record_read(proof, lambda ctx: attachments.read(ctx, access, attachment_id))
        entry = deciding_entry(entries, events.ZoneBAccessed)
        if isinstance(entry.event, events.Denial):
            return entry
        indexed, target = await backend.read_again(
            proof, lambda ctx: (ctx.state.attachments[attachment_id], ctx.state.objects[access.so_id])
        )
        try:
            content = await asyncio.to_thread(backend.vault.get, indexed.entry, target.key_name)
        except VerificationError as error:
            denial, *_ = await backend.act(lambda ctx: attachments.report_damage(ctx, indexed.entry))
            logger.critical("attachment %s: %s", attachment_id, error)
            return denial
        index_entry = attachments.index_entry(await backend.entry(indexed.log_index), attachment_id)
        return Download(entry, index_entry, content)


def _if_large(size: int, limit: asyncio.Semaphore) -> AbstractAsyncContextManager[None]:
    return limit if size > LARGE_BYTES else nullcontext()
