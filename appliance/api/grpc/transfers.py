"""The handlers of MoveService, which transfers objects between kernels."""

import asyncio
from collections.abc import AsyncIterator

from appliance.api.dispatch import Rpc, Service
from appliance.api.grpc import replies
from appliance.service.backend import Backend
from appliance.service.transfers import Transfers
from appliance.wire import move_pb2 as wire
from appliance.wire.chunks import chunks
from attestation.encoding import canonical
from attestation.encoding.ids import Name
from attestation.records import events
from attestation.records.governance.proof import Proof


class TransferService:
    def __init__(self, backend: Backend) -> None:
        self._transfers = Transfers(backend)

    def describe(self) -> Service:
        rpcs = {
            "MoveObject": Rpc(self._move, urgent=False, console=False),
            "LocateObject": Rpc(self._locate, urgent=False, console=False),
            "CheckMove": Rpc(self._check, urgent=False, console=False),
            "ReceiveObject": Rpc(self._receive, urgent=False, console=False),
            "FetchDossier": Rpc(self._exported_state, urgent=False, console=False),
            "FetchContent": Rpc(self._content, urgent=False, console=False),
        }
        return Service(wire.DESCRIPTOR.services_by_name["MoveService"], rpcs)

    async def _move(self, request: wire.MoveObjectRequest, proof: Proof) -> wire.MoveObjectResponse:
        so_id = canonical.convert(request.so_id, Name, "so_id")
        entry = await self._transfers.send(proof, so_id, request.peer_kia)
        transition_id = entry.event_as(events.GecTransitioned).deed.transition_id
        return wire.MoveObjectResponse(entry=replies.reference(entry), transition_id=transition_id)

    async def _locate(self, request: wire.LocateObjectRequest, proof: Proof) -> wire.LocateObjectResponse:
        transfer, address = await self._transfers.locate(proof, request.so_id)
        if transfer is None:
            return wire.LocateObjectResponse()
        return wire.LocateObjectResponse(peer_kia=transfer.peer_kia, frozen=not transfer.done, grpc=address)

    async def _check(self, request: wire.CheckMoveRequest, proof: Proof) -> wire.CheckMoveResponse:
        await self._transfers.check_requirements(proof, request.needs_json)
        return wire.CheckMoveResponse()

    async def _receive(self, request: wire.ReceiveObjectRequest, proof: Proof) -> wire.ReceiveObjectResponse:
        return await self._transfers.receive(proof, request.transition_id)

    async def _exported_state(
        self, request: wire.FetchDossierRequest, proof: Proof
    ) -> wire.FetchDossierResponse:
        found = await self._transfers.exported_state(proof, request.transition_id)
        record, state, signature = [
            (await asyncio.to_thread(canonical.encode, each)).decode() for each in found
        ]
        return wire.FetchDossierResponse(deed_json=record, dossier_json=state, outgoing_json=signature)

    async def _content(
        self, request: wire.FetchContentRequest, proof: Proof
    ) -> AsyncIterator[wire.FetchContentResponse]:
        async with self._transfers.content(proof, request.transition_id, request.attachment_id) as content:
            for chunk in chunks(content):
                yield wire.FetchContentResponse(chunk=chunk)
