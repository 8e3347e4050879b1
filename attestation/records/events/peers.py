"""Events of a PEER transaction (PEER §5.4). Until there is a `ptxn_id`, only `handshake_id` links them."""

from typing import Literal

from attestation.encoding.digests import HexDigest
from attestation.encoding.keys import Jwk
from attestation.encoding.times import Time
from attestation.records.events.base import (
    AN_OPERATOR,
    THE_KERNEL,
    Denial,
    Description,
    Event,
    Handling,
    in_every_export,
    not_described,
    not_indexed,
    withdraws_if,
)
from attestation.records.exchange.peer_requirements import PeerRequirements
from attestation.records.exchange.ptr import Outcome, Side, Terms, TransactionClass
from attestation.records.governance.decision import CedarDecision
from attestation.records.log.header import Header


class PeerKeySucceeded(Event, frozen=True, tag="PEER_KEY_SUCCEEDED"):
    """A peer's certificate has shown that its log passed to a later key. The earlier keys are retired."""

    # The peer's identities in order, from the one on the allow-list to the certificate's own.
    kias: tuple[str, ...]
    certificate: str

    handling = Handling.ANCHORED
    topics = in_every_export

    def describe(self, header: Header) -> Description:
        summary = f"The peer {', '.join(self.kias[:-1])} continues as {''.join(self.kias[-1:])}"
        return Description(THE_KERNEL, "other", summary)


class PeerResponderSet(Event, frozen=True, tag="PEER_RESPONDER_SET"):
    """The session that responds to peers under a name. Without a session, the name is withdrawn."""

    responder: str
    responding_session_id: str | None

    needs_operator = True
    topics = not_indexed

    @property
    def handling(self) -> Handling:
        return Handling.ORDINARY if self.responding_session_id else Handling.WITHDRAWS | Handling.ANCHORED

    def describe(self, header: Header) -> Description:
        who = f"The session {self.responding_session_id}" if self.responding_session_id else "No session"
        return Description(AN_OPERATOR, "human", f"{who} responds to peers as {self.responder}")


class PeerAuthorized(Event, frozen=True, tag="PEER_TRANSACTION_AUTHORIZED"):
    handshake_id: str
    side: Side
    # The peer's identity on the allow-list, even if a later key has succeeded it.
    peer_kia: str
    transaction_class: TransactionClass
    timeout_at: Time
    decision: CedarDecision

    handling = Handling.ORDINARY
    topics = not_indexed
    describe = not_described


class PeerAttested(Event, frozen=True, tag="MUTUAL_ATTESTATION_COMPLETE"):
    handshake_id: str
    side: Side
    initiating_principal_kia: str
    responding_principal_kia: str
    initiating_nonce_sha256: HexDigest
    responding_nonce_sha256: HexDigest
    # The results of this kernel's appraisal of the peer.
    peer_manifest_hash: HexDigest
    peer_level: int
    peer_simulated: bool
    timeout_at: Time
    ptxn_id: None = None
    ale_type: Literal["ALE-PEER-01"] = "ALE-PEER-01"

    handling = Handling.ORDINARY
    topics = not_indexed
    describe = not_described


class ResourceDiscovered(Event, frozen=True, tag="RGP_RESOURCE_DISCOVERED"):
    handshake_id: str
    resource_id: str
    capability_class: str
    trust_level: str
    regulated_provider: bool
    acd_required: bool
    ale_type: Literal["ALE-024"] = "ALE-024"

    handling = Handling.ORDINARY
    topics = not_indexed
    describe = not_described


class PeerAcdChecked(Event, frozen=True, tag="PEER_ACD_CHECKED"):
    """The requirements that the allow-list sets for the peer's ACD Record, and whether a record met them."""

    handshake_id: str
    jurisdiction: str
    requirements: PeerRequirements
    # This is null if the peer gave no record that meets the requirements.
    acd_session_id: str | None

    handling = Handling.ORDINARY
    topics = not_indexed
    describe = not_described


class PtxnIssued(Event, frozen=True, tag="PTXN_ID_ISSUED"):
    handshake_id: str
    side: Side
    ptxn_id: str
    initiated_at: str
    ptr: Terms
    responding_gec_countersignature: str
    responding_key: Jwk
    domain_transaction_ref: str | None
    timeout_at: Time
    ale_type: Literal["ALE-PEER-02"] = "ALE-PEER-02"

    handling = Handling.ORDINARY
    topics = not_indexed

    def describe(self, header: Header) -> Description:
        terms, peer = self.ptr, self.ptr.peer_of(self.side)
        summary = f"{terms.transaction_class} with {peer}, as transaction {self.ptxn_id}"
        return Description(self.actor(header), "permit", summary)


class PeerOutcomeDeclared(Event, frozen=True, tag="PEER_OUTCOME_DECLARED"):
    """An outcome declared by this kernel's agent, or by the peer kernel on behalf of its agent."""

    ptxn_id: str
    declared_by: Side
    outcome: Outcome
    domain_transaction_ref: str | None

    topics = not_indexed
    describe = not_described

    @property
    def handling(self) -> Handling:
        return withdraws_if(self.outcome == "FAILED")


class PeerCompleted(Event, frozen=True, tag="PEER_TRANSACTION_COMPLETE"):
    ptxn_id: str
    terminal_state: Outcome
    timed_out: bool
    responding_gec_countersignature: str
    domain_transaction_ref: str | None
    ale_type: Literal["ALE-PEER-03"] = "ALE-PEER-03"

    topics = not_indexed

    @property
    def handling(self) -> Handling:
        return withdraws_if(self.terminal_state == "FAILED")

    def describe(self, header: Header) -> Description:
        return Description(THE_KERNEL, "other", f"The transaction {self.ptxn_id} ends: {self.terminal_state}")


class PeerFailed(Denial, frozen=True, tag="PEER_ATTESTATION_FAILED"):
    """A failure that ends a handshake before a `ptxn_id` is issued."""

    # This is null if the refusal does not belong to a handshake in the log.
    handshake_id: str | None
    failing_kia: str
    # The `ptxn_id` that was proposed, if there was one.
    ptxn_id: str | None = None
    ale_type: Literal["ALE-PEER-04"] = "ALE-PEER-04"

    handling = Handling.WITHDRAWS
