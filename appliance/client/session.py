"""An agent's session: it declares and signs an intent for each transition."""

import threading
import uuid
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import UTC, datetime

from appliance.client.connection import Connection
from appliance.client.results import Permit, require_outcome
from appliance.wire import governance_pb2 as wire
from attestation.encoding import canonical, jose
from attestation.encoding.keys import Signer
from attestation.records import intent
from attestation.records.mandate import PresentedMandate


@dataclass(frozen=True)
class Reasoning:
    """What a standard intent declares (IDP §4). The kernel records it for good, so keep personal data out."""

    _: KW_ONLY
    goal: str
    basis: str
    explanation: str
    confidence: float
    mode: intent.ReasoningMode = "ROUTINE"
    # The idp_id of earlier attempts, for a retry.
    context_refs: Sequence[str] = ()


class Session:
    """From `Client.open_session`. Threads may share it, and their transitions take turns."""

    def __init__(self, connection: Connection, key: Signer, mandate: str, opened: wire.Session) -> None:
        self.session_id = opened.session_id
        self.xpid = opened.xpid
        self.acd_base_uri = opened.acd_base_uri
        self._connection = connection
        self._key = key
        self._mandate = PresentedMandate.parse(mandate)
        self._goal_ids: dict[str, str] = {}
        self._step = 0
        self._turn = threading.Lock()

    def transition(
        self, action: str, reasoning: Reasoning | None = None, *, hem_urgency: intent.Urgency = "NONE"
    ) -> Permit:
        """Raises `Denied`. Without `reasoning` the intent is a thin one, which a policy may refuse."""
        with self._turn:
            self._step += 1
            request = wire.TransitionRequest(
                so_id=self._mandate.claims.so_id,
                cedar_action=action,
                mandate_jwt=self._mandate.jws.token,
                signed_intent=jose.sign(self._declare(action, reasoning, hem_urgency), self._key, intent.TYP),
            )
            reply: wire.TransitionResponse = self._connection.call(request)
        require_outcome(reply, "permit")
        return Permit(
            reply.permit.new_state, reply.permit.new_phase, reply.entry.log_index, reply.entry.event_id
        )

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
