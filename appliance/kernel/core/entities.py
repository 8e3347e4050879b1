"""The values in the kernel's state. All are immutable, so that the journal can restore earlier ones."""

from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Literal

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from attestation.records import events
from attestation.records.events.escalations import Resolution
from attestation.records.exchange.ptr import Outcome, Side
from attestation.records.governance.attachment import Attachment
from attestation.records.governance.human_decision import Choice
from attestation.records.governance.mandate import Mandate
from attestation.records.governance.so_type import Phase, ZoneValue
from attestation.records.governance.transfer import TransferRecord
from attestation.records.identity.certificate import Certificate
from attestation.records.identity.manifest import SignedManifest
from attestation.rules import approvals
from attestation.rules.machine import Position
from attestation.rules.mandates.constraints import Constraints
from attestation.rules.quorums import Tally
from attestation.rules.views import StateView

# The name of a set of objects in the search index.
ObjectSet = tuple[Literal["all", "human", "type", "state", "frozen", "word"], str]
# The name of a list in the index of agents has its kind, an agent and a principal.
AgentListKind = Literal["agent", "instruction", "mandate", "delegation", "decision"]
AgentList = tuple[AgentListKind, str, str]
AgentListItem = tuple[int, str]


@dataclass(frozen=True)
class Scope:
    """The ids that an entry refers to. An entry without an object goes into the kernel's own stream."""

    so_id: str | None = None
    agent_id: str | None = None
    mandate_id: str | None = None
    session_id: str | None = None
    xpid: str | None = None


@dataclass(frozen=True)
class Identity:
    manifest: SignedManifest
    certificate: Certificate

    @cached_property
    def keys(self) -> dict[str, Ed25519PublicKey]:
        """Returns the kernel's current and earlier keys, by fingerprint."""
        return {key.fingerprint: key.key for key in self.certificate.lineage}


@dataclass(frozen=True, slots=True)
class OutgoingTransfer:
    deed: TransferRecord
    peer_kia: str
    # The log index of the entry that contains the exported state.
    log_index: int
    done: bool = False


@dataclass(frozen=True, slots=True)
class SovereignObject:
    so_id: str
    so_type_id: str
    human_principal_id: str
    gec_id: str
    created_at: datetime
    position: Position
    current_phase: Phase
    state_entered_at: datetime
    phase_entered_at: datetime
    zone_a: dict[str, ZoneValue]
    designees: tuple[str, ...]
    # This increases with each transition, so that an approval cannot apply to an object that has changed.
    revision: int = 0
    # The mandate that was bound last. Each mandate refers to the one before it.
    last_mandate_id: str | None = None
    # The mandates to which a human has added constraints.
    constrained_ids: tuple[str, ...] = ()
    attachment_ids: tuple[str, ...] = ()
    # The open escalations that freeze the object.
    pending_escalations: tuple[str, ...] = ()
    # The humans outside the designation chain who have decided one of the object's escalations.
    other_deciders: tuple[str, ...] = ()
    # The id of the transfer that brought the object to this kernel.
    arrived_by: str | None = None
    outgoing_transfer: OutgoingTransfer | None = None
    # Each pair of states between which the object has moved on this kernel, once.
    path: tuple[tuple[str, str], ...] = ()

    @property
    def key_name(self) -> str:
        """
        Returns the name of the object's Zone B key.

        Each incoming transfer creates a new key, because two kernels may share an HSM token.
        """
        return self.arrived_by or self.so_id

    @property
    def current_state(self) -> str:
        return self.position.state

    @property
    def designation_chain(self) -> tuple[str, ...]:
        return self.human_principal_id, *self.designees


@dataclass(frozen=True, slots=True)
class BoundMandate:
    claims: Mandate
    token_hash: str
    # The ids from the root mandate down to the parent.
    ancestors: tuple[str, ...]
    kernel_signed: bool
    # The object's previous mandate, in the order of binding.
    previous_id: str | None
    revocation: events.MandateRevoked | None = None
    constraints: tuple[Constraints, ...] = ()
    # A mandate is suspended from a restore of the log until its principal reinstates it.
    suspended: bool = False
    # True if the mandate was transferred with its object. The kernel that bound it verified its signatures.
    carried: bool = False

    @property
    def revoked(self) -> bool:
        """Returns whether the mandate has its own revocation entry. See also `mandate_steps.is_revoked`."""
        return self.revocation is not None

    @property
    def lineage(self) -> tuple[str, ...]:
        return *self.ancestors, self.claims.jti


