"""The calls that create, govern and read objects."""

import json
from collections.abc import Iterator, Mapping, Sequence

from appliance.client import lookup, results
from appliance.client.attachments import Attachments
from appliance.client.connection import Connection
from appliance.client.outcomes import require_outcome, require_permit
from appliance.client.results import (
    Entry,
    Location,
    Node,
    Permit,
    Revoked,
    SovereignObject,
)
from appliance.wire import (
    attachment_pb2,
    governance_pb2,
    lookup_pb2,
    move_pb2,
    object_pb2,
)
from appliance.wire.zone import encode_zone
from attestation.encoding import canonical
from attestation.records.governance.so_type import ZoneValue


class ObjectCalls:
    """The methods of `Client` for objects and their root mandates."""

    _connection: Connection

    # For human principals.

    def create_object(
        self, so_type_id: str, zone_a: Mapping[str, ZoneValue], *, designees: Sequence[str] = ()
    ) -> SovereignObject:
        """
        Creates an object of a registered type, with the caller as its principal, and returns it.

        `zone_a` contains the object's Zone A fields, which are kept permanently and must not contain personal
        data. `designees` are the party ids of the humans whom the kernel asks, in order, if the caller does
        not decide an escalation in time.
        """
        request = governance_pb2.CreateObjectRequest(
            so_type_id=so_type_id, zone_a=encode_zone(zone_a), designees=_names(designees, "designees")
        )
        return results.read_object(self._connection.call(request).object)

    def list_objects(self, *, as_auditor: bool = False) -> Iterator[SovereignObject]:
        """
        Returns the objects of which the caller is the principal or a designee, newest first.

        An auditor gets every object that the policy lets it read. An auditor who is also a human principal
        gets that wider list only with `as_auditor`.
        """
        request = governance_pb2.ListObjectsRequest(as_auditor=as_auditor)
        for reply in self._connection.pages(request):
            yield from map(results.read_object, reply.objects)

    def search_objects(
        self,
        text: str = "",
        *,
        so_type_id: str | None = None,
        state: str | None = None,
        frozen: bool | None = None,
        as_auditor: bool = False,
    ) -> Iterator[SovereignObject]:
        """
        Returns those objects of `list_objects` that match `text` and each filter that is set, newest first.

        `text` is an object's id, or whole words that must all occur in its Zone A fields. The search is
        case-insensitive.
        """
        request = lookup_pb2.SearchObjectsRequest(
            text=text, so_type_id=so_type_id, state=state, frozen=frozen, as_auditor=as_auditor
        )
        return lookup.search_objects(self._connection, request)

    def bind_mandate(self, mandate: str) -> str:
        """
        Binds a root mandate from `issue_mandate` to its object, and returns the mandate's id.

        A mandate takes effect only after it is bound. The caller must be the object's principal. Raises
        `Denied` if the kernel does not accept the mandate.
        """
        reply = self._connection.call(governance_pb2.BindMandateRequest(mandate_jwt=mandate))
        require_outcome(reply, "mandate_id")
        return str(reply.mandate_id)

    def revoke_mandate(self, mandate_id: str, reason: str) -> Revoked:
        """
        Permanently revokes a mandate and all of its descendants.

        The kernel raises an incident for each session that was open under those mandates, and the object is
        frozen until a human decides the incidents. The caller must be the object's principal.
        """
        request = governance_pb2.RevokeMandateRequest(mandate_id=mandate_id, reason=reason)
        reply = self._connection.call(request, withdraws=True)
        return Revoked(reply.revoked, tuple(reply.hem_ids))

    def attachments(self, so_id: str) -> Attachments:
        """Returns the Zone B attachments of an object whose principal is the caller."""
        return Attachments(self._connection, attachment_pb2.Access(so_id=so_id))

    def administer(self, so_id: str, action: str, *, zone_a: Mapping[str, ZoneValue] | None = None) -> Permit:
        """
        Makes a transition as a human, and returns the permit.

        `action` must be one that the object's type reserves for humans: the action of an `administrative` or
        `dispute` transition, or the `resume_action` that ends the object's suspension. `zone_a` contains new
        values for the Zone A fields that the type allows this transition to change. Raises `Denied` if the
        kernel denies the transition.
        """
        update = encode_zone(zone_a or {})
        return require_permit(
            self._connection.call(
                object_pb2.AdministerRequest(so_id=so_id, cedar_action=action, zone_a_update=update)
            )
        )

    def advance_phase(self, so_id: str, phase: str) -> None:
        """
        Advances an object to `phase`, which must be its next lifecycle phase. This cannot be undone.

        Advancing to `CRYPTOGRAPHICALLY_ERASED` destroys the object's attachments (Zone B) and requires the
        `ERASURE` authority. The other phases require `LIFECYCLE`.
        """
        self._connection.call(object_pb2.AdvancePhaseRequest(so_id=so_id, phase=phase))

    # For an object's principal, designees and agents, and for auditors.

    def get_object(self, so_id: str) -> SovereignObject:
        """
        Returns an object with its current state, phase and Zone A fields.

        Raises `NotFound` if the object does not exist or the caller is not allowed to know that it exists.
        """
        return results.read_object(self._connection.call(governance_pb2.GetObjectRequest(so_id=so_id)).object)

    def locate_object(self, so_id: str) -> Location | None:
        """
        Returns the kernel to which an object was transferred, or None if this kernel still governs it.

        The destination kernel may itself have transferred the object since.
        """
        reply = self._connection.call(move_pb2.LocateObjectRequest(so_id=so_id))
        return Location(reply.peer_kia, reply.grpc or None, reply.frozen) if reply.peer_kia else None

    def query_graph(self, so_id: str, *, labels: Sequence[str] = ()) -> list[Node]:
        """
        Returns an object as a graph, with nodes for its identity, state, fields, mandates and attachments.

        `labels` selects from `Identity`, `State`, `ZoneA`, `Mandate` and `Attachment`. By default, the result
        has all the nodes that the caller may see. Raises `Forbidden` if the caller requests a label that it
        may not see.
        """
        request = object_pb2.QueryGraphRequest(so_id=so_id, labels=_names(labels, "labels"))
        nodes = self._connection.stream(request)
        return [
            Node(node.id, node.label, json.loads(node.properties_json), dict(node.edges)) for node in nodes
        ]

    def read_stream(self, so_id: str, *, from_log_index: int = 0) -> Iterator[Entry]:
        """Returns an object's log entries in order, from `from_log_index` up to the time of the call."""
        request = governance_pb2.ReadStreamRequest(so_id=so_id, from_log_index=from_log_index)
        return (results.read_entry(reply.entry) for reply in self._connection.stream(request))


def _names(values: Sequence[str], what: str) -> list[str]:
    """Checks that `values` is a list of strings, so that one string is not read as a list of characters."""
    return canonical.convert(values, list[str], what)
