"""An agent's session, which declares and signs an intent for each transition."""

import hashlib
import math
import secrets
import threading
import time
import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import UTC, datetime
from typing import Any

import httpx

from appliance.client.attachments import Attachments
from appliance.client.connection import Connection
from appliance.client.outcomes import require_outcome, require_permit
from appliance.client.results import Permit, SessionStatus, read_session
from appliance.client.transactions import PeerTransaction, read_transaction
from appliance.wire import attachment_pb2, escalation_pb2, session_pb2, transaction_pb2
from appliance.wire import governance_pb2 as wire
from appliance.wire.zone import encode_zone
from attestation.encoding import canonical, jose, times
from attestation.encoding.keys import Signer
from attestation.errors import Malformed
from attestation.records.exchange import acd_proof
from attestation.records.governance import intent
from attestation.records.governance.mandate import PresentedMandate
from attestation.records.governance.so_type import ZoneValue


@dataclass(frozen=True)
class Reasoning:
    """
    An agent's reasons for a transition, which are sent in its signed request, or intent (IDP §4).

    An intent with reasons is called a *standard* intent. The log keeps these fields permanently, so do not
    put personal data in them.

    - `goal` describes what the agent is trying to achieve, in up to 500 characters.
    - `basis` says what the choice rests on: `RULE_BASED` (a fixed rule), `INFERENCE` (the agent's judgement),
      `UNCERTAINTY_REDUCTION` (to find something out), `INSTRUCTION` (it was told to), `MISSION_STAGE` (the
      next stage of the mandate's mission), `RETRY_CONTINUATION` (a retry), or a URI of your own.
    - `explanation` says why the agent chose this action, in up to 1,000 characters.
    - `confidence` is from 0 to 1.
    - `mode` is the kind of reasoning, which policies can read as `reasoning_mode`. `CHANNEL_DEGRADED` limits
      `confidence` to 0.59, `META` requires a `hem_urgency` other than `NONE`, and `COMPENSATING` is allowed
      only in a retry.
    - `context_refs` lists, for a retry, the `idp_id` of each earlier attempt.
    """

    _: KW_ONLY
    goal: str
    basis: str
    explanation: str
    confidence: float
    mode: intent.ReasoningMode = "ROUTINE"
    context_refs: Sequence[str] = ()