@dataclass(frozen=True, slots=True)
class Cascade:
    """What the revocation of one mandate has ended, including the mandate itself."""

    cause: events.MandateRevoked
    mandates: int
    sessions: int
    # The incidents that have been raised for those sessions so far.
    hem_ids: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class PartyCascade:
    """The progress of a party's revocation."""

    reason: str
    # The number of mandates and delegations that it has revoked so far.
    revoked: int = 0


@dataclass(frozen=True, slots=True)
class IndexedAttachment:
    entry: Attachment
    log_index: int
    detached: bool = False


@dataclass(frozen=True, slots=True)
class Endorsement:
    event: events.OutcomeEndorsed
    mandate_id: str
    log_index: int


@dataclass(frozen=True, slots=True)
class Session:
    session_id: str
    so_id: str
    agent_id: str
    mandate_id: str
    xpid: str
    disclosure_id: str
    endorsed_eod_id: str | None
    last_step: int = 0
    intents: int = 0
    denials: int = 0
    last_deny_code: str | None = None
    last_enrichment: tuple[str, ...] = ()
    # The confidence of the last intent, until that intent's first result is recorded.
    confidence: float | None = None
    acd_session_id: str | None = None
    acd_failures: int = 0
    # The ids of the session's latest PEER transactions.
    ptxn_ids: tuple[str, ...] = ()
    pending_escalations: tuple[str, ...] = ()
    closure: events.SessionClosed | None = None
    # The log index of the Session Audit Record.
    audit_index: int | None = None

    @property
    def scope(self) -> Scope:
        """Returns the scope for new entries. It omits a session whose Session Block has ended its chain."""
        session_id = self.session_id if self.audit_index is None else None
        return Scope(self.so_id, self.agent_id, self.mandate_id, session_id, self.xpid)


@dataclass(frozen=True, slots=True)
class Calibration:
    """An agent's latest intents in all its sessions, as pairs of (was confident, failed)."""

    window: tuple[tuple[bool, bool], ...] = ()
    warned: bool = False


@dataclass(frozen=True, slots=True)
class Escalation:
    request: events.HemEscalated
    scope: Scope
    so_id: str
    log_index: int
    object_revision: int
    # This is None once everyone in the designation chain has timed out.
    timeout_at: datetime | None
    # The agent's calibration at the time of the request. The escalation itself counts as a failure, which
    # must not cause the approved transition to be denied.
    calibration: Calibration
    # What a held tool call would spend, in the unit that the catalogue had at the time.
    cost: str | None = None
    # The index in the designation chain of the human who is currently asked to decide.
    chain_index: int = 0
    # The humans who have approved, if the request needs several.
    approved_by: tuple[str, ...] = ()
    resolution: Resolution | None = None
    # The log indexes of the latest decisions and timeouts.
    steps: tuple[int, ...] = ()
    # The log index of the permit or the denial of the held transition.
    outcome_index: int | None = None

    @property
    def resolved(self) -> bool:
        return self.resolution is not None

    @property
    def is_incident(self) -> bool:
        return self.request.cedar_action is None

    def tally(self, state: StateView) -> Tally:
        return Tally.of(state, self.request, self.chain_index, self.approved_by)

    @property
    def open_choices(self) -> tuple[Choice, ...]:
        return approvals.open_choices(self.request, self.timeout_at)


HandshakeOutcome = Literal["PASSED", "FAILED", "EXPIRED"]


@dataclass(frozen=True, slots=True)
class Disclosed:
    """The statements of an ACD Record that can cease to be true while its session goes on."""

    kernel_id: str
    manifest_hash: str
    cap_profile_hash: str
    hem_status: str
    withheld_actions: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Handshake:
    """The state of one ACD handshake."""

    session_id: str | None
    # This is None for an auditor's inspection.
    provider: str | None
    # This is set once the provider has been issued its ACD Record.
    expires: datetime | None = None
    outcome: HandshakeOutcome | None = None
    # This is set together with `expires`.
    disclosed: Disclosed | None = None


@dataclass(frozen=True, slots=True)
class Peering:
    """A transaction with another kernel, from its handshake on."""

    handshake_id: str
    side: Side
    peer_kia: str
    # This is set once the session's agent is authorised.
    session_id: str | None = None
    attested: events.PeerAttested | None = None
    issued: events.PtxnIssued | None = None
    outcomes: dict[Side, Outcome] = field(default_factory=dict)
    reference: str | None = None
    ended: Outcome | None = None
    # The log index of the entry that issued the ptxn_id, or that recorded the handshake's failure.
    log_index: int = 0
