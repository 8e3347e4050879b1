"""Checks each sign-in's ID token against the providers in the trust file, and counts those that it cannot."""

from collections.abc import Iterator, MutableMapping

from attestation.appraisal.trust import IdentityProvider, Trust
from attestation.audit.package import SIGN_INS, Package
from attestation.audit.replay.state import ReplayedState
from attestation.audit.result import SignInChecks
from attestation.encoding import canonical
from attestation.errors import VerificationError, checking
from attestation.records import events
from attestation.records.identity.id_token import Person
from attestation.records.identity.sign_in import SignInEvidence, SignInLine
from attestation.records.log.header import Header
from attestation.rules.sign_in import checks


class IdTokens:
    _verified: int = 0
    _without_provider: int = 0
    _erased: int = 0

    def __init__(self, package: Package, trust: Trust, state: ReplayedState) -> None:
        self._providers, self._state = trust.identity_providers, state
        self._lines = _read(package)
        self._ahead = next(self._lines, None)
        # The number of each person's sign-ins that have neither a token nor an erasure.
        self._missing: MutableMapping[str, int] = state.store.table("sign-ins without a token", str, int)
        # Personal data is never saved with the audit's state.
        self._people: dict[str, Person] = {}
        state.store.keep(self)

    def follow(self, header: Header, event: events.Event) -> None:
        if isinstance(event, events.SignInsErased):
            self._erased += self._missing.pop(event.party_id, 0)
        if not isinstance(event, events.SignedIn):
            return
        if not self._providers:
            self._without_provider += 1
            return
        trusted = self._trusted(event)
        if evidence := self._evidence_for(header.log_index):
            expected = checks.attested(
                self._state, evidence, trusted.keys, event.public_key, header.occurred_at
            )
            if differing := [
                name for name in event.__struct_fields__ if getattr(event, name) != getattr(expected, name)
            ]:
                raise VerificationError(f"the sign-in differs from its ID token in {', '.join(differing)}")
            self._verified += 1
            self._people[event.party_id] = Person.of(event.party_id, evidence.id_token)
        elif trusted.require_tokens:
            raise VerificationError(
                "the package lacks the sign-in's ID token, which the trust file requires; "
                "export with --with-sign-ins, or turn require_tokens off if the token has been erased"
            )
        else:
            self._missing[event.party_id] = self._missing.get(event.party_id, 0) + 1

    @property
    def result(self) -> SignInChecks:
        return SignInChecks(
            verified=self._verified,
            without_provider=self._without_provider,
            without_token=sum(self._missing.values()),
            erased=self._erased,
            people=tuple(self._people.values()),
        )

    def _trusted(self, event: events.SignedIn) -> IdentityProvider:
        used = checks.provider_of(self._state)
        for each in self._providers:
            if (each.issuer, each.client_id) == (used.issuer, used.client_id):
                if all(key.thumbprint != event.provider_key for key in each.keys):
                    raise VerificationError(
                        f"the trust file lacks the key {event.provider_key} of {used.issuer}; "
                        "add it only if the provider itself confirms that the key is or was its own"
                    )
                return each
        raise VerificationError(
            f"the sign-in is at {used.issuer} for the client {used.client_id}, "
            "which is not among the trust file's identity_providers"
        )

    def _evidence_for(self, log_index: int) -> SignInEvidence | None:
        # The lines that are skipped may belong to entries that an earlier audit has verified.
        while self._ahead and self._ahead.log_index < log_index:
            self._ahead = next(self._lines, None)
        return self._ahead.evidence if self._ahead and self._ahead.log_index == log_index else None


def _read(package: Package) -> Iterator[SignInLine]:
    for number, line in package.lines(SIGN_INS) if package.has(SIGN_INS) else ():
        with checking(f"{SIGN_INS} line {number}"):
            found = canonical.decode(line, SignInLine, "the line")
        yield found
