"""The calls that add, rotate, remove and replace a party's keys, and the values that describe a party."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from appliance.client.connection import Connection
from appliance.client.results import optional_time, read_roles
from appliance.wire import registry_pb2 as wire
from attestation.encoding import canonical, keys
from attestation.encoding.keys import Signer
from attestation.errors import VerificationError
from attestation.records.governance.key_change import KeyApproval, KeyRemoval, KeyRequest
from attestation.records.governance.party import Role

REQUEST_LIFETIME = timedelta(days=3)


@dataclass(frozen=True)
class PartyKey:
    """
    A key that a party has or had.

    `origin` is "registered" for its first key, "added" for one that the party added itself, and "replaced"
    for one that an operator and a second human approved. `removed_at` is None for a current key.
    """

    fingerprint: str
    label: str
    origin: str
    added_at: datetime
    removed_at: datetime | None = None


@dataclass(frozen=True)
class RegisteredParty:
    """
    An entry of the Party Registry.

    `status` is "ACTIVE", "UNCONFIRMED" after a restore, or "REVOKED". `keys` are its current keys and
    `removed_keys` its earlier ones, both oldest first. The kernel accepts a party's keys only while it is
    active. `groups` are the groups that it is in, and `paused` is true for an agent that is paused
    individually. `Pauses.pause_all` does not set it.
    """

    party_id: str
    roles: tuple[Role, ...]
    agent_class: int
    status: str
    registered_at: datetime
    keys: tuple[PartyKey, ...]
    removed_keys: tuple[PartyKey, ...]
    groups: tuple[str, ...] = ()
    paused: bool = False


class PartyKeys:
    """
    The calls that change a party's keys, available as `Client.keys`.

    A change applies only to this kernel. The log keeps each label and reason permanently, so do not put
    personal data in them. The kernel's refusal of a change raises `Forbidden`.
    """

    def __init__(self, connection: Connection, key: Signer, party_id: Callable[[], str]) -> None:
        self._connection = connection
        self._key = key
        self._party_id = party_id

    def add(self, new_key: Signer, *, label: str = "") -> None:
        """Gives the caller's party a further key. `label` is a name for the key's device."""
        self._add(self._request(new_key, self._party_id(), label, None))

    def rotate(self, new_key: Signer, *, label: str = "") -> None:
        """
        Adds a key to the caller's party and removes the client's own key, in one step.

        The kernel then rejects this client's calls, so connect again with `new_key`.
        """
        party_id, own = self._party_id(), keys.fingerprint(self._key.public_key())
        self._add(self._request(new_key, party_id, label, None), self._removal(party_id, own, "Rotated"))

    def remove(self, fingerprint: str, reason: str, *, party_id: str | None = None) -> None:
        """
        Permanently removes a key of the caller's party, unless it is the last one.

        An operator can remove a key of the party `party_id`. What the key has already done stays in force.
        """
        removal = self._removal(party_id or self._party_id(), fingerprint, reason)
        self._connection.call(wire.RemovePartyKeyRequest(signed_removal=removal), withdraws=True)

    def request(self, party_id: str, *, label: str = "", lost: str | None = None) -> str:
        """
        Returns a signed request to register the client's own key, which is new, for the party `party_id`.

        Pass it to `accept` on a device that has a current key. If the party has no key left, set `lost` to a
        text that explains why, and pass the request to `approve_replacement` and `replace`. It is valid for
        three days.
        """
        return self._request(self._key, party_id, label, lost)

    def accept(self, request: str, fingerprint: str) -> None:
        """
        Adds the key of a `request` to the caller's party.

        `fingerprint` is the new key's fingerprint. Take it from the device that made the request. Raises
        `VerificationError` if the request has another key.
        """
        _check_is_for(request, self._party_id(), fingerprint, replaces=False)
        self._add(request)

    def approve_replacement(self, request: str, party_id: str, fingerprint: str) -> str:
        """
        Returns the caller's signed approval of a `request` to replace a party's keys.

        A replacement needs an operator and a second human, who calls this method. Get `fingerprint` from the
        party itself, and never from the operator. Raises `VerificationError` if the request is for another
        party or key. Nothing changes until an operator calls `replace`.
        """
        _check_is_for(request, party_id, fingerprint, replaces=True)
        return KeyApproval.sign(request, self._key)

    def replace(self, request: str, party_id: str, fingerprint: str, approval: str) -> None:
        """
        Replaces all keys of a party with the key of a `request`. The caller must be an operator.

        `approval` comes from a second human's `approve_replacement`. Every later audit shows the replacement.
        """
        own = self.approve_replacement(request, party_id, fingerprint)
        self._connection.call(
            wire.ReplacePartyKeyRequest(
                signed_request=request, operator_approval=own, human_approval=approval
            )
        )

    def _request(self, new_key: Signer, party_id: str, label: str, lost: str | None) -> str:
        expiry = int((datetime.now(UTC) + REQUEST_LIFETIME).timestamp())
        fields = self._about(party_id) | {"label": label, "exp": expiry, "lost": lost}
        return canonical.convert(fields, KeyRequest, "the key request").sign(new_key)

    def _removal(self, party_id: str, fingerprint: str, reason: str) -> str:
        fields = self._about(party_id) | {"key_fingerprint": fingerprint, "reason": reason}
        return canonical.convert(fields, KeyRemoval, "the removal").sign(self._key)

    def _about(self, party_id: str) -> dict[str, object]:
        return {"version": 1, "aud": self._connection.kernel.kernel_id, "party_id": party_id}

    def _add(self, request: str, removal: str = "") -> None:
        approval = KeyApproval.sign(request, self._key)
        self._connection.call(
            wire.AddPartyKeyRequest(signed_request=request, signed_approval=approval, signed_removal=removal)
        )


def read_party(reply: wire.ListPartiesResponse) -> RegisteredParty:
    held = [
        PartyKey(
            key.fingerprint,
            key.label,
            key.origin,
            key.added_at.ToDatetime(UTC),
            optional_time(key, "removed_at"),
        )
        for key in reply.keys
    ]
    return RegisteredParty(
        party_id=reply.party_id,
        roles=read_roles(reply.roles),
        agent_class=reply.agent_class,
        status=reply.status,
        groups=tuple(reply.groups),
        paused=reply.paused,
        registered_at=held[0].added_at,
        keys=tuple(key for key in held if not key.removed_at),
        removed_keys=tuple(key for key in held if key.removed_at),
    )


def _check_is_for(token: str, party_id: str, fingerprint: str, *, replaces: bool) -> None:
    """Checks that the signer approves what it means to, since someone else may have carried the request."""
    request, key = KeyRequest.verified(token)
    if (request.party_id, key.fingerprint) != (party_id, fingerprint):
        raise VerificationError("the key request is for another party, or its key has another fingerprint")
    request.check_purpose(replaces=replaces)