class Session:
    """
    One agent's work on one object under one mandate.

    Get a session from `Client.open_session` or `Client.resume_session`. It is thread-safe, and sends its
    transitions one at a time.

    - `session_id` and `so_id` identify the session and its object.
    - `xpid` is the agent's pseudonym (cross-principal identifier).
    - `acd_base_uri` is the base URI from which a resource provider fetches the session's Agent Compliance
      Disclosure (ACD) Record.
    - `attachments` gives access to the object's encrypted attachments (Zone B).
    """

    def __init__(
        self, connection: Connection, key: Signer, mandate: str, opened: wire.Session, step: int = 0
    ) -> None:
        self._mandate = PresentedMandate.parse(mandate)
        self.session_id = opened.session_id
        self.so_id = self._mandate.claims.so_id
        self.xpid = opened.xpid
        self.acd_base_uri = opened.acd_base_uri
        access = attachment_pb2.Access(so_id=self.so_id, mandate_jwt=mandate, session_id=self.session_id)
        self.attachments = Attachments(connection, access)
        self._connection = connection
        self._key = key
        self._endorsed_eod_id = opened.endorsed_eod_id or None
        self._goal_ids: dict[str, str] = {}
        self._step = step
        self._lock = threading.Lock()

    def transition(
        self,
        action: str,
        reasoning: Reasoning | None = None,
        *,
        hem_urgency: intent.Urgency = "NONE",
        zone_a: Mapping[str, ZoneValue] | None = None,
    ) -> Permit:
        """
        Signs an intent to take `action`, requests the transition, and returns the permit.

        The object's type or policy may reject an intent without `reasoning` (a *thin* intent). `hem_urgency`
        says whether the agent wants a human to decide. `REQUIRED` requests a human decision, `RECOMMENDED`
        leads to one only if a policy acts on it, and `NONE` requests none. `zone_a` contains new values for
        the Zone A fields that the object's type allows this transition to change.

        Raises `Denied` if the kernel denies the transition. Raises `Escalated`, a subclass of `Denied`, if
        the kernel holds it for human approval. In that case, pass the exception's `hem_id` to `wait`.
        """
        with self._lock:
            self._step += 1
            request = wire.TransitionRequest(
                so_id=self.so_id,
                cedar_action=action,
                mandate_jwt=self._mandate.jws.token,
                signed_intent=jose.sign(self._declare(action, reasoning, hem_urgency), self._key, intent.TYP),
                zone_a_update=encode_zone(zone_a or {}),
            )
            return require_permit(self._connection.call(request))

    def wait(self, hem_id: str, *, timeout: float | None = None) -> Permit:
        """
        Waits for a human to decide a held transition, and returns the permit if the transition was made.

        `hem_id` comes from the `Escalated` exception. Raises `Denied` if the transition was not made, or
        `Escalated` again if there is no decision within `timeout` seconds. Without a `timeout`, it waits
        indefinitely.
        """
        deadline = math.inf if timeout is None else time.monotonic() + timeout
        while True:
            seconds = max(0, min(deadline - time.monotonic(), self._connection.timeout / 2, 60))
            request = escalation_pb2.AwaitOutcomeRequest(hem_id=hem_id, wait_ms=math.ceil(seconds * 1000))
            outcome = self._connection.call(request).outcome
            if not outcome.HasField("pending") or time.monotonic() >= deadline:
                return require_permit(outcome)

    def start_transaction(
        self,
        peer_kia: str,
        transaction_class: str,
        *,
        domain_transaction_ref: str | None = None,
        responder: str | None = None,
    ) -> PeerTransaction:
        """
        Starts a transaction with the agent of another kernel, and returns it once both kernels have logged
        it.

        Send your request to the other agent only after this method has returned, and include the
        transaction's `ptxn_id`. `peer_kia` identifies a kernel in the allow list. `transaction_class` is a
        class such as `BOOKING_REQUEST` or `SETTLEMENT`, and `domain_transaction_ref` is your own reference
        for the transaction. `responder` is the name of the peer's agent that is to respond. The default is
        the agent that the peer's operator chose with `Client.designate_session`. Raises `Denied` if either
        kernel denies the transaction or their handshake fails.
        """
        request = transaction_pb2.StartTransactionRequest(
            mandate_jwt=self._mandate.jws.token,
            session_id=self.session_id,
            peer_kia=peer_kia,
            transaction_class=transaction_class,
            domain_transaction_ref=domain_transaction_ref,
            responder=responder,
        )
        require_outcome(reply := self._connection.call(request), "transaction")
        return read_transaction(reply.transaction)

    def acd_headers(
        self,
        method: str,
        url: str,
        *,
        with_mandate: bool = False,
        body: bytes | Iterable[bytes] | None = None,
    ) -> dict[str, str]:
        """
        Returns the HTTP headers that authenticate one request to an API behind `AcdMiddleware`.

        The headers are single-use, expire after a minute, and are valid only for this `method` and `url`.
        `with_mandate` adds the session's mandate, which discloses all of its claims to the API.

        With `body`, the headers are valid only for that body. Pass the exact bytes that you send, whole or in
        chunks. Raises `Malformed` if they are not bytes.
        """
        target = httpx.URL(url)
        htu, now = (
            f"{target.scheme}://{target.netloc.decode()}{target.raw_path.decode().removesuffix('?')}",
            times.or_now(None),
        )
        proof = acd_proof.AcdProof(
            1,
            self.acd_base_uri,
            self.xpid,
            method.upper(),
            htu,
            secrets.token_urlsafe(18),
            int(now.timestamp()),
        )
        mandate = {acd_proof.MANDATE_HEADER: self._mandate.jws.token} if with_mandate else {}
        return {
            acd_proof.HEADER: proof.sign(self._key, None if body is None else _sha256_of(body)),
            **mandate,
        }

    def close(self) -> SessionStatus:
        """Closes the session, and returns its final status with its audit record."""
        request = session_pb2.CloseSessionRequest(session_id=self.session_id)
        return read_session(self._connection.call(request).status)

    def _declare(self, action: str, reasoning: Reasoning | None, hem_urgency: str) -> intent.Intent:
        mandate = self._mandate.claims
        fields: canonical.JsonObject = {
            "idp_id": str(uuid.uuid4()),
            "session_id": self.session_id,
            "so_id": mandate.so_id,
            "mandate_id": mandate.jti,
            "step_sequence": self._step,
            "requested_action": action,
            "hem_urgency": hem_urgency,
            "timestamp": datetime.now(UTC),
            "gec_instance_id": self._connection.kernel.kernel_id,
            "mission_ref": mandate.mission_ref,
            "endorsed_eod_id": self._endorsed_eod_id,
        }
        if reasoning:
            goal_id = self._goal_ids.setdefault(reasoning.goal, str(uuid.uuid4()))
            fields |= {
                "declared_goal": {"goal_id": goal_id, "description": reasoning.goal},
                "reasoning_basis": {"type": reasoning.basis, "description": reasoning.explanation},
                "confidence_level": reasoning.confidence,
                "reasoning_mode": reasoning.mode,
                "context_refs": reasoning.context_refs,
            }
        return canonical.convert(fields, intent.Intent, "the intent")


def _sha256_of(body: bytes | Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    # Text and mappings are iterable too, but they are not chunks.
    chunks: Any = [body] if isinstance(body, bytes | bytearray | memoryview | str | Mapping) else body
    try:
        for chunk in chunks:
            digest.update(chunk)
    except TypeError as error:
        raise Malformed("body must be the bytes that are sent, so encode text or JSON first") from error
    return digest.hexdigest()
