"""The handlers of LookupService."""

from dataclasses import asdict

from appliance.api.dispatch import Rpc, Service
from appliance.api.grpc import replies
from appliance.api.lookup.authority import held_authority
from appliance.kernel.lookup import summaries
from appliance.kernel.lookup.search import Search
from appliance.service.backend import Backend
from appliance.service.lookup import authority, search
from appliance.wire import lookup_pb2 as wire
from attestation.encoding import canonical
from attestation.records.governance.proof import Proof


class LookupService:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def describe(self) -> Service:
        return Service(
            wire.DESCRIPTOR.services_by_name["LookupService"],
            {
                "SearchObjects": Rpc(self._search, urgent=False, console=True),
                "DescribeObject": Rpc(self._describe_object, urgent=False, console=True),
                "ListAuthority": Rpc(self._list_authority, urgent=False, console=True),
            },
        )

    async def _search(self, request: wire.SearchObjectsRequest, proof: Proof) -> wire.SearchObjectsResponse:
        asked = Search(
            text=request.text,
            so_type_id=request.so_type_id or None,
            state=request.state or None,
            frozen=request.frozen if request.HasField("frozen") else None,
            as_auditor=request.as_auditor,
            after=request.page or None,
        )
        found = await search.run(self._backend, proof, asked)
        return wire.SearchObjectsResponse(
            objects=map(object_summary, found.objects),
            next_page=found.next_page,
            counts=(wire.ObjectCount(**asdict(each)) for each in found.counts),
            counts_are_minimums=found.counts_are_minimums,
        )

    async def _describe_object(
        self, request: wire.DescribeObjectRequest, proof: Proof
    ) -> wire.DescribeObjectResponse:
        summary, path = await self._backend.read(proof, lambda ctx: summaries.describe(ctx, request.so_id))
        return wire.DescribeObjectResponse(
            summary=object_summary(summary),
            designees=summary.target.designees,
            state_machine_json=canonical.encode(summary.declaration.state_machine).decode(),
            path=(wire.StateChange(from_state=source, to_state=target) for source, target in path),
            hem_ids=summary.target.pending_escalations,
        )

    async def _list_authority(
        self, request: wire.ListAuthorityRequest, proof: Proof
    ) -> wire.ListAuthorityResponse:
        page = await authority.of_object(
            self._backend, proof, request.so_id, request.page, without_ended=request.without_ended
        )
        return wire.ListAuthorityResponse(
            authorities=map(held_authority, page.authorities),
            ancestors=map(held_authority, page.ancestors),
            next_page=page.next_page,
        )


def object_summary(summary: summaries.Summary) -> wire.ObjectSummary:
    def text_of(value: object) -> str:
        return ("No", "Yes")[value] if isinstance(value, bool) else str(value)

    return wire.ObjectSummary(
        object=replies.sovereign_object(summary.target),
        type_name=summary.declaration.so_type_name,
        reference=summary.reference,
        fields=(
            wire.LabelledField(
                name=each.name,
                label=each.label,
                text=each.text or text_of(each.value),
                is_money=bool(each.text),
            )
            for each in summary.fields
        ),
    )
