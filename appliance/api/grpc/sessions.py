"""The handlers of SessionService, which endorses expected outcomes, and reports on and closes sessions."""

from appliance.api.dispatch import Rpc, Service
from appliance.api.grpc import replies
from appliance.kernel.core.decision import DecisionContext
from appliance.kernel.core.entities import Session
from appliance.kernel.mandates import endorsements
from appliance.kernel.sessions import sessions
from appliance.service.backend import Backend
from appliance.wire import session_pb2 as wire
from attestation.records.governance.proof import Proof


def session_service(backend: Backend) -> Service:
    async def endorse(request: wire.EndorseOutcomeRequest, proof: Proof) -> wire.EndorseOutcomeResponse:
        await backend.change(proof, lambda ctx: endorsements.endorse(ctx, request.signed_eod))
        found = await backend.read_again(proof, lambda ctx: endorsements.find(ctx, request.signed_eod))
        entry = await backend.entry(found.log_index)
        return wire.EndorseOutcomeResponse(
            entry=replies.full_entry(entry),
            recorded=replies.reference(entry),
            endorsed_eod_id=found.event.endorsed_eod_id,
            scope_status=found.event.scope_status,
        )

    async def status(session_id: str, proof: Proof) -> wire.SessionStatus:
        def look(ctx: DecisionContext) -> tuple[Session, bool]:
            session = sessions.find_readable(ctx, session_id)
            return session, bool(session.pending_escalations)

        found, pending = await backend.read(proof, look)
        record = None if found.audit_index is None else await backend.entry(found.audit_index)
        return wire.SessionStatus(
            session=replies.session(found, backend.endpoints),
            so_id=found.so_id,
            agent_id=found.agent_id,
            mandate_id=found.mandate_id,
            step_sequence=found.last_step,
            ptxn_ids=found.ptxn_ids,
            state="CLOSED" if found.closure else "HEM_PENDING" if pending else "ACTIVE",
            closure_reason=found.closure.closure_reason if found.closure else None,
            audit_record=replies.full_entry(record) if record else None,
        )

    async def get(request: wire.GetSessionRequest, proof: Proof) -> wire.GetSessionResponse:
        return wire.GetSessionResponse(status=await status(request.session_id, proof))

    async def close(request: wire.CloseSessionRequest, proof: Proof) -> wire.CloseSessionResponse:
        *_, entry = await backend.change(proof, lambda ctx: sessions.close_own(ctx, request.session_id))
        return wire.CloseSessionResponse(
            status=await status(request.session_id, proof), entry=replies.reference(entry)
        )

    rpcs = {
        "EndorseOutcome": Rpc(endorse, urgent=False, console=False),
        "GetSession": Rpc(get, urgent=False, console=False),
        "CloseSession": Rpc(close, urgent=False, console=False),
    }
    return Service(wire.DESCRIPTOR.services_by_name["SessionService"], rpcs)
