"""The calls for Agent Passport System (APS) identities, delegations and receipts."""

import json
import secrets
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from appliance.client import call_content
from appliance.client.connection import Connection
from appliance.client.outcomes import require_outcome
from appliance.wire import governance_pb2
from appliance.wire import passport_pb2 as wire
from attestation.encoding import canonical, dids, jose, times
from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import HexDigest
from attestation.encoding.keys import Jwk, Signer
from attestation.errors import FailedPrecondition, Malformed, NotFound
from attestation.records.aps import claims, receipts, receipts_v1, standing
from attestation.records.aps.delegation import Delegation
from attestation.records.aps.envelope import WHAT, Envelope, action_ref

UNSIGNED = "0" * 128


@dataclass(frozen=True)
class DelegationStatus:
    """
    A registered delegation and its current status.

    - `so_id` is the object for which the delegation can be used.
    - `issuer` and `subject` are the DIDs of its signer and its holder.
    - `revoked` is true if the delegation or one of its ancestors was revoked.
    - `suspended` is true if the log was restored from a backup, so that the kernel cannot tell whether the
      delegation was revoked after that backup.
    - `reserved` and `spent` are amounts of its budget, and include the calls made under its descendants. Both
      are 0 if it has no budget.
    - `json` is the signed delegation.
    """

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
    """
    The state of a tool call, and its receipts so far, each as JSON text.

    `state` is one of:

    - `DENIED`: the kernel denied the call.
    - `HELD`: the call is waiting for a human decision.
    - `APPROVED`: a human approved the call, and the agent has not yet resumed it.
    - `REFUSED`: the escalation ended without an approval.
    - `RESUMED`: the agent resumed the approved call, which continues under a new `call_id`.
    - `RUNNING`: the kernel permitted the call and has not yet recorded its outcome.
    - `ENDED`: the kernel has recorded the outcome.

    `evidence` is as in `ToolResult`.
    """

    state: str
    receipts: tuple[str, ...]
    evidence: tuple[str, ...] = ()


