"""Sends this kernel's outcomes to its peers, and sends them again after a failure or a restart."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress

from appliance.kernel.core.decision import DecisionContext, Drafts
from appliance.kernel.core.entities import Peering
from appliance.kernel.peer import peerings
from appliance.ledger.transaction import Transaction
from appliance.peer.link import Link, refusing
from appliance.peer.settings import allowed_peers
from appliance.service.backend import Backend
from appliance.service.peer import directory
from appliance.wire import peer_pb2
from attestation.encoding import canonical
from attestation.encoding.ids import Name
from attestation.errors import Denied, GecError
from attestation.records.exchange.ptr import Outcome
from attestation.records.log.entry import Entry
from attestation.rules.deny_codes import DenyCode

FIRST_DELAY_SECONDS, MAX_DELAY_SECONDS = 1.0, 30.0
# Each attempt occupies a thread while it waits for its peer.
CONCURRENT_ATTEMPTS = 8
ANNOUNCEMENT_ATTEMPTS = 10

logger = logging.getLogger(__name__)


def reference_in(text: str) -> str | None:
    return canonical.convert(text, Name, "domain_transaction_ref") if text else None


def outcome_in(text: str) -> Outcome:
    outcome: Outcome = canonical.convert(text, Outcome, "the outcome (COMPLETE or FAILED)")  # type: ignore[arg-type]
    return outcome


async def send(backend: Backend, link: Link, peering: Peering) -> list[Entry]:
    """Sends this side's outcome, and records the outcome in the peer's reply. Raises `Denied`."""
    name = peering.handshake_id
    request = peer_pb2.ConcludeRequest(
        ptxn_id=peering.issued.ptxn_id if peering.issued else None,
        outcome=peering.ended or peering.outcomes[peering.side],
        domain_transaction_ref=peering.reference,
    )
    reply = await asyncio.to_thread(link.call, request)
    with refusing(DenyCode.PEER_REFUSED):
        theirs = outcome_in(reply.outcome) if reply.outcome else None
        reference = reference_in(reply.domain_transaction_ref)

    def declare(ctx: DecisionContext) -> Drafts:
        if theirs:
            other = peerings.OTHER[peering.side]
            yield from peerings.declare(ctx, ctx.state.peerings[name], other, theirs, reference)

    entries = await backend.act(declare)
    backend.peering.delivered.add(name)
    return entries


def delays() -> Iterator[float]:
    """Yields the seconds to wait before each attempt."""
    delay = FIRST_DELAY_SECONDS
    while True:
        yield delay
        delay = min(2 * delay, MAX_DELAY_SECONDS)


class OutcomeSender:
    """Makes the calls to peers that no caller waits for. Each peer has its own task and back-off."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._attempts = asyncio.Semaphore(CONCURRENT_ATTEMPTS)

    async def run(self) -> None:
        """Announces a change of this kernel's key, and keeps sending outcomes until it is cancelled."""
        backend, sending = self._backend, dict[str, asyncio.Task[None]]()
        async with asyncio.TaskGroup() as tasks:
            if directory.own_succession(backend):
                with suppress(Denied):
                    for peer in await asyncio.to_thread(allowed_peers, backend.peering.settings):
                        tasks.create_task(self._announce(peer.kia))
            while True:
                for kia in await self._unsent():
                    if kia not in sending or sending[kia].done():
                        sending[kia] = tasks.create_task(self._send_to(kia))
                await asyncio.sleep(FIRST_DELAY_SECONDS)

    async def _announce(self, kia: str) -> None:
        """Presents this kernel's succession without waiting for a transaction, to retire the earlier keys."""
        for _, delay in zip(range(ANNOUNCEMENT_ATTEMPTS), delays(), strict=False):
            with suppress(GecError):
                async with self._attempts, directory.linked(self._backend, kia) as link:
                    await asyncio.to_thread(link.present_succession)
                return
            await asyncio.sleep(delay)

    async def _send_to(self, kia: str) -> None:
        reported = None
        for delay in delays():
            # The first delay leaves time for the attempt that the agent's own call makes.
            await asyncio.sleep(delay)
            if not (unsent := (await self._unsent()).get(kia)):
                return
            try:
                async with self._attempts:
                    await self._attempt(kia, unsent)
                return
            except GecError as error:
                if str(error) != reported:
                    logger.warning(
                        "an outcome has not reached %s, and will be sent again: %a", kia, str(error)
                    )
                reported = str(error)

    async def _attempt(self, kia: str, unsent: list[Peering]) -> None:
        """Sends each outcome on one connection. One that the peer refuses does not hold up the others."""
        refusal = None
        async with directory.linked(self._backend, kia) as link:
            for peering in unsent:
                try:
                    await send(self._backend, link, peering)
                except Denied as denied:
                    if denied.code == DenyCode.PEER_UNREACHABLE:
                        raise
                    refusal = denied
        if refusal:
            raise refusal

    async def _unsent(self) -> dict[str, list[Peering]]:
        """Returns, by peer, the transactions that have not timed out and whose outcome is unacknowledged."""
        delivered, found = self._backend.peering.delivered, defaultdict[str, list[Peering]](list)
        acknowledged = frozenset(delivered)

        def look(transaction: Transaction) -> frozenset[str]:
            state, now = transaction.state, transaction.now.timestamp()
            current = {name for name, until in state.peer_outbox.items() if now < until}
            for name in sorted(current - acknowledged):
                found[state.peerings[name].peer_kia].append(state.peerings[name])
            return acknowledged - current

        # The ledger logs its own failures. An idle kernel does not queue behind the writer.
        if acknowledged or self._backend.ledger.log.state.peer_outbox:
            try:
                delivered -= await self._backend.run(look)
            except GecError:
                return {}
        return found
