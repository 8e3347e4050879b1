"""The parts that requests reach, and the way from the event loop to the ledger's thread."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from appliance.disclosure.acd import AcdIssuer
from appliance.disclosure.ptd import PtdIssuer
from appliance.disclosure.settings import Endpoints
from appliance.identity.attester import Attester
from appliance.kernel.decision import Draft
from appliance.kernel.mandate_steps import MandateSettings
from appliance.ledger.transaction import Transaction
from appliance.ledger.writer import Ledger
from attestation.records.entry import Entry
from attestation.records.proof import Proof

T = TypeVar("T")


@dataclass(frozen=True)
class Backend:
    ledger: Ledger
    attester: Attester
    acd: AcdIssuer
    ptd: PtdIssuer
    endpoints: Endpoints
    mandates: MandateSettings

    @property
    def kernel_id(self) -> str:
        return self.ledger.log.chain.kernel_id

    async def run(self, operation: Callable[[Transaction], T]) -> T:
        return await asyncio.wrap_future(self.ledger.run(operation))

    async def change(self, proof: Proof, decide: Callable[[Transaction], Sequence[Draft]]) -> list[Entry]:
        """The entries that answer the call. A reply is built from them alone, so a repeat gets the same."""
        return await self.run(lambda transaction: transaction.once(proof, lambda: decide(transaction)))

    async def read(self, proof: Proof, look: Callable[[Transaction], T]) -> T:
        def operation(transaction: Transaction) -> T:
            proof.check_fresh(transaction.now)
            return look(transaction)

        return await self.run(operation)
