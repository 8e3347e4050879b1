"""Who may sign in, with which groups and until when, and what the key may do."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Final

from attestation.encoding.digests import sha256_hex
from attestation.encoding.keys import Jwk
from attestation.errors import VerificationError
from attestation.records import events
from attestation.records.identity.id_token import IdToken, ProviderKey
from attestation.records.identity.sign_in import Provider, SignInEvidence, is_pseudonym, pseudonym
from attestation.rules import confirmation
from attestation.rules.views import StateView

DECIDE: Final = "/soos.gec.v1.EscalationService/Decide"
SIGN_IN: Final = "/soos.gec.v1.SignInService/SignIn"
# A signed-in key can cause entries only through these methods. None creates authority that outlives the key.
METHODS: Final = (
    DECIDE,
    SIGN_IN,
    "/soos.gec.v1.SignInService/SignOut",
    "/soos.gec.v1.PassportService/ReadCallContent",
)
NO_GROUP: Final = "the provider gives this person none of the groups that may sign in"
# The claims that companies commonly use as a party's id.
NAMING_CLAIMS: Final = ("sub", "email", "preferred_username")


def provider_of(state: StateView) -> Provider:
    if (choice := state.sign_ins.choice) is None or choice.provider is None:
        raise VerificationError("the operator has not turned company sign-in on")
    return choice.provider


def check_pseudonym_key(state: StateView, key_sha256: str) -> None:
    """Checks that pseudonyms stay the same. Otherwise a person would become a second party."""
    if (choice := state.sign_ins.choice) and choice.pseudonym_key_sha256 != key_sha256:
        raise VerificationError("the key from which pseudonyms are derived differs from the one in the log")


def attested(
    state: StateView, evidence: SignInEvidence, keys: Iterable[ProviderKey], key: Jwk, now: datetime
) -> events.SignedIn:
    """Validates an ID token, and returns the sign-in that it gives to the key. It may have no group."""
    provider = provider_of(state)
    if evidence.kernel_id not in state.kernel_keys:
        raise VerificationError("the sign-in was started for another kernel")
    nonce = evidence.nonce_for(key.fingerprint)
    token = IdToken.verified(evidence.id_token, keys, provider.issuer, provider.client_id, nonce, now)
    check_pseudonym_key(state, sha256_hex(evidence.pseudonym_key.encode()))
    check_not_registered(state, token)
    return events.SignedIn(
        party_id=pseudonym(evidence.pseudonym_key, provider.issuer, token.subject),
        public_key=key,
        groups=groups_in(provider, token),
        ends_at=datetime.fromtimestamp(min(token.issued_at, int(now.timestamp())), UTC) + provider.lifetime,
        token_sha256=evidence.token_sha256,
        provider_key=token.key_thumbprint,
    )


def groups_in(provider: Provider, token: IdToken) -> tuple[str, ...]:
    claim = token.claims.get(provider.groups_claim)
    names = [each for each in (claim if isinstance(claim, list) else [claim]) if isinstance(each, str)]
    return tuple(sorted({group for name in names for group in provider.groups.get(name, ())}))


def check_not_registered(state: StateView, token: IdToken) -> None:
    """Checks that the token does not name a registered party, who could otherwise approve twice."""
    for value in map(token.claims.get, NAMING_CLAIMS):
        if isinstance(value, str) and (value in state.parties or value.lower() in state.parties):
            raise VerificationError("this person is a registered party, and must use that party's key")


def check_person(state: StateView, party_id: str) -> None:
    """Checks that nothing bars the person from signing in."""
    if registered := state.sign_ins.links.get(party_id):
        raise VerificationError(f"this person is registered as {registered}, and must use that party's key")
    if party := state.parties.get(party_id):
        if state.live_party(party_id) is None:
            raise VerificationError(f"the operator has revoked {party_id}")
        confirmation.check_confirmed(state, [party.public_key.fingerprint])


def check_terms(state: StateView, event: events.SignedIn, now: datetime) -> None:
    """Runs the checks of a sign-in's groups and end that need no token."""
    provider = provider_of(state)
    if not event.groups:
        raise VerificationError(NO_GROUP)
    if not set(event.groups) <= {group for given in provider.groups.values() for group in given}:
        raise VerificationError("the sign-in gives a group that the operator has not mapped")
    if not now < event.ends_at <= now + provider.lifetime:
        raise VerificationError("the sign-in has already ended, or lasts longer than the operator allows")
    # An older token could bring back a group that a newer one has taken away.
    if (person := state.sign_ins.active.get(event.party_id)) and event.ends_at < person.ends_at:
        raise VerificationError("this person has signed in with a newer token; sign in again")


def check_key(state: StateView, key: str, now: datetime) -> None:
    """Checks that a key which has signed in has not ended, whether or not the log records its end yet."""
    if (party_id := _person_with(state, key)) is None:
        return
    person = state.sign_ins.active.get(party_id)
    if not (person and any(each == key and now < end for each, end in person.keys)):
        raise VerificationError("the sign-in has ended; sign in again")


def check_method(state: StateView, key: str, method: str) -> None:
    if method not in METHODS and _person_with(state, key):
        raise VerificationError(
            "a person who has signed in can only read and decide requests; this call needs a registered party"
        )


def overdue(state: StateView, now: datetime) -> list[str]:
    """Returns the people with an end that has passed. It must be recorded before any human decides."""
    return [name for name, person in state.sign_ins.active.items() if person.next_end <= now]


def check_joins(state: StateView, party_id: str, group: str) -> None:
    """Checks that a person joins only a group that their latest sign-in gives."""
    person = state.sign_ins.active.get(party_id)
    if is_pseudonym(party_id) and not (person and group in person.groups):
        raise VerificationError(f"the groups of {party_id} come only from the sign-in provider")


def _person_with(state: StateView, key: str) -> str | None:
    if held := state.keyring.keys.get(key):
        return held.party_id if is_pseudonym(held.party_id) else None
    return state.sign_ins.used_keys.get(key) if state.sign_ins.choice else None
