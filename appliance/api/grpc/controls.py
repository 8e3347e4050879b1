"""The handlers of ControlService, which manages groups and pauses."""

from collections.abc import AsyncIterator

from appliance.api.dispatch import Rpc, Service
from appliance.api.grpc.replies import reference
from appliance.kernel.controls import groups, pauses
from appliance.service.backend import Backend
from appliance.wire import control_pb2 as wire
from attestation.encoding import canonical
from attestation.encoding.ids import Name
from attestation.errors import Malformed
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
                "Pause": Rpc(self._pause, urgent=True, console=True),
                "Resume": Rpc(self._resume, urgent=False, console=True),
                "ListPauses": Rpc(self._list_pauses, urgent=False, console=False),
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

    async def _pause(self, request: wire.PauseRequest, proof: Proof) -> wire.PauseResponse:
        agent = _target(request)
        [entry] = await self._backend.change(proof, lambda ctx: pauses.pause(ctx, agent, request.reason))
        return wire.PauseResponse(entry=reference(entry))

    async def _resume(self, request: wire.ResumeRequest, proof: Proof) -> wire.ResumeResponse:
        agent = _target(request)
        entries = await self._backend.change(proof, lambda ctx: pauses.resume(ctx, agent, request.reason))
        return wire.ResumeResponse(entry=reference(entries[-1]))

    async def _list_pauses(
        self, _: wire.ListPausesRequest, proof: Proof
    ) -> AsyncIterator[wire.ListPausesResponse]:
        for each in await self._backend.read(proof, pauses.listed):
            started = each.event
            yield wire.ListPausesResponse(
                agent=started.agent,
                cause=started.cause,
                principal_id=started.principal_id,
                reason=started.reason,
                since=each.since,
            )


def _target(request: wire.PauseRequest | wire.ResumeRequest) -> str | None:
    """Returns the agent, or None for every agent. An empty name is an error, and never means all of them."""
    if request.every_agent:
        return None
    if not request.agent:
        raise Malformed("give an agent's party id or DID, or set every_agent")
    return canonical.convert(request.agent, Name, "the agent")
