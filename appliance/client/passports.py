"""APS identities, delegations and receipts, as the kernel keeps them."""

import json
import secrets
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from appliance.client.connection import Connection
from appliance.client.outcomes import require_outcome
from appliance.wire import governance_pb2
from appliance.wire import passport_pb2 as wire
from attestation.encoding import canonical, dids, jose, times
from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import HexDigest
from attestation.encoding.keys import Jwk, Signer
from attestation.errors import Malformed
from attestation.records.aps import claims, receipts, standing
from attestation.records.aps.delegation import Delegation
from attestation.records.aps.envelope import WHAT, Envelope, action_ref

UNSIGNED = "0" * 128


@dataclass(frozen=True)
class DelegationStatus:
    """`reserved` and `spent` count its descendants' calls too, and stay 0 where it has no budget."""

    delegation_id: str
    so_id: str
    issuer: str
    subject: str
    revoked: bool
    suspended: bool
    reserved: int
    spent: int
    json: str


@dataclass(frozen=True)
class CallStatus:
    """`state` is DENIED, HELD, APPROVED, REFUSED, RESUMED, RUNNING or ENDED."""

    state: str
    receipts: tuple[str, ...]


class Passports:
    """From `Client.passports`. Each record is JSON, and `appliance.client.aps` makes those that it takes."""

    def __init__(self, connection: Connection, key: Signer) -> None:
        self._connection, self._key = connection, key

    def register(self, passport: str) -> str:
        """As an operator, or to renew one's own. Returns the DID."""
        return str(self._connection.call(wire.RegisterPassportRequest(passport_json=passport)).did)

    def record_standing(
        self,
        did: str,
        *,
        reputation: int = 0,
        values: Sequence[str] = (),
        root_for: str | None = None,
        barred: bool = False,
    ) -> None:
        """As an operator. It replaces the whole record. `root_for` is a human principal's party id."""
        fields = {"version": 1, "aud": self._connection.kernel.kernel_id, "issued_at": datetime.now(UTC)}
        said = {
            "did": did,
            "reputation": reputation,
            "values": values,
            "root_for": root_for,
            "barred": barred,
        }
        token = jose.sign(
            canonical.convert(fields | said, standing.Standing, standing.WHAT), self._key, standing.TYP
        )
        self._connection.call(wire.RecordStandingRequest(signed_standing=token))

    def rotate(self, rotation: str) -> str:
        """With a client of the new key. Returns the DID, which stays the same."""
        return str(self._connection.call(wire.RotateKeyRequest(rotation_json=rotation)).did)

    def resolve(self, did: str) -> str:
        return str(self._connection.call(wire.ResolveDidRequest(did=did)).document_json)

    def delegate(self, delegation: str, *, so_id: str | None = None, passport: str | None = None) -> str:
        """Returns its id, or raises `Denied`. A root needs your object, and a new subject its passport."""
        reply = self._connection.call(
            wire.RegisterDelegationRequest(delegation_json=delegation, so_id=so_id, passport_json=passport)
        )
        require_outcome(reply, "delegation_id")
        return str(reply.delegation_id)

    def revoke(self, delegation_id: str, reason: str) -> None:
        """With its descendants, and for good."""
        self._connection.call(wire.RevokeDelegationRequest(delegation_id=delegation_id, reason=reason))

    def delegations(self, so_id: str | None = None) -> list[DelegationStatus]:
        """An object's or, without one, those of the chains that the caller is in."""
        return [*map(_status, self._connection.stream(wire.ListDelegationsRequest(so_id=so_id)))]

    def call(self, call_id: str, *, wait: float = 0) -> CallStatus:
        """While it is HELD, this waits up to `wait` seconds for a human."""
        deadline = time.monotonic() + wait
        while True:
            left = min(max(deadline - time.monotonic(), 0), self._connection.timeout / 2)
            reply = self._connection.call(wire.GetCallRequest(call_id=call_id, wait_ms=int(left * 1000)))
            if reply.state != "HELD" or time.monotonic() >= deadline:
                return CallStatus(reply.state, tuple(reply.receipts_json))

    def receipts(self, so_id: str) -> Iterator[str]:
        """All of an object's, for one who may read its stream."""
        for reply in self._connection.stream(governance_pb2.ReadStreamRequest(so_id=so_id)):
            if reply.entry.event_type.startswith("APS_") and (
                found := json.loads(reply.entry.json).get("receipt")
            ):
                yield canonical.encode(found).decode()

    def propose(
        self,
        delegation: str,
        counterparty: str,
        *,
        interaction_sha256: str | None = None,
        resource: str | None = None,
    ) -> str:
        """Drafts a Bilateral Receipt or, with `resource`, a Custody Receipt. It keeps five minutes."""
        if (interaction_sha256 is None) == (resource is None):
            raise Malformed("give either interaction_sha256 or resource")
        held, at = Delegation.parse(delegation), times.show(datetime.now(UTC))
        shared = self._multibase, counterparty, "", UNSIGNED, secrets.token_hex(16)
        said = (
            claims.Bilateral(*shared, canonical.convert(interaction_sha256, HexDigest, "interaction_sha256"))
            if resource is None
            else claims.Custody(*shared, resource)
        )
        about = receipts.References(
            held.subject, action_ref(held.subject, said.TYPE, (), at), held.delegation_id
        )
        return canonical.encode(receipts.body(said, held.subject, about, at)).decode()

    def countersign(self, draft: str) -> str:
        """As the counterparty, once you have read the draft. Its issuer then lodges what this returns."""
        body = _draft(draft)
        body["result"]["counterparty_key"] = self._multibase
        body["result"]["counterparty_sig"] = self._key.sign(receipts.countersigned_bytes(body)).hex()
        return canonical.encode(body).decode()

    def lodge(self, draft: str) -> str:
        """Signs a countersigned draft, and returns the receipt once the log has it."""
        return self._lodge(_draft(draft))

    def contest(
        self, receipt: str, grounds: str, *, disposition: str = "open", did: str | None = None
    ) -> str:
        """
        Challenges a decision's receipt or, as the root, disposes of a challenge: `upheld` or `dismissed`.

        `did` is the caller's own, and is needed only once its key has been rotated.
        """
        earlier = receipts.read(canonical.decode(receipt, Envelope, WHAT), claims.Claims)
        fields = {
            "key": self._multibase,
            "process": "root-decides",
            "disposition": disposition,
            "grounds": grounds,
        }
        said, issuer = (
            canonical.convert(fields, claims.Contest, WHAT),
            did or dids.did_of(self._key.public_key()),
        )
        at = times.show_exactly(datetime.now(UTC))
        return self._lodge(receipts.body(said, issuer, earlier.references, at, earlier.id))

    @property
    def _multibase(self) -> str:
        return dids.multibase(Jwk.of(self._key.public_key()))

    def _lodge(self, body: JsonObject) -> str:
        signed = canonical.encode(Envelope.sign(body, self._key)).decode()
        self._connection.call(wire.LodgeReceiptRequest(receipt_json=signed))
        return signed


def _draft(text: str) -> JsonObject:
    """It has been in other hands, so it must not be able to get an intent signed."""
    body = canonical.parse_object(text, "the draft")
    if body.get("receipt_type") not in (claims.Bilateral.TYPE, claims.Custody.TYPE) or not isinstance(
        body.get("result"), dict
    ):
        raise Malformed("this is not the draft of a Bilateral or a Custody Receipt")
    return body


def _status(reply: wire.ListDelegationsResponse) -> DelegationStatus:
    record = Delegation.parse(text := reply.delegation_json)
    counts = reply.revoked, reply.suspended, reply.reserved, reply.spent
    return DelegationStatus(record.delegation_id, reply.so_id, record.issuer, record.subject, *counts, text)
