"""The handler of StatusService, which reports the kernel's health to an operator."""

from dataclasses import asdict

from appliance.api.dispatch import Rpc, Service
from appliance.service.backend import Backend
from appliance.service.checklist import findings
from appliance.service.health import Health, is_serving
from appliance.wire import status_pb2 as wire
from attestation.records.governance.proof import Proof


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
        )

    return Service(
        wire.DESCRIPTOR.services_by_name["StatusService"],
        {"GetStatus": Rpc(report, urgent=True, console=True)},
    )
