"""The handlers of LookupService."""

from appliance.api.dispatch import Rpc, Service
from appliance.api.lookup.authority import held_authority
from appliance.kernel.lookup import object_authority
from appliance.service.backend import Backend
from appliance.wire import lookup_pb2 as wire
from attestation.records.governance.proof import Proof


class LookupService:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def describe(self) -> Service:
        return Service(
            wire.DESCRIPTOR.services_by_name["LookupService"],
            {
                "ListAuthority": Rpc(self._list_authority, urgent=False, console=True),
            },
        )

    async def _list_authority(
        self, request: wire.ListAuthorityRequest, proof: Proof
    ) -> wire.ListAuthorityResponse:
        page = await self._backend.read(
            proof,
            lambda ctx: object_authority.listed(
                ctx, request.so_id, request.page, without_ended=request.without_ended
            ),
        )
        return wire.ListAuthorityResponse(
            authorities=map(held_authority, page.authorities),
            ancestors=map(held_authority, page.ancestors),
            next_page=page.next_page,
        )
