"""
The read-only views of the state that the rules need.

The kernel's state and the state that an audit rebuilds from the log both have this shape, so that both can
call the same checks.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from attestation.records import events
from attestation.records.governance.mandate import Mandate
from attestation.records.governance.party import Party
from attestation.records.governance.so_type import Phase, SoType
from attestation.rules.controls.tables import Controls
from attestation.rules.keyring import Keyring
from attestation.rules.machine import Position
from attestation.rules.sign_in.tables import SignIns


@dataclass(frozen=True, slots=True)
class PartyRevocation:
    """The entry that revoked a party."""

    log_index: int
    at: datetime


class BindingView(Protocol):
    """What a mandate binds to: an object, its type and its principal."""

    @property
    def so_id(self) -> str: ...
    @property
    def so_type_id(self) -> str: ...
    @property
    def human_principal_id(self) -> str: ...


class ObjectView(BindingView, Protocol):
    @property
    def position(self) -> Position: ...
    @property
    def current_phase(self) -> Phase: ...
    @property
    def revision(self) -> int:
        """Returns a counter that increases with each change of state or phase."""

    @property
    def pending_escalations(self) -> Collection[str]: ...


class MandateView(Protocol):
    @property
    def claims(self) -> Mandate: ...
    @property
    def token_hash(self) -> str: ...
    @property
    def lineage(self) -> tuple[str, ...]:
        """Returns the ids from the root mandate down to this one."""

    @property
    def revoked(self) -> bool: ...
    @property
    def suspended(self) -> bool: ...
    @property
    def carried(self) -> bool:
        """Returns whether the mandate was transferred from another kernel, which verified its signatures."""


class SessionView(Protocol):
    @property
    def mandate_id(self) -> str: ...
    @property
    def last_step(self) -> int: ...
    @property
    def closure(self) -> events.SessionClosed | None: ...


class EndorsementView(Protocol):
    @property
    def event(self) -> events.OutcomeEndorsed: ...
    @property
    def mandate_id(self) -> str: ...


class StateView(Protocol):
    @property
    def kernel_id(self) -> str:
        """Returns the fingerprint of the kernel's current key."""

    @property
    def kernel_keys(self) -> Mapping[str, Ed25519PublicKey]:
        """Returns the kernel's current and earlier keys, by fingerprint."""

    @property
    def conformance_level(self) -> int:
        """Returns the level that the current manifest claims."""

    @property
    def rules_revision(self) -> int:
        """Returns the revision of the rules that apply. An audit takes it from the log's manifests."""

    @property
    def types(self) -> Mapping[str, SoType]: ...
    @property
    def parties(self) -> Mapping[str, Party]: ...
    @property
    def keyring(self) -> Keyring: ...
    @property
    def sign_ins(self) -> SignIns: ...
    @property
    def unconfirmed_parties(self) -> Mapping[str, str]:
        """Returns the id of each party that a restore has suspended, by each key that it has or had."""

    @property
    def party_revocations(self) -> Mapping[str, PartyRevocation]: ...
    @property
    def objects(self) -> Mapping[str, ObjectView]: ...
    @property
    def mandates(self) -> Mapping[str, MandateView]: ...
    @property
    def sessions(self) -> Mapping[str, SessionView]: ...
    @property
    def endorsements(self) -> Mapping[str, EndorsementView] | None:
        """Returns the endorsements, or None in the audit of one session, whose export has none."""

    def live_party(self, party_id: str) -> Party | None:
        """Returns the party, unless it is unknown or revoked."""

    def party_with_key(self, fingerprint: str) -> Party | None:
        """Returns the party that has the key, or ever had it. The party may be revoked."""

    @property
    def controls(self) -> Controls: ...

    def names_of(self, name: str) -> tuple[str, ...]:
        """Returns the names of a party or an APS identity. One that is both has its party id first."""

    def has_intent(self, so_id: str, idp_id: str) -> bool:
        """Returns whether an intent with this id was accepted for the object."""
