"""The handlers for an operator's calls about the kernel's health, its clock and its notifications."""

from dataclasses import asdict

from appliance.api.dispatch import Rpc, Service
from appliance.service.backend import Backend
from appliance.service.checklist import findings
from appliance.service.clock import confirm_clock
from appliance.service.health import Health, is_serving
from appliance.service.notifications.running import send_test
from appliance.wire import clock_pb2, notification_pb2
from appliance.wire import status_pb2 as wire
from attestation.errors import Malformed
from attestation.records.events import ClockConfirmed
from attestation.records.governance.proof import Proof

MAX_REASON = 1000


def status_service(backend: Backend, health: Health) -> Service:
    async def report(_: wire.GetStatusRequest, proof: Proof) -> wire.GetStatusResponse:
        backend.admit_operator(proof)
        log, now = backend.ledger.log, backend.ledger.clock.now()
        parts = await health.parts()
        issuer = next((each.issuer for each in backend.ledger.followers.registrars if each.issuer), None)
        return wire.GetStatusResponse(
            issuer=issuer.did if issuer else "",
            issuer_chain=b"".join(each.pem for each in issuer.chain).decode() if issuer else "",
            serving=is_serving(parts),
            parts=[wire.Part(**asdict(each)) for each in parts],
            checklist=[
                wire.Finding(link=a, status=b, detail=c) for a, b, c in findings(log.state, parts, now)
            ],
            entries=log.head.size,
            open_escalations=len(log.state.pending),
            certificate_not_after=log.state.require_identity().certificate.not_after,
            collateral_not_after=health.collateral_not_after,
            web_certificate_not_after=web.not_after if (web := backend.web_certificate.installed) else None,
        )

    return Service(
        wire.DESCRIPTOR.services_by_name["StatusService"],
        {"GetStatus": Rpc(report, urgent=True, console=True)},
    )


def notification_service(backend: Backend) -> Service:
    async def test(
        request: notification_pb2.SendTestNotificationRequest, proof: Proof
    ) -> notification_pb2.SendTestNotificationResponse:
        problems = await send_test(backend, proof, request.destination)
        return notification_pb2.SendTestNotificationResponse(
            deliveries=[
                notification_pb2.TestDelivery(destination=name, problem=problem)
                for name, problem in problems.items()
            ]
        )

    return Service(
        notification_pb2.DESCRIPTOR.services_by_name["NotificationService"],
        {"SendTestNotification": Rpc(test, urgent=False, console=False)},
    )


def clock_service(backend: Backend, tls_key_hash: str) -> Service:
    async def confirm(request: clock_pb2.ConfirmClockRequest, proof: Proof) -> clock_pb2.ConfirmClockResponse:
        if not 0 < len(request.reason) <= MAX_REASON:
            raise Malformed(f"the reason must have 1 to {MAX_REASON} characters")
        entry = await confirm_clock(backend, proof, request.reason)
        event = entry.event_as(ClockConfirmed)
        return clock_pb2.ConfirmClockResponse(
            log_index=entry.header.log_index, kernel_time=event.kernel_time, system_time=event.system_time
        )

    return Service(
        clock_pb2.DESCRIPTOR.services_by_name["ClockService"],
        {"ConfirmClock": Rpc(confirm, urgent=True, console=False)},
        audience=(tls_key_hash,),
    )
