"""The components that handlers use, and the methods that pass work from the event loop to the ledger."""

import asyncio
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from google.protobuf.message import Message

from appliance.disclosure.acd import AcdIssuer
from appliance.disclosure.ptd import PtdIssuer
from appliance.disclosure.settings import Endpoints
from appliance.gateway.parts import GatewayParts
from appliance.host.concurrency_limit import ConcurrencyLimit
from appliance.identity.attester import Attester
from appliance.identity.web_key import WebCertificate
from appliance.kernel.core import roles
from appliance.kernel.core.decision import DecisionContext, Draft, MandateSettings
from appliance.kernel.registry import sign_ins
from appliance.ledger import call_deadline
from appliance.ledger.transaction import Transaction
from appliance.ledger.vault import Vault
from appliance.ledger.writer import Ledger
from appliance.notifications.destination import Destination
from appliance.peer.parts import PeerParts
from appliance.service.archive.archiver import Archiver
from appliance.service.cascades import Cascades
from appliance.service.notifier import Notifier
from appliance.service.sign_in.provider import SignInParts
from appliance.service.succession.backups import SuccessionParts
from appliance.wire.references import references_in
from attestation.encoding import canonical
from attestation.encoding.keys import Signer
from attestation.errors import Forbidden, GecError, Unavailable, checking
from attestation.records import events
from attestation.records.governance.proof import Proof
from attestation.records.log.acknowledgement import Acknowledgement
from attestation.records.log.checkpoint import Checkpoint
from attestation.records.log.entry import Entry
from attestation.records.log.statement import Signed
from attestation.rules.sign_in.checks import check_key

T = TypeVar("T")
Decision = Callable[[DecisionContext], Iterable[Draft]]

RECEIPT_SECONDS = 20


