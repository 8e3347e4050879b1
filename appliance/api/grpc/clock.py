"""The handler of ClockService, through which an operator confirms the system clock."""

from appliance.api.dispatch import Rpc, Service
from appliance.service.backend import Backend
from appliance.service.clock import confirm_clock
from appliance.wire import clock_pb2 as wire
from attestation.errors import Malformed
from attestation.records.events import ClockConfirmed
from attestation.records.governance.proof import Proof

MAX_REASON = 1000


def clock_service(backend: Backend, tls_key_hash: str) -> Service:
    async def confirm(request: wire.ConfirmClockRequest, proof: Proof) -> wire.ConfirmClockResponse:
        if not 0 < len(request.reason) <= MAX_REASON:
            raise Malformed(f"the reason must have 1 to {MAX_REASON} characters")
        entry = await confirm_clock(backend, proof, request.reason)
        event = entry.event_as(ClockConfirmed)
        return wire.ConfirmClockResponse(
            log_index=entry.header.log_index, kernel_time=event.kernel_time, system_time=event.system_time
        )

    return Service(
        wire.DESCRIPTOR.services_by_name["ClockService"],
        {"ConfirmClock": Rpc(confirm, urgent=True, console=False)},
        audience=(tls_key_hash,),
    )
