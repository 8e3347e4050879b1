"""Events of company sign-in. They identify a person only by a pseudonym."""

from collections.abc import Iterable
from typing import Literal

from attestation.encoding import times
from attestation.encoding.digests import HexDigest
from attestation.encoding.keys import Jwk
from attestation.encoding.times import Time
from attestation.records.events.base import (
    AN_OPERATOR,
    KERNEL,
    THE_KERNEL,
    Description,
    Event,
    Handling,
    Topic,
    in_every_export,
    withdraws_if,
)
from attestation.records.identity.sign_in import Provider
from attestation.records.log.header import Header

SIGN_INS: Topic = ("kernel", "sign-ins")
EndCause = Literal["EXPIRED", "SIGNED_OUT", "TOO_MANY_KEYS", "NO_GROUP", "OPERATOR"]
_CAUSES: dict[EndCause, str] = {
    "EXPIRED": "its time is over",
    "SIGNED_OUT": "the person signed out",
    "TOO_MANY_KEYS": "the person signed in with too many other browsers",
    "NO_GROUP": "the provider no longer gives the person a group",
    "OPERATOR": "an operator ended it",
}


class SignInProviderSet(Event, frozen=True, tag="SIGN_IN_PROVIDER_SET"):
    """The operator's choice of a provider. Any change of `provider` ends all current sign-ins."""

    # This is null if sign-in is turned off.
    provider: Provider | None
    # The hash of the secret key from which pseudonyms are derived. It never changes.
    pseudonym_key_sha256: HexDigest
    # The name under which the client secret is stored, if there is one.
    credential_id: str | None

    needs_operator = True
    topics = in_every_export

    @property
    def handling(self) -> Handling:
        return Handling.ANCHORED | withdraws_if(self.provider is None)

    def describe(self, header: Header) -> Description:
        if (provider := self.provider) is None:
            return Description(AN_OPERATOR, "human", "Turns company sign-in off")
        groups = "; ".join(f"{name} gives {', '.join(given)}" for name, given in provider.groups.items())
        return Description(AN_OPERATOR, "human", f"Accepts sign-ins at {provider.issuer}", groups)


class PersonEvent(Event, frozen=True):
    party_id: str

    def topics(self, header: Header) -> Iterable[Topic]:
        return [("party", self.party_id)]


class SignedIn(PersonEvent, frozen=True, tag="SIGNED_IN"):
    """
    A key that the provider has bound to a person. The entries for the person's new groups follow.

    A person's first sign-in directly follows their registration.
    """

    public_key: Jwk
    groups: tuple[str, ...]
    # The lifetime counts from the token's `iat`, or from the entry's second if that is earlier.
    ends_at: Time
    token_sha256: HexDigest
    # The JWK thumbprint of the provider's key that signed the token.
    provider_key: str

    handling = Handling.ORDINARY

    def topics(self, header: Header) -> Iterable[Topic]:
        return [("party", self.party_id), SIGN_INS]

    def describe(self, header: Header) -> Description:
        summary = f"Signs in until {times.show(self.ends_at)}, in the groups {', '.join(self.groups)}"
        return Description(self.party_id, "other", summary)


class SignInEnded(PersonEvent, frozen=True, tag="SIGN_IN_ENDED"):
    # If this is null, all of the person's keys end, and the entries before this one have removed its groups.
    key_fingerprint: HexDigest | None
    cause: EndCause

    @property
    def needs_operator(self) -> bool:
        return self.cause == "OPERATOR"

    @property
    def handling(self) -> Handling:
        # A rollback could not revive a sign-in whose time is over.
        return Handling.WITHDRAWS | (Handling.ORDINARY if self.cause == "EXPIRED" else Handling.ANCHORED)

    @property
    def voids_approvals(self) -> bool:
        """Returns whether the person's approvals of open requests are void. A thief may have given them."""
        return self.cause == "OPERATOR"

    def describe(self, header: Header) -> Description:
        return Description(THE_KERNEL, "other", f"Ends a sign-in of {self.party_id}: {_CAUSES[self.cause]}")


class PersonLinked(PersonEvent, frozen=True, tag="PERSON_LINKED"):
    """An operator's statement that a person is a registered party, and so must not also sign in."""

    # This is null if the operator takes the statement back.
    registered_party_id: str | None

    needs_operator = True

    @property
    def handling(self) -> Handling:
        return Handling.ANCHORED | withdraws_if(self.registered_party_id is not None)

    @property
    def voids_approvals(self) -> bool:
        """Returns whether the person's approvals are void. The party may have approved the same requests."""
        return self.registered_party_id is not None

    def topics(self, header: Header) -> Iterable[Topic]:
        # It decides whose approvals count together, on any object.
        return [("party", self.party_id), KERNEL]

    def describe(self, header: Header) -> Description:
        other = self.registered_party_id or "no registered party"
        return Description(AN_OPERATOR, "human", f"States that {self.party_id} is {other}")


class NoAccountStated(Event, frozen=True, tag="NO_ACCOUNT_STATED"):
    """An operator's statement that a registered human has no account at the provider."""

    registered_party_id: str

    needs_operator = True
    handling = Handling.ORDINARY
    topics = in_every_export

    def describe(self, header: Header) -> Description:
        summary = f"States that {self.registered_party_id} has no account at the sign-in provider"
        return Description(AN_OPERATOR, "human", summary)


class SignInsErased(PersonEvent, frozen=True, tag="SIGN_INS_ERASED"):
    """An operator's order to erase the ID tokens of all of a person's earlier sign-ins."""

    needs_operator = True
    handling = Handling.WITHDRAWS | Handling.ANCHORED

    def describe(self, header: Header) -> Description:
        return Description(AN_OPERATOR, "human", f"Erases the ID tokens of {self.party_id}")