@dataclass(frozen=True)
class Backend:
    ledger: Ledger
    vault: Vault
    attester: Attester
    acd: AcdIssuer
    ptd: PtdIssuer
    endpoints: Endpoints
    mandates: MandateSettings
    signer: Signer
    peering: PeerParts
    gateway: GatewayParts
    destinations: dict[str, Destination] = field(default_factory=dict)
    sign_in: SignInParts = field(default_factory=SignInParts)
    succession: SuccessionParts = field(default_factory=SuccessionParts)
    notifier: Notifier = field(default_factory=Notifier)
    # One bundle or type is validated at a time.
    validation: asyncio.Lock = field(default_factory=asyncio.Lock)
    # Maps the hash of a stored bundle to the reason why this release would not load it.
    bundle_warnings: dict[str, str] = field(default_factory=dict)
    web_certificate: WebCertificate = field(default_factory=WebCertificate)
    # The web keys and their certificate change in one call at a time.
    web_changes: asyncio.Lock = field(default_factory=asyncio.Lock)

    @property
    def kernel_id(self) -> str:
        return self.ledger.log.chain.kernel_id

    @cached_property
    def cascades(self) -> Cascades:
        return Cascades(self.ledger, self.act)

    @cached_property
    def archiver(self) -> Archiver:
        return Archiver(self.ledger, self.act, self.destinations)

    def context_for(self, transaction: Transaction, caller: str) -> DecisionContext:
        with checking("the key is rejected", Forbidden):
            check_key(transaction.state, caller, transaction.now)
        roles.check_not_revoked(transaction.state, caller)
        return DecisionContext(transaction.state, transaction.moment, caller, self.mandates, self.signer)

    def admit_operator(self, proof: Proof) -> None:
        """
        Checks that the caller is an operator.

        It bypasses the writer, so it works while that is stalled.
        """
        state = self.ledger.log.state
        reading = self.ledger.clock.read()
        proof.check_fresh(reading.now, or_later=reading.fault is not None)
        roles.check_not_revoked(state, proof.caller)
        roles.require_operator(state, proof.caller)

    async def run(self, operation: Callable[[Transaction], T]) -> T:
        deadline = call_deadline.current()

        def with_deadline(transaction: Transaction) -> T:
            transaction.deadline = deadline
            return operation(transaction)

        return await self.ledger.run_async(with_deadline)

    async def change(self, proof: Proof, decide: Decision) -> list[Entry]:
        """
        Decides and records a call, and returns its entries.

        The call is idempotent: a repeat returns the same entries, so the reply must be built from them alone.
        """

        def record(transaction: Transaction) -> list[Entry]:
            if transaction.state.sign_ins.active:
                own = self.context_for(transaction, self.kernel_id)
                transaction.record(sign_ins.before_call(own, proof.claims.method))
            return transaction.record_once(proof, lambda: decide(self.context_for(transaction, proof.caller)))

        return await self._release(await self.run(record))

    async def record_read(self, proof: Proof, decide: Decision) -> list[Entry]:
        """Decides and records a read that the log must show. A repeated call is decided again."""
        entries = await self.run(
            lambda each: each.record_again(proof, decide(self.context_for(each, proof.caller)))
        )
        return await self._release(entries)

    async def act(self, decide: Decision) -> list[Entry]:
        """Decides and records something that the kernel does on its own behalf."""
        return self.notifier.notify_of(
            await self.run(lambda each: each.record(decide(self.context_for(each, self.kernel_id))))
        )

    async def disclose(self, operation: Callable[[Transaction], T]) -> T:
        """
        Runs an operation that returns either an ACD Record or a failure that may have raised an incident.
        """
        answer = await self.run(operation)
        if isinstance(answer, bytes):
            await self.await_receipts(self.ledger.log.head.size)
        else:
            self.notifier.notify()
        return answer

    async def read(self, proof: Proof, look: Callable[[DecisionContext], T]) -> T:
        def fresh(ctx: DecisionContext) -> T:
            proof.check_fresh(ctx.now, or_later=ctx.moment.clock_fault is not None)
            return look(ctx)

        return await self.read_again(proof, fresh)

    async def read_again(self, proof: Proof, look: Callable[[DecisionContext], T]) -> T:
        """Reads without checking the proof's age, for a later step of a call that may outlast its proof."""
        return await self.run(lambda transaction: look(self.context_for(transaction, proof.caller)))

    async def watch(
        self,
        proof: Proof,
        look: Callable[[DecisionContext], T],
        settled: Callable[[T], bool],
        seconds: float,
        limit: ConcurrencyLimit,
    ) -> T:
        """Reads again whenever an escalation changes, until `settled` accepts the result or time runs out."""
        deadline = time.monotonic() + seconds
        generation, found = self.notifier.generation, await self.read(proof, look)
        while not settled(found) and (left := deadline - time.monotonic()) > 0:
            with limit.held(proof.caller):
                await self.notifier.wait(generation, left)
            generation, found = self.notifier.generation, await self.read_again(proof, look)
        return found

    async def renew_manifest(self) -> None:
        """
        Issues a new manifest if one is due.

        A failure is ignored, since the ledger logs and remembers it.
        """
        with suppress(GecError):
            await self.run(self.attester.current)

    async def entry(self, log_index: int) -> Entry:
        """Reads an entry. `log_index` must come from a completed operation, so that the entry is durable."""
        return Entry.read(await asyncio.to_thread(self.ledger.log.reader.entry, log_index))

    async def checkpoint_over(self, log_index: int) -> tuple[Signed, Checkpoint]:
        reader = self.ledger.log.reader
        if recent := reader.recent_over(log_index):
            return recent.checkpoint, recent.claims
        return await asyncio.to_thread(reader.checkpoint_over, log_index)

    async def acknowledge(self, reply: Message) -> None:
        """Adds an inclusion proof and a signed checkpoint to each entry reference in the reply."""
        for reference in references_in(reply):
            reference.record_json = await self.record_of(reference.log_index)

    async def record_of(self, log_index: int) -> str:
        signed, checkpoint = await self.checkpoint_over(log_index)
        record = Acknowledgement.of(self.ledger.log.chain.tree, log_index, checkpoint.size, signed)
        return canonical.encode(record).decode()

    async def await_receipts(self, size: int) -> None:
        """Waits until every strict transparency service has issued receipts for the first `size` entries."""
        for registrar in self.ledger.followers.registrars:
            if registrar.strict:
                try:
                    async with asyncio.timeout(RECEIPT_SECONDS):
                        await asyncio.wrap_future(registrar.reaches(size))
                except TimeoutError as error:
                    raise Unavailable(
                        "the result is recorded, but has no receipt yet from a strict transparency service"
                    ) from error

    async def _release(self, entries: list[Entry]) -> list[Entry]:
        """Notifies waiting calls, then waits for receipts unless the entries only withdraw authority."""
        self.notifier.notify_of(entries)
        self.cascades.resume()
        if not all(entry.event.only_withdraws for entry in entries):
            await self.await_receipts(entries[-1].header.log_index + 1)
        return entries


def deciding_entry(entries: Sequence[Entry], *kinds: type[events.Event]) -> Entry:
    """Returns the entry that decides a call: the first that is a denial or one of `kinds`."""
    return next(entry for entry in entries if isinstance(entry.event, (events.Denial, *kinds)))
