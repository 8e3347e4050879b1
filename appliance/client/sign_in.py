"""The operator's calls that manage company sign-in."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from appliance.client.connection import Connection
from appliance.client.results import optional_time
from appliance.wire import sign_in_pb2 as wire
from attestation.encoding import canonical
from attestation.errors import Malformed
from attestation.records.identity.sign_in import Provider


@dataclass(frozen=True)
class SignInSetup:
    """
    What is left to do once sign-in is on.

    Register `redirect_uri` at the provider, and call `link` or `no_account` for each party in
    `unlinked_humans`. Until then, the kernel assumes that anyone who signs in may be that party. A signed-in
    person and that party therefore do not count as two approvers of one request. If that party is an object's
    principal, an approval rule with `exclude_principal` also excludes the signed-in person.
    """

    redirect_uri: str
    unlinked_humans: tuple[str, ...]


@dataclass(frozen=True)
class SignedInPerson:
    """
    A person who has signed in at least once, under the pseudonym `party_id`.

    `subject`, `name` and `email` are from the latest ID token, and are empty once that is erased. The person
    has `groups` until `ends_at`, which is None if the latest sign-in has ended.
    """

    party_id: str
    subject: str
    name: str
    email: str
    groups: tuple[str, ...]
    ends_at: datetime | None
    revoked: bool


class SignIn:
    """The calls that manage company sign-in, available as `Client.sign_in`. They are for operators."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def enable(
        self,
        issuer: str,
        client_id: str,
        groups: Mapping[str, Sequence[str]],
        *,
        groups_claim: str = "groups",
        lifetime: timedelta = timedelta(hours=8),
        client_secret: str | None = None,
    ) -> SignInSetup:
        """
        Accepts sign-ins at the OpenID provider that the kernel's configuration names.

        `groups` maps each of the provider's groups to the kernel's groups that its members join when they
        sign in. Changing anything but `client_secret` ends all current sign-ins. Raises `FailedPrecondition`
        if the configuration has another issuer.
        """
        if client_secret == "":
            raise Malformed("the client secret is empty")
        fields = {
            "issuer": issuer,
            "client_id": client_id,
            "groups": dict(groups),
            "groups_claim": groups_claim,
            "lifetime_seconds": int(lifetime.total_seconds()),
        }
        request = wire.SetSignInProviderRequest(
            provider_json=canonical.encode(canonical.convert(fields, Provider, "the provider")).decode(),
            client_secret=client_secret,
            salt=secrets.token_bytes(32),
        )
        reply = self._connection.call(request)
        return SignInSetup(reply.redirect_uri, tuple(reply.unlinked_humans))

    def disable(self) -> None:
        """Turns sign-in off, ends all current sign-ins and deletes the client secret."""
        self._connection.call(wire.SetSignInProviderRequest(), withdraws=True)

    def link(self, subject: str, party_id: str | None) -> str:
        """
        Links a company account to the registered party `party_id`, and returns the person's pseudonym.

        `subject` is the `sub` claim of the person's ID token. That person can then no longer sign in, and
        uses the party's keys instead. A `party_id` of None removes the link.
        """
        if party_id == "":
            raise Malformed("the party id is empty")
        request = wire.LinkPersonRequest(subject=subject, party_id=party_id, salt=secrets.token_bytes(32))
        return str(self._connection.call(request, withdraws=party_id is not None).pseudonym)

    def no_account(self, party_id: str) -> None:
        """States that a registered human has no account at the provider. Call `link` if that changes."""
        self._connection.call(wire.LinkPersonRequest(party_id=party_id, no_account=True))

    def end(self, party_id: str, *, erase: bool = False) -> None:
        """
        Ends a person's current sign-ins, with the keys and group memberships that they gave. The person can
        sign in again, unlike after `revoke_party`.

        `erase` also destroys the person's ID tokens, so that no later audit can verify those sign-ins.
        """
        self._connection.call(wire.EndSignInsRequest(party_id=party_id, erase=erase), withdraws=True)

    def list(self) -> list[SignedInPerson]:
        """Returns everyone who has signed in. Auditors may also call it."""
        return [
            SignedInPerson(
                each.party_id,
                each.subject,
                each.name,
                each.email,
                tuple(each.groups),
                optional_time(each, "ends_at"),
                each.revoked,
            )
            for each in self._connection.stream(wire.ListPeopleRequest())
        ]
