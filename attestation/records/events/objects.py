"""Events of an object's lifecycle: its creation, its Zone B content and its phases."""

from collections.abc import Iterable

from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import HexDigest
from attestation.encoding.times import Time
from attestation.records.events.base import (
    ORIGINS,
    THE_KERNEL,
    Denial,
    Description,
    Event,
    Handling,
    Topic,
    not_described,
    not_indexed,
    withdraws_if,
)
from attestation.records.governance.decision import CedarDecision
from attestation.records.governance.so_type import COMPLETE, Phase, ZoneValue
from attestation.records.log.header import Header


class SoCreated(Event, frozen=True, tag="SO_CREATED"):
    so_type_id: str
    created_at: Time
    human_principal_id: str
    gec_id: HexDigest
    initial_state: str
    zone_a: dict[str, ZoneValue]
    initial_sub_phase: str | None = None
    # The humans who are asked, in order, if the principal does not answer an escalation.
    designees: tuple[str, ...] = ()
    # This is set if an agent created the object in its principal's name.
    instruction_id: str | None = None

    handling = Handling.ORDINARY

    def topics(self, header: Header) -> Iterable[Topic]:
        return [ORIGINS, *(("human", name) for name in (self.human_principal_id, *self.designees))]

    def describe(self, header: Header) -> Description:
        summary = f"Creates the object in {self.initial_state}"
        if self.instruction_id:
            return Description(self.actor(header), "other", f"{summary}, for {self.human_principal_id}")
        return Description(self.human_principal_id, "other", summary)


class ZoneBAttached(Event, frozen=True, tag="ZONE_B_ATTACHED"):
    attachment: JsonObject
    decision: CedarDecision

    handling = Handling.ORDINARY
    topics = not_indexed

    def describe(self, header: Header) -> Description:
        summary = f"Adds the attachment {self.attachment.get('attachment_id')}"
        return Description(self.actor(header), "permit", summary)


class ZoneBAccessed(Event, frozen=True, tag="ZONE_B_ACCESSED"):
    """A permitted read. If the content then fails its integrity check, ZONE_B_INTEGRITY_FAILED follows."""

    attachment_id: str
    decision: CedarDecision

    handling = Handling.ORDINARY
    topics = not_indexed

    def describe(self, header: Header) -> Description:
        return Description(self.actor(header), "permit", f"Reads the attachment {self.attachment_id}")


class ZoneBDetached(Event, frozen=True, tag="ZONE_B_DETACHED"):
    attachment_id: str
    decision: CedarDecision

    handling = Handling.ORDINARY
    topics = not_indexed

    def describe(self, header: Header) -> Description:
        return Description(self.actor(header), "permit", f"Removes the attachment {self.attachment_id}")


class ZoneBDamaged(Denial, frozen=True, tag="ZONE_B_INTEGRITY_FAILED"):
    attachment_id: str

    handling = Handling.ORDINARY


class PhaseTransitioned(Event, frozen=True, tag="PHASE_TRANSITIONED"):
    prior_phase: Phase
    new_phase: Phase
    # This is null if the phase changed automatically.
    authorized_by: str | None

    topics = not_indexed

    @property
    def handling(self) -> Handling:
        # This step only closes the object to agents.
        return withdraws_if(self.new_phase == COMPLETE)

    def describe(self, header: Header) -> Description:
        summary = f"The object's phase becomes {self.new_phase}"
        return Description(
            self.authorized_by or THE_KERNEL, "human" if self.authorized_by else "other", summary
        )


class ErasureInitiated(Event, frozen=True, tag="ERASURE_INITIATED"):
    authorized_by: str | None

    handling = Handling.ANCHORED
    topics = not_indexed
    describe = not_described


class ErasureCompleted(Event, frozen=True, tag="ERASURE_COMPLETED"):
    attachments_erased: int

    handling = Handling.ORDINARY
    topics = not_indexed
    describe = not_described
