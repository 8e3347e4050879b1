"""The calls with which an operator administers a kernel."""

from collections.abc import Iterable

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from appliance.client import results
from appliance.client.connection import Connection
from appliance.client.results import (
    Status,
    UnconfirmedParty,
)
from appliance.wire import (
    move_pb2,
    notification_pb2,
    registry_pb2,
    status_pb2,
)
from attestation.errors import Malformed
from attestation.records.governance.party import Authority, Role


class AdministrationCalls:
    """The methods of `Client` for parties, policy, types and the kernel itself."""

    _connection: Connection

    def register_party(
        self, party_id: str, public_key: Ed25519PublicKey, roles: Iterable[Role], *, agent_class: int = 1
    ) -> None:
        """
        Registers a party with its key and roles. The caller must be an operator.

        An agent cannot have any other role. `agent_class` (1, 2 or 3) says whether an agent needs an
        endorsement from `Mandates.endorse` to open a session. Only Class 3 needs one, but the kernel logs
        when a Class 2 agent has none. Raises `AlreadyExists` if the id or the key is already registered.
        """
        if agent_class not in (1, 2, 3):
            raise Malformed("agent_class must be 1, 2 or 3")
        key, names = public_key.public_bytes_raw(), _wire_names(roles, Role)
        # Omit the default value, so that a kernel of an earlier release also accepts the request.
        wire_class = None if agent_class == 1 else agent_class
        self._connection.call(
            registry_pb2.RegisterPartyRequest(
                party_id=party_id, public_key=key, roles=names, agent_class=wire_class
            )
        )

    def revoke_party(self, party_id: str, reason: str) -> int:
        """
        Permanently revokes a party. The caller must be an operator.

        This also revokes every mandate and delegation that the party holds. If the party is an object's
        principal, all mandates and delegations for that object are revoked too. Returns the number of
        mandates and delegations that were revoked.
        """
        request = registry_pb2.RevokePartyRequest(party_id=party_id, reason=reason)
        return int(self._connection.call(request, withdraws=True).revoked)

    def list_unconfirmed_parties(self) -> list[UnconfirmedParty]:
        """Returns the parties that await confirmation after a restore. The caller must be an operator."""
        replies = self._connection.stream(registry_pb2.ListUnconfirmedPartiesRequest())
        return [results.read_unconfirmed(reply) for reply in replies]

    def confirm_party(self, party_id: str) -> None:
        """
        Confirms that a party was not revoked in the entries that a restore lost, so that it can call again.

        The caller must have the root key, or be an operator that is confirmed already. Raises
        `FailedPrecondition` if the party is revoked, or does not await confirmation.
        """
        self._connection.call(registry_pb2.ConfirmPartyRequest(party_id=party_id))

    def get_status(self) -> Status:
        """Returns the kernel's own report of its health. The caller must be an operator."""
        return results.read_status(self._connection.call(status_pb2.GetStatusRequest()))

    def send_test_notification(self, destination: str | None = None) -> dict[str, str | None]:
        """
        Has the kernel send a test message to one configured destination, or to all of them.

        Returns a mapping from each destination to its error message, or to None if the destination accepted
        the message. The caller must be an operator.
        """
        reply = self._connection.call(notification_pb2.SendTestNotificationRequest(destination=destination))
        return {each.destination: each.problem or None for each in reply.deliveries}

    def set_authorities(self, party_id: str, so_type_id: str, authorities: Iterable[Authority]) -> None:
        """
        Sets the authorities that a human principal has over every object of one type.

        `authorities` replaces any that were set before. The caller must be an operator.
        """
        names = _wire_names(authorities, Authority)
        self._connection.call(
            registry_pb2.SetAuthoritiesRequest(party_id=party_id, so_type_id=so_type_id, authorities=names)
        )

    def load_policy(self, bundle: str) -> str:
        """
        Puts a policy bundle into force, and returns its hash (`cap_profile_hash`).

        `bundle` is the JSON text that `sign_policy` returns. The caller must be an operator. Raises
        `Forbidden` if the bundle lacks the required signatures.
        """
        return str(self._connection.call(registry_pb2.LoadPolicyRequest(bundle_json=bundle)).cap_profile_hash)

    def register_type(self, declaration: str) -> str:
        """
        Registers an object type from the JSON text of its declaration, and returns its `so_type_id`.

        The caller must be an operator, and the current policy bundle must contain the type's policy set.
        """
        return str(
            self._connection.call(registry_pb2.RegisterTypeRequest(declaration_json=declaration)).so_type_id
        )

    def submit_revocation(self, revocation: str) -> None:
        """
        Records the revocation of one of the kernel's own keys or manifests.

        `revocation` is the text that `gec revocation sign` wrote. If the kernel's current key is revoked, the
        kernel stops permitting requests. The caller must be an operator.
        """
        self._connection.call(registry_pb2.SubmitRevocationRequest(revocation=revocation), withdraws=True)

    def designate_session(self, session_id: str) -> None:
        """
        Chooses the session whose Agent Compliance Disclosure (ACD) Record is served at /.well-known/soos-acd.

        The designated session's agent is also the counterparty in transactions that other kernels start. The
        caller must be an operator.
        """
        self._connection.call(registry_pb2.DesignateSessionRequest(session_id=session_id))

    def move_object(self, so_id: str, peer_kia: str) -> str:
        """
        Transfers an object to another kernel of the same operator, and returns the transfer's id.

        `peer_kia` identifies the destination kernel, as in this kernel's allow list. If the transfer is
        interrupted, call this method again to resume it. The caller must be an operator.
        """
        return str(
            self._connection.call(move_pb2.MoveObjectRequest(so_id=so_id, peer_kia=peer_kia)).transition_id
        )


def _wire_names(values: Iterable[str], kind: type[Role] | type[Authority]) -> list[str]:
    names, prefix = list(values), kind.__name__.upper()
    if not set(names) <= set(kind):
        raise Malformed(f"each {prefix.lower()} must be one of {', '.join(kind)}")
    return [f"{prefix}_{name}" for name in names]
