"""Events of an object's transfer to another kernel, and the state that is transferred."""

from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta, Struct

from attestation.encoding import canonical
from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import HexDigest, sha256_hex
from attestation.encoding.ids import Uuid7
from attestation.encoding.times import Time
from attestation.records.aps.carried import CarriedDelegation, CarriedIdentity
from attestation.records.events.base import (
    AN_OPERATOR,
    ORIGINS,
    Description,
    Event,
    Handling,
    Topic,
    not_described,
    not_indexed,
)
from attestation.records.events.mandates import MandateRevoked
from attestation.records.governance.consent import OpaqueId
from attestation.records.governance.mandate import Mandate
from attestation.records.governance.party import Party
from attestation.records.governance.so_type import Phase, ZoneValue
from attestation.records.governance.transfer import Attestor, TransferRecord
from attestation.records.log.header import Header


class TransferRequirements(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """What the destination kernel must also have, so that a transfer does not change anyone's authority."""

    so_type_id: str
    declaration_sha256: HexDigest
    cap_profile_hash: str
    parties: tuple[Party, ...]
    revoked_parties: tuple[str, ...]
    # The fingerprints of the current keys of each party that no longer has just its registered key.
    party_keys: dict[str, tuple[HexDigest, ...]] = {}
    # The issuers and holders of the object's delegations, sorted by DID. A release that cannot take
    # delegations rejects this field, and so refuses the transfer before the object is frozen.
    identities: tuple[CarriedIdentity, ...] = ()


class CarriedMandate(Struct, frozen=True, forbid_unknown_fields=True):
    claims: Mandate
    token_sha256: HexDigest
    kernel_signed: bool
    revocation: MandateRevoked | None
    suspended: bool
    # The id of each escalation that added constraints, and their Cedar text.
    constraints: tuple[tuple[str, str], ...]


class ExportedState(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    needs: TransferRequirements
    created_at: Time
    designation_chain: Annotated[tuple[str, ...], Meta(min_length=1)]
    # The current state and sub-phase. For a suspended object, a second pair gives the state to resume in.
    position: Annotated[tuple[tuple[str, str | None], ...], Meta(min_length=1, max_length=2)]
    state_entered_at: Time
    phase: Phase
    phase_entered_at: Time
    zone_a: dict[str, ZoneValue]
    # A parent comes before its children.
    mandates: tuple[CarriedMandate, ...]
    # The Attachment Index. Each entry keeps the signature of the kernel that created it.
    attachments: tuple[JsonObject, ...]
    # The agents' cumulative counts: the kind, the root mandate, an agent, a delegate and a number.
    agent_counts: tuple[tuple[str, str, str, str, int], ...] = ()
    # The APS delegations that have no revoked ancestor and did not expire more than a minute earlier. A
    # parent comes before its children. If all are revoked, all may be left out.
    delegations: tuple[CarriedDelegation, ...] = ()
    # The counts of denied tool calls, like `agent_counts` but for root delegations.
    delegation_counts: tuple[tuple[str, str, str, str, int], ...] = ()
    # For each resource that has been handed over: the root delegation, the resource and its custodian.
    custodians: tuple[tuple[str, str, str], ...] = ()
    # The sorted references of the mandates' consents that have been withdrawn. Before it records the
    # transfer, the destination records each withdrawal that it lacks, for the object's principal.
    withdrawn_consents: tuple[OpaqueId, ...] = ()

    @property
    def hash(self) -> str:
        return sha256_hex(canonical.encode(self))


class TransferInitiated(Event, frozen=True, tag="GEC_TRANSITION_INITIATED"):
    """The start of an outgoing transfer, which freezes the object."""

    deed: TransferRecord
    dossier: ExportedState
    peer_kia: str

    needs_operator = True
    handling = Handling.ANCHORED
    topics = not_indexed
    describe = not_described


class GecTransitioned(Event, frozen=True, tag="GEC_TRANSITIONED"):
    """
    A completed transfer. It is recorded in the destination kernel's log, and then in the source kernel's.
    """

    deed: TransferRecord
    outgoing: Attestor
    incoming: Attestor
    # The exported state. It is null in the source kernel's log, which already contains it.
    dossier: ExportedState | None

    handling = Handling.ANCHORED | Handling.AFTER_TRANSFER

    def topics(self, header: Header) -> Iterable[Topic]:
        if self.dossier is None:
            return []
        humans: list[Topic] = [("human", name) for name in self.dossier.designation_chain]
        mandates: list[Topic] = [("mandate", each.claims.jti) for each in self.dossier.mandates]
        return [ORIGINS, *humans, *mandates]

    def describe(self, header: Header) -> Description:
        record = self.deed
        way = (
            f"arrives from the log {record.from_log}"
            if self.dossier
            else f"leaves for the log {record.to_log}"
        )
        return Description(AN_OPERATOR, "other", f"The object {way}, by the transfer {record.transition_id}")


class TransferRefused(Event, frozen=True, tag="GEC_TRANSITION_REFUSED"):
    """The destination kernel's permanent refusal of a transfer."""

    transition_id: Uuid7
    reason: str

    handling = Handling.ANCHORED
    topics = not_indexed
    describe = not_described


class TransferAborted(Event, frozen=True, tag="GEC_TRANSITION_ABORTED"):
    """The source kernel's unfreezing of an object. Only the destination kernel's refusal allows it."""

    transition_id: Uuid7
    reason: str

    handling = Handling.AFTER_TRANSFER
    topics = not_indexed
    describe = not_described
