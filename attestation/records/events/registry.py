"""Events of the kernel's own stream."""

from collections.abc import Iterable

from attestation.encoding.canonical import JsonObject
from attestation.encoding.times import Time
from attestation.records.events.base import (
    AN_OPERATOR,
    BUNDLES,
    KERNEL,
    MANIFESTS,
    NOTICES,
    THE_KERNEL,
    TYPES,
    Description,
    Event,
    Handling,
    Topic,
    in_every_export,
    not_described,
    not_indexed,
)
from attestation.records.exchange.acd_history import Declarations
from attestation.records.governance.bundle import Bundle
from attestation.records.governance.party import Authority, Party
from attestation.records.governance.so_type import SoType
from attestation.records.identity.sign_in import is_pseudonym
from attestation.records.log.extract import Extract
from attestation.records.log.header import Header


class ManifestIssued(Event, frozen=True, tag="MANIFEST_ISSUED"):
    manifest: JsonObject
    # The evidence's nonce is the hash of the last checkpoint before this entry.
    evidence: JsonObject
    # What this run declares in its ACD Records. It is None in the entries of earlier releases.
    declarations: Declarations | None = None

    handling = Handling.ANCHORED | Handling.WITHOUT_ATTESTATION
    describe = not_described

    def topics(self, header: Header) -> Iterable[Topic]:
        return [KERNEL, MANIFESTS]


class KiaRevoked(Event, frozen=True, tag="KIA_REVOKED"):
    # The operator's JWS.
    revocation: str

    needs_operator = True
    handling = Handling.WITHDRAWS | Handling.ANCHORED

    def topics(self, header: Header) -> Iterable[Topic]:
        return [KERNEL, NOTICES]

    def describe(self, header: Header) -> Description:
        return Description(AN_OPERATOR, "human", "Revokes a key or a manifest of the kernel")


class BundleUpdated(Event, frozen=True, tag="CEDAR_BUNDLE_UPDATED"):
    bundle: Bundle

    needs_operator = True
    handling = Handling.ANCHORED
    describe = not_described

    def topics(self, header: Header) -> Iterable[Topic]:
        return [KERNEL, BUNDLES]


class PartyRegistered(Event, frozen=True, tag="PARTY_REGISTERED"):
    party: Party

    @property
    def needs_operator(self) -> bool:
        return not is_pseudonym(self.party.party_id)

    handling = Handling.ORDINARY
    describe = not_described

    def topics(self, header: Header) -> Iterable[Topic]:
        return [("party", self.party.party_id)]


class PartyRevoked(Event, frozen=True, tag="PARTY_REVOKED"):
    """
    The revocation of a party. The kernel rejects all later calls signed with its key.

    Whatever the party held or granted ends with this entry. Their own revocation entries follow.
    """

    party_id: str
    reason: str
    # If True, those entries may be in later commits, and end with `PartyRevocationCompleted`. If False, they
    # are all in this commit.
    in_steps: bool = False

    needs_operator = True
    handling = Handling.WITHDRAWS | Handling.ANCHORED

    def topics(self, header: Header) -> Iterable[Topic]:
        return [("party", self.party_id)]

    def describe(self, header: Header) -> Description:
        return Description(AN_OPERATOR, "human", f"Revokes the party {self.party_id}", self.reason)


class PartyRevocationCompleted(Event, frozen=True, tag="PARTY_REVOCATION_COMPLETED"):
    """Every mandate and delegation that ended with a revoked party now has its own revocation entry."""

    party_id: str

    handling = Handling.WITHDRAWS
    describe = not_described

    def topics(self, header: Header) -> Iterable[Topic]:
        return [("party", self.party_id)]


class PartyConfirmed(Event, frozen=True, tag="PARTY_CONFIRMED"):
    """An operator's statement that the entries lost in a restore did not revoke the party."""

    party_id: str

    needs_operator = True
    handling = Handling.ORDINARY

    def topics(self, header: Header) -> Iterable[Topic]:
        return [("party", self.party_id)]

    def describe(self, header: Header) -> Description:
        return Description(AN_OPERATOR, "human", f"Confirms the party {self.party_id} after a restore")


class AuthoritiesSet(Event, frozen=True, tag="AUTHORITIES_SET"):
    party_id: str
    so_type_id: str
    authorities: tuple[Authority, ...]

    needs_operator = True
    handling = Handling.ANCHORED

    def topics(self, header: Header) -> Iterable[Topic]:
        return [("authorities", self.so_type_id)]

    def describe(self, header: Header) -> Description:
        powers = ", ".join(self.authorities) or "none"
        summary = f"Sets the powers of {self.party_id} over {self.so_type_id}: {powers}"
        return Description(AN_OPERATOR, "human", summary)


class TypeRegistered(Event, frozen=True, tag="SO_TYPE_REGISTERED"):
    declaration: SoType

    needs_operator = True
    handling = Handling.ORDINARY
    describe = not_described

    def topics(self, header: Header) -> Iterable[Topic]:
        return [TYPES, ("type", self.declaration.so_type_id)]


class AuditExported(Event, frozen=True, tag="AUDIT_EXPORTED"):
    # This is null for an export of the whole log.
    extract: Extract | None = None
    with_nonces: bool = False
    with_sign_ins: bool = False

    handling = Handling.WITHOUT_ATTESTATION
    topics = not_indexed
    describe = not_described


class LogRestored(Event, frozen=True, tag="LOG_RESTORED"):
    """
    A restore of the log from a backup. It suspends every mandate and party that is not revoked.

    No key of a suspended party counts until its `PartyConfirmed`.
    """

    # The operator's JWS.
    recovery: str
    # This is false only in the entries of earlier releases, whose restores left the parties active.
    suspends_parties: bool = False

    handling = Handling.WITHDRAWS
    describe = not_described

    def topics(self, header: Header) -> Iterable[Topic]:
        return [KERNEL, NOTICES]


class LogDamageDetected(Event, frozen=True, tag="LOG_DAMAGE_DETECTED"):
    """Damage that an earlier run detected but could not record, because it had stopped signing."""

    detected_at: Time
    reason: str

    handling = Handling.WITHDRAWS
    topics = in_every_export
    describe = not_described


class ClockConfirmed(Event, frozen=True, tag="CLOCK_CONFIRMED"):
    """
    An operator's confirmation of a system clock that the kernel found implausible.

    `system_time` and `operator_time` are at most 60 seconds apart. The entry is dated with the later of
    `kernel_time` and `system_time`.
    """

    # The kernel's time before the confirmation.
    kernel_time: Time
    system_time: Time
    # The time in the operator's proof.
    operator_time: Time
    reason: str

    needs_operator = True
    handling = Handling.ORDINARY
    topics = not_indexed

    def describe(self, header: Header) -> Description:
        summary = "Confirms a system clock that the kernel found implausible"
        return Description(AN_OPERATOR, "human", summary, self.reason)


class Miscalibration(Event, frozen=True, tag="CONFIDENCE_MISCALIBRATION_WARNING"):
    """A warning about an agent's confidence. It spans sessions and objects, so it belongs to none of them."""

    window_size: int
    high_conf_count: int
    deny_hem_count: int
    ratio: float
    threshold: float

    handling = Handling.ORDINARY
    topics = not_indexed

    def describe(self, header: Header) -> Description:
        summary = f"Warns that the confidence which {self.actor(header)} declares is often too high"
        return Description(THE_KERNEL, "other", summary)
