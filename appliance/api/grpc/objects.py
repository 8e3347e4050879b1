"""The handlers of ObjectService: graph queries, administrative transitions and phase changes."""

from collections.abc import AsyncIterator
from functools import partial

from appliance.api.dispatch import Rpc, Service
from appliance.api.grpc import replies
from appliance.kernel.objects import graph, lifecycle, transitions
from appliance.service.backend import Backend, deciding_entry
from appliance.service.erasure import finish_erasure
from appliance.wire import object_pb2 as wire
from appliance.wire.zone import decode_zone
from attestation.encoding import canonical
from attestation.encoding.ids import Name
from attestation.errors import Malformed
from attestation.records import events
from attestation.records.governance.proof import Proof
from attestation.records.governance.so_type import ERASED, PHASES

NODES_PER_READ = 128


def object_service(backend: Backend) -> Service:
    async def query(request: wire.QueryGraphRequest, proof: Proof) -> AsyncIterator[wire.QueryGraphResponse]:
        nodes = await backend.read(proof, lambda ctx: graph.query_graph(ctx, request.so_id, request.labels))
        for start in range(0, len(nodes), NODES_PER_READ):
            page = partial(graph.with_properties, nodes=nodes[start : start + NODES_PER_READ])
            for node in await backend.read_again(proof, page):
                properties = canonical.encode(node.properties).decode()
                yield wire.QueryGraphResponse(
                    id=node.id, label=node.label, properties_json=properties, edges=node.edges
                )

    async def administer(request: wire.AdministerRequest, proof: Proof) -> wire.AdministerResponse:
        action = canonical.convert(request.cedar_action, Name, "cedar_action")
        update = decode_zone(request.zone_a_update)
        entries = await backend.change(
            proof, lambda ctx: transitions.administer(ctx, request.so_id, action, update)
        )
        return wire.AdministerResponse(**replies.outcome(deciding_entry(entries, events.StateTransitioned)))

    async def advance(request: wire.AdvancePhaseRequest, proof: Proof) -> wire.AdvancePhaseResponse:
        if request.phase not in PHASES:
            raise Malformed(f"the phase is unknown; the phases are {', '.join(PHASES)}")
        phase = request.phase
        [entry] = await backend.change(proof, lambda ctx: lifecycle.advance_phase(ctx, request.so_id, phase))
        if phase == ERASED:
            await finish_erasure(backend, request.so_id)
        return wire.AdvancePhaseResponse(entry=replies.reference(entry))

    rpcs = {
        "QueryGraph": Rpc(query, urgent=False, console=True),
        "Administer": Rpc(administer, urgent=False, console=False),
        "AdvancePhase": Rpc(advance, urgent=False, console=False),
    }
    return Service(wire.DESCRIPTOR.services_by_name["ObjectService"], rpcs)
