"""Transactions with the agents of other kernels."""

import json
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from appliance.client.connection import Connection
from appliance.wire import transaction_pb2 as wire


@dataclass(frozen=True)
class PeerTransaction:
    """`state` is OPEN, BLOCKED, COMPLETE or FAILED. `ptr` has only the hashes of the nonces."""

    ptxn_id: str
    session_id: str
    peer_kia: str
    state: str
    ptr: dict[str, Any]
    timeout_at: datetime


def read_transaction(message: wire.PeerTransaction) -> PeerTransaction:
    named = message.ptxn_id, message.session_id, message.peer_kia, message.state
    return PeerTransaction(*named, json.loads(message.ptr_json), message.timeout_at.ToDatetime(UTC))


class Transactions:
    """From `Client.transactions`. `Session.start_transaction` begins one."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def get(self, ptxn_id: str) -> PeerTransaction:
        """A responding agent acts on a payload only while this says OPEN."""
        return read_transaction(
            self._connection.call(wire.GetTransactionRequest(ptxn_id=ptxn_id)).transaction
        )

    def finish(
        self, ptxn_id: str, outcome: str, *, domain_transaction_ref: str | None = None
    ) -> PeerTransaction:
        """Declares COMPLETE or FAILED. COMPLETE takes both sides. To call again tells the peer again."""
        request = wire.FinishTransactionRequest(
            ptxn_id=ptxn_id, outcome=outcome, domain_transaction_ref=domain_transaction_ref
        )
        return read_transaction(self._connection.call(request).transaction)
