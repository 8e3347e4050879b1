"""Events of a planned move to a new machine, and of a recovery from a backup."""

from attestation.encoding.digests import HexDigest
from attestation.encoding.keys import Jwk
from attestation.records.events.base import (
    AN_OPERATOR,
    Description,
    Event,
    Handling,
    in_every_export,
    not_described,
    not_indexed,
)
from attestation.records.log.header import Header


class HandoverInitiated(Event, frozen=True, tag="HANDOVER_INITIATED"):
    """The last entry that a kernel writes before it moves to the machine with this key and this TPM."""

    successor: Jwk
    tpm_id: HexDigest

    needs_operator = True
    handling = Handling.ANCHORED
    topics = in_every_export
    describe = not_described


class ZoneBConfirmed(Event, frozen=True, tag="ZONE_B_CONFIRMED"):
    """The principal's statement, after a recovery, that the object has nothing that was since removed."""

    confirmed_by: str

    handling = Handling.AFTER_TRANSFER
    topics = not_indexed

    def describe(self, header: Header) -> Description:
        return Description(self.confirmed_by, "human", "Confirms the content that a recovery brought back")


class ZoneBDiscarded(Event, frozen=True, tag="ZONE_B_DISCARDED"):
    """The repetition of a detachment or an erasure that a recovery has lost."""

    # The principal, or None for an operator.
    discarded_by: str | None
    # None stands for all of the object's content, and its key.
    attachment_id: str | None

    handling = Handling.WITHDRAWS | Handling.ANCHORED | Handling.AFTER_TRANSFER
    topics = not_indexed

    @property
    def needs_operator(self) -> bool:
        return self.discarded_by is None

    def describe(self, header: Header) -> Description:
        what = f"the attachment {self.attachment_id}" if self.attachment_id else "all content"
        summary = f"Discards {what}, which a recovery brought back"
        return Description(self.discarded_by or AN_OPERATOR, "human", summary)
