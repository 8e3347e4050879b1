"""The handlers of ControlService, which manages groups and pauses."""

from collections.abc import AsyncIterator

from appliance.api.dispatch import Rpc, Service
from appliance.api.grpc.replies import reference
from appliance.kernel.controls import groups
from appliance.service.backend import Backend
from appliance.wire import control_pb2 as wire
from attestation.encoding import canonical
from attestation.encoding.ids import Name
from attestation.records.governance.proof import Proof


class ControlService:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def describe(self) -> Service:
        return Service(
            wire.DESCRIPTOR.services_by_name["ControlService"],
            {
                "AddGroupMember": Rpc(self._add_member, urgent=False, console=False),
                "RemoveGroupMember": Rpc(self._remove_member, urgent=True, console=False),
                "ListGroups": Rpc(self._list_groups, urgent=False, console=False),
            },
        )

    async def _add_member(
        self, request: wire.AddGroupMemberRequest, proof: Proof
    ) -> wire.AddGroupMemberResponse:
        group = canonical.convert(request.group, Name, "the group's name")
        [entry] = await self._backend.change(
            proof, lambda ctx: groups.add_member(ctx, group, request.party_id)
        )
        return wire.AddGroupMemberResponse(entry=reference(entry))

    async def _remove_member(
        self, request: wire.RemoveGroupMemberRequest, proof: Proof
    ) -> wire.RemoveGroupMemberResponse:
        group = canonical.convert(request.group, Name, "the group's name")
        [entry] = await self._backend.change(
            proof, lambda ctx: groups.remove_member(ctx, group, request.party_id)
        )
        return wire.RemoveGroupMemberResponse(entry=reference(entry))

    async def _list_groups(
        self, _: wire.ListGroupsRequest, proof: Proof
    ) -> AsyncIterator[wire.ListGroupsResponse]:
        for name, members, declared in await self._backend.read(proof, groups.list_groups):
            yield wire.ListGroupsResponse(name=name, members=members, declared=declared)