class Passports:
    """
    The calls for Agent Passport System (APS) records, available as `Client.passports`.

    Passports, delegations, key rotations and receipts are passed as JSON text. Create the first three with
    `soos_gec.aps`. A *root of authority* is an identity that may sign root delegations for a human principal.
    Each agent and each root of authority has a decentralised identifier (DID).
    """

    def __init__(self, connection: Connection, key: Signer) -> None:
        self._connection, self._key = connection, key

    def register(self, passport: str) -> str:
        """
        Registers or renews a passport, and returns its DID.

        The caller must be an operator, or an identity that is renewing its own passport.
        """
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
        """
        Records the status of an identity, completely replacing its previous status.

        `reputation` is a score from 0 to 100. `values` lists rules of conduct that the identity follows,
        according to the operator. A delegation can require its holder to have some of them. `root_for` is the
        party id of the human principal for whom the identity may sign root delegations. `barred` disables
        every delegation chain that includes the identity. The caller must be an operator.
        """
        fields = {"version": 1, "aud": self._connection.kernel.kernel_id, "issued_at": datetime.now(UTC)}
        claim = {
            "did": did,
            "reputation": reputation,
            "values": values,
            "root_for": root_for,
            "barred": barred,
        }
        token = jose.sign(
            canonical.convert(fields | claim, standing.Standing, standing.WHAT), self._key, standing.TYP
        )
        self._connection.call(wire.RecordStandingRequest(signed_standing=token), withdraws=barred)

    def rotate(self, rotation: str) -> str:
        """
        Registers a key rotation from `aps.sign_rotation`, and returns the DID, which does not change.

        Call this method on a client that uses the new key.
        """
        return str(self._connection.call(wire.RotateKeyRequest(rotation_json=rotation)).did)

    def resolve(self, did: str) -> str:
        """Returns the DID document of an identity, as JSON text."""
        return str(self._connection.call(wire.ResolveDidRequest(did=did)).document_json)

    def delegate(self, delegation: str, *, so_id: str | None = None, passport: str | None = None) -> str:
        """
        Registers a delegation from `aps.issue_delegation`, and returns its id.

        For a root delegation, `so_id` must identify an object whose principal is the caller. `passport` is
        the subject's passport, and is required unless the kernel already has it. Raises `Denied` if the
        kernel does not accept the delegation.
        """
        reply = self._connection.call(
            wire.RegisterDelegationRequest(delegation_json=delegation, so_id=so_id, passport_json=passport)
        )
        require_outcome(reply, "delegation_id")
        return str(reply.delegation_id)

    def revoke(self, delegation_id: str, reason: str) -> None:
        """
        Permanently revokes a delegation and all of its descendants.

        The caller must be the object's principal, the delegation's holder, or an issuer above it in the
        chain.
        """
        request = wire.RevokeDelegationRequest(delegation_id=delegation_id, reason=reason)
        self._connection.call(request, withdraws=True)

    def submit_revocation(self, record: str) -> bool:
        """
        Submits a revocation record that a delegation's issuer has signed with the APS reference SDK.

        Any key may make this call. Returns True if the delegation and its descendants are revoked. Returns
        False if this kernel does not have the delegation, in which case it keeps the record and will never
        accept that delegation from the record's signer.
        """
        request = wire.SubmitRevocationRecordRequest(record_json=record)
        return bool(self._connection.call(request, withdraws=True).registered)

    def delegations(self, so_id: str | None = None) -> list[DelegationStatus]:
        """
        Returns the delegations for an object, with each parent before its children.

        Without `so_id`, it returns the delegations that the caller issued or holds, with their ancestors and
        descendants.
        """
        return [*map(_status, self._connection.stream(wire.ListDelegationsRequest(so_id=so_id)))]

    def call(self, call_id: str | None, *, wait: float = 0) -> CallStatus:
        """
        Returns the status of a tool call.

        If the call is held for human approval, the method waits up to `wait` seconds for a decision.

        You can pass the `call_id` attribute of a `Denied` or `Escalated` exception. That attribute is None if
        the request was not a tool call, and the method then raises `NotFound`.
        """
        if call_id is None:
            raise NotFound(
                "call_id is None, so this is not a tool call; for a held transition, use Session.wait"
            )
        deadline = time.monotonic() + wait
        while True:
            left = min(max(deadline - time.monotonic(), 0), self._connection.timeout / 2)
            reply = self._connection.call(wire.GetCallRequest(call_id=call_id, wait_ms=int(left * 1000)))
            if reply.state != "HELD" or time.monotonic() >= deadline:
                return CallStatus(reply.state, tuple(reply.receipts_json), tuple(reply.evidence_json))

    def call_arguments(self, call_id: str) -> dict[str, Any]:
        """
        Returns to an auditor all arguments of a call whose tool has `retention_days` in the catalogue.

        Raises `VerificationError` unless they match the hash in the call's intent, and `FailedPrecondition`
        if they were not kept, have expired or are erased.
        """
        sha256 = self._claims(call_id, claims.Intent)["arguments_sha256"]
        return call_content.read_arguments(self._connection, call_id, sha256)

    def call_result(self, call_id: str) -> dict[str, Any]:
        """
        Returns to an auditor the result that the agent got, with `content`, `isError` and any
        `structuredContent`.

        It checks the result against the call's action receipt, and raises what `call_arguments` does.
        """
        if not (sha256 := self._claims(call_id, claims.Action).get("result_sha256")):
            raise FailedPrecondition("the call has no result")
        return call_content.read_result(self._connection, call_id, sha256)

    def _claims(self, call_id: str, kind: type[claims.Claims]) -> JsonObject:
        found = self.call(call_id)
        stated = receipts_v1.claims_by_type(map(json.loads, found.receipts), map(json.loads, found.evidence))
        return stated.get(kind.TYPE, {})

    def receipts(self, so_id: str) -> Iterator[str]:
        """Returns all of an object's receipts. The caller must be allowed to read its log entries."""
        for found, _ in self._documents(so_id):
            yield from (canonical.encode(each).decode() for each in found)

    def evidence(self, so_id: str) -> Iterator[str]:
        """
        Returns the supporting documents for those of an object's receipts that are in `aps-receipt-v1`.

        `ToolResult.evidence` describes them. The caller must be allowed to read the object's log entries.
        """
        for _, found in self._documents(so_id):
            yield from (canonical.encode(each).decode() for each in found)

    def _documents(self, so_id: str) -> Iterator[tuple[list[JsonObject], list[JsonObject]]]:
        for reply in self._connection.stream(governance_pb2.ReadStreamRequest(so_id=so_id)):
            if reply.entry.event_type.startswith("APS_") and "receipt" in (
                entry := json.loads(reply.entry.json)
            ):
                yield receipts_v1.separate([entry])

    def propose(
        self,
        delegation: str,
        counterparty: str,
        *,
        interaction_sha256: str | None = None,
        resource: str | None = None,
    ) -> str:
        """
        Returns an unsigned draft of a receipt between the caller and the DID `counterparty`.

        `delegation` is the JSON of a delegation that the caller holds. Pass `interaction_sha256` for a
        Bilateral Receipt, which records an interaction, or `resource` for a Custody Receipt, which records
        that the resource was handed over. Raises `Malformed` unless exactly one of the two is given.

        Within five minutes, the counterparty must `countersign` the draft and the caller must `lodge` it.
        """
        if (interaction_sha256 is None) == (resource is None):
            raise Malformed("pass exactly one of interaction_sha256 and resource")
        parsed, at = Delegation.parse(delegation), times.show(datetime.now(UTC))
        shared = self._multibase, counterparty, "", UNSIGNED, secrets.token_hex(16)
        claim = (
            claims.Bilateral(*shared, canonical.convert(interaction_sha256, HexDigest, "interaction_sha256"))
            if resource is None
            else claims.Custody(*shared, resource)
        )
        references = receipts.References(
            parsed.subject, action_ref(parsed.subject, claim.TYPE, (), at), parsed.delegation_id
        )
        return canonical.encode(receipts.body(claim, parsed.subject, references, at)).decode()

    def countersign(self, draft: str) -> str:
        """
        Adds the counterparty's signature to a draft from `propose`, and returns the draft.

        The counterparty calls this method, and the proposer then passes the result to `lodge`.

        Read the draft first, because this method checks only its type. Raises `Malformed` if it is not a
        draft of a Bilateral or Custody Receipt.
        """
        body = _draft(draft)
        body["result"]["counterparty_key"] = self._multibase
        body["result"]["counterparty_sig"] = self._key.sign(receipts.countersigned_bytes(body)).hex()
        return canonical.encode(body).decode()

    def lodge(self, draft: str) -> str:
        """
        Signs a countersigned draft, submits it to the kernel's log, and returns the receipt.

        Raises `Malformed` if `draft` is not a draft of a Bilateral or Custody Receipt.
        """
        return self._submit(_draft(draft))

    def contest(
        self, receipt: str, grounds: str, *, disposition: str = "open", did: str | None = None
    ) -> str:
        """
        Submits a challenge to a decision, or a ruling on a challenge, and returns the new receipt.

        To challenge a decision, pass the decision's `receipt` and your reasons as `grounds`. To rule on a
        challenge as the root of authority, pass the challenge's `receipt` and a `disposition` of `upheld` or
        `dismissed`. Neither reverses the decision.

        `did` is the caller's own DID. It is needed only if the caller has rotated its key.
        """
        earlier = canonical.decode(receipt, Envelope, WHAT)
        fields = {
            "key": self._multibase,
            "process": "root-decides",
            "disposition": disposition,
            "grounds": grounds,
        }
        claim, issuer = (
            canonical.convert(fields, claims.Contest, WHAT),
            did or dids.did_of(self._key.public_key()),
        )
        at = times.show_exactly(datetime.now(UTC))
        return self._submit(
            receipts.body(claim, issuer, receipts.References.of(earlier), at, earlier.receipt_id)
        )

    @property
    def _multibase(self) -> str:
        return dids.multibase(Jwk.of(self._key.public_key()))

    def _submit(self, body: JsonObject) -> str:
        signed = canonical.encode(Envelope.sign(body, self._key)).decode()
        self._connection.call(wire.LodgeReceiptRequest(receipt_json=signed))
        return signed


def _draft(text: str) -> JsonObject:
    """
    Parses a draft and checks its type, so that the other party cannot get an intent signed in its place.
    """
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
