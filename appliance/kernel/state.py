"""All that the kernel knows. Only `apply` changes it."""

from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Final

from appliance.kernel.decision import Scope
from appliance.kernel.journal import Cell, Journal, Table
from attestation.errors import FailedPrecondition
from attestation.records.bundle import CapProfile
from attestation.records.certificate import Certificate
from attestation.records.mandate import Mandate
from attestation.records.manifest import SignedManifest
from attestation.records.party import Party
from attestation.records.so_type import SoType, ZoneValue
from attestation.rules.cedar import PolicySet

ENFORCED_LEVEL: Final = 3
ACTIVE = "ACTIVE"


@dataclass(frozen=True)
class Identity:
    manifest: SignedManifest
    certificate: Certificate


@dataclass(frozen=True)
class Policy:
    profile: CapProfile

    @cached_property
    def hash(self) -> str:
        return self.profile.hash

    @cached_property
    def sets(self) -> dict[str, PolicySet]:
        """Parsed at first use, so that recovery gives Cedar no bundle that has been replaced."""
        return {name: PolicySet(name, text) for name, text in self.profile.policy_sets.items()}


@dataclass(frozen=True, slots=True)
class SovereignObject:
    so_id: str
    so_type_id: str
    human_principal_id: str
    gec_id: str
    created_at: datetime
    current_state: str
    current_phase: str
    state_entered_at: datetime
    zone_a: dict[str, ZoneValue]
    mandate_ids: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class BoundMandate:
    claims: Mandate
    token_hash: str
    revoked: bool = False

    def is_live(self, now: datetime) -> bool:
        return not self.revoked and (self.claims.nbf or 0) <= now.timestamp() < self.claims.exp


@dataclass(frozen=True, slots=True)
class Session:
    session_id: str
    so_id: str
    agent_id: str
    mandate_id: str
    xpid: str
    last_step: int = 0
    denials: int = 0

    @property
    def scope(self) -> Scope:
        return Scope(self.so_id, self.agent_id, self.mandate_id, self.session_id, self.xpid)


class State:
    def __init__(self, kernel_id: str, journal: Journal) -> None:
        self.kernel_id = kernel_id
        self.identity: Cell[Identity] = Cell(journal)
        # From a manifest's hash to its place in the log.
        self.manifests: Table[str, int] = Table(journal)
        self.policy: Cell[Policy] = Cell(journal)
        self.parties: Table[str, Party] = Table(journal)
        self.parties_by_key: Table[str, Party] = Table(journal)
        self.types: Table[str, SoType] = Table(journal)
        self.objects: Table[str, SovereignObject] = Table(journal)
        self.mandates: Table[str, BoundMandate] = Table(journal)
        self.sessions: Table[str, Session] = Table(journal)
        # From the secret part of a base URI to its session. None is the bare well-known path.
        self.disclosed_sessions: Table[str | None, str] = Table(journal)
        # From an object and an idp_id to the session that used it.
        self.intents: Table[tuple[str, str], str] = Table(journal)
        # By session and action.
        self.denials: Table[tuple[str, str], int] = Table(journal)

    def require_identity(self) -> Identity:
        identity = self.identity.get()
        if identity is None:
            raise FailedPrecondition("the kernel has issued no manifest yet")
        return identity

    def require_policy(self) -> Policy:
        policy = self.policy.get()
        if policy is None:
            raise FailedPrecondition("no policy bundle is loaded; the operator must load one first")
        return policy
