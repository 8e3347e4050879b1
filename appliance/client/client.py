"""The kernel's calls, made with one party's key."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Self

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from appliance.client.connection import Connection
from appliance.client.export import write_package
from appliance.client.results import Entry, SovereignObject, read_object, require_outcome
from appliance.client.session import Session
from appliance.wire import audit_pb2, governance_pb2, registry_pb2
from appliance.wire.address import Address
from appliance.wire.zone import encode_zone
from attestation.appraisal.kernel import AttestedKernel
from attestation.appraisal.trust import Trust
from attestation.encoding import canonical
from attestation.encoding.files import FilePath
from attestation.encoding.keys import Signer
from attestation.records.party import Role
from attestation.records.so_type import ZoneValue


class Client:
    """
    Attests the kernel at `address` (HOST:PORT) and pins its TLS key, or raises `VerificationError`.

    Threads may share it. When the kernel is unavailable, a call waits up to `timeout` seconds for it, attests
    it again and is sent once more. If `Unavailable` is raised all the same, a change may have taken effect.
    """

    def __init__(
        self, address: str, trust: Trust, key: Signer, *, allow_simulated: bool = False, timeout: float = 30
    ) -> None:
        if not isinstance(trust, Trust) or not isinstance(key, Signer):
            raise TypeError(
                "trust comes from load_trust(path), and key from read_private_key(path) or an HSM"
            )
        self._key = key
        self._connection = Connection(Address.parse(address), trust, key, allow_simulated, timeout)
        self._call = self._connection.call

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    @property
    def kernel(self) -> AttestedKernel:
        return self._connection.kernel

    # For operators.

    def register_party(self, party_id: str, public_key: Ed25519PublicKey, roles: Iterable[Role]) -> None:
        names = [
            f"ROLE_{role}"
            for role in canonical.convert(list(roles), list[Role], f"the roles are {', '.join(Role)}")
        ]
        key = public_key.public_bytes_raw()
        self._call(registry_pb2.RegisterPartyRequest(party_id=party_id, public_key=key, roles=names))

    def load_policy(self, bundle: str) -> str:
        """Takes what `sign_policy` returns, and returns the `cap_profile_hash`."""
        return str(self._call(registry_pb2.LoadPolicyRequest(bundle_json=bundle)).cap_profile_hash)

    def register_type(self, declaration: str) -> str:
        """Takes the declaration's JSON, and returns its `so_type_id`."""
        return str(self._call(registry_pb2.RegisterTypeRequest(declaration_json=declaration)).so_type_id)

    def designate_session(self, session_id: str) -> None:
        """Chooses the session that the bare /.well-known/soos-acd discloses."""
        self._call(registry_pb2.DesignateSessionRequest(session_id=session_id))

    # For human principals.

    def create_object(self, so_type_id: str, zone_a: Mapping[str, ZoneValue]) -> SovereignObject:
        request = governance_pb2.CreateObjectRequest(so_type_id=so_type_id, zone_a=encode_zone(zone_a))
        return read_object(self._call(request).object)

    def bind_mandate(self, mandate: str) -> str:
        """Returns the mandate's id, or raises `Denied`."""
        reply = self._call(governance_pb2.BindMandateRequest(mandate_jwt=mandate))
        require_outcome(reply, "mandate_id")
        return str(reply.mandate_id)

    def revoke_mandate(self, mandate_id: str, reason: str) -> None:
        self._call(governance_pb2.RevokeMandateRequest(mandate_id=mandate_id, reason=reason))

    # For agents.

    def open_session(self, mandate: str) -> Session:
        """Raises `Denied`."""
        reply = self._call(governance_pb2.OpenSessionRequest(mandate_jwt=mandate))
        require_outcome(reply, "session")
        return Session(self._connection, self._key, mandate, reply.session)

    # For an object's principal, its agents, and auditors.

    def get_object(self, so_id: str) -> SovereignObject:
        return read_object(self._call(governance_pb2.GetObjectRequest(so_id=so_id)).object)

    def read_stream(self, so_id: str, *, from_log_index: int = 0) -> Iterator[Entry]:
        request = governance_pb2.ReadStreamRequest(so_id=so_id, from_log_index=from_log_index)
        entries = (reply.entry for reply in self._connection.stream(request))
        return (Entry(entry.log_index, entry.event_id, entry.event_type, entry.json) for entry in entries)

    # For auditors and operators.

    def export_audit(self, folder: FilePath) -> int:
        """Writes the whole log into a new folder, and returns the number of entries."""
        return write_package(Path(folder), partial(self._connection.stream, audit_pb2.ExportAuditRequest()))
