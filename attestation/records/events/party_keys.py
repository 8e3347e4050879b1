"""Events that change a party's keys. Each keeps the signed documents, so that an audit can verify them."""

from collections.abc import Iterable

from attestation.encoding.digests import HexDigest
from attestation.encoding.keys import Jwk
from attestation.encoding.times import Time
from attestation.records.events.base import (
    Description,
    Event,
    Handling,
    Topic,
    in_every_export,
    not_described,
)
from attestation.records.log.header import Header


class PartyKeyAdded(Event, frozen=True, tag="PARTY_KEY_ADDED"):
    """A further key for a party, which one of the party's current keys has approved."""

    party_id: str
    public_key: Jwk
    label: str
    signed_request: str
    signed_approval: str

    handling = Handling.ORDINARY

    def describe(self, header: Header) -> Description:
        return Description(self.party_id, "other", f"Adds the key {self.public_key.fingerprint}", self.label)

    def topics(self, header: Header) -> Iterable[Topic]:
        return [("party", self.party_id)]


class PartyKeyRemoved(Event, frozen=True, tag="PARTY_KEY_REMOVED"):
    """The permanent removal of a party's key. A rotation is an addition and a removal in one commit."""

    party_id: str
    key_fingerprint: HexDigest
    reason: str
    signed_removal: str

    handling = Handling.WITHDRAWS | Handling.ANCHORED

    def describe(self, header: Header) -> Description:
        return Description(self.party_id, "other", f"Removes the key {self.key_fingerprint}", self.reason)

    def topics(self, header: Header) -> Iterable[Topic]:
        return [("party", self.party_id)]


class PartyKeyReplaced(Event, frozen=True, tag="PARTY_KEY_REPLACED"):
    """A new key in place of all of a party's keys, which an operator and a second human have approved."""

    party_id: str
    public_key: Jwk
    label: str
    reason: str
    # This is null if the root key approved.
    operator_id: str | None
    second_human_id: str
    # When the second human was registered or, if that is later, had its own keys replaced.
    second_human_since: Time
    signed_request: str
    operator_approval: str
    human_approval: str

    needs_operator = True
    handling = Handling.ANCHORED
    topics = in_every_export
    describe = not_described
