"""The gRPC server of an image that waits for its operator."""

import asyncio
import os
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from datetime import UTC, datetime

from appliance.api.attestation import with_activation
from appliance.api.calls import Service
from appliance.api.challenges import TpmQueue
from appliance.api.grpc_server import GrpcServer
from appliance.custody.machine import Machine
from appliance.custody.sealed_pin import SEALED
from appliance.guest.site import Site
from appliance.host import http
from appliance.identity.enrolment import Application
from appliance.identity.tls import TlsIdentity
from appliance.runtime.config import Config
from appliance.runtime.custody import open_machine, seal_pin
from appliance.runtime.provisioning import Candidacy, initialize, next_key, present_key
from appliance.transparency.service import PUBLIC_KEY
from appliance.wire import attestation_pb2, enrolment_pb2
from appliance.wire.address import Address
from attestation.appraisal.tpm import tpm_id
from attestation.encoding import canonical, files, keys
from attestation.errors import FailedPrecondition, Forbidden, Malformed, Unavailable, checking
from attestation.records.certificate import verify_certificate
from attestation.records.evidence import channel_binding, check_nonce
from attestation.records.proof import Proof


class Desk:
    """The operator's two steps. A call that was given up may still be running, so they take turns."""

    def __init__(self, site: Site, config: Config) -> None:
        self._site, self._config = site, config
        self._lock = threading.Lock()
        self._held = ExitStack()
        self._pending: Candidacy | None = None
        self.enrolled = False

    def apply(self, request: enrolment_pb2.ApplyRequest) -> Application:
        config = self._config
        check_nonce(request.nonce)
        with self._lock:
            if self.enrolled:
                raise FailedPrecondition("the kernel has just been enrolled")
            self._withdraw()
            if request.pin:
                seal_pin(config, request.pin, self._site.approval_key)
            if not config.state.database.exists():
                initialize(config.state, config.hsm, config.tpm)
            offer = next_key(config, datetime.now(UTC)) if request.rotate else present_key(config)
            self._pending = self._held.enter_context(offer)
            return self._pending.apply(request.nonce)

    def install(self, token: str) -> None:
        with self._lock:
            if (pending := self._pending) is None:
                raise FailedPrecondition("no key has been applied for")
            with checking("the certificate is not installed", Malformed):
                certificate = verify_certificate(token, [self._site.operator_key])
                certificate.check_valid(datetime.now(UTC))
                offered = pending.key.public_key(), pending.succession, pending.describe().attestation_key
                if (
                    certificate.kernel_key.key,
                    certificate.succession,
                    certificate.platform.attestation_key,
                ) != offered:
                    raise Malformed("it is not for the key and the TPM of the last application")
            # SoftHSM does not flush the files of its keys.
            os.sync()
            pending.accept(token)
            self.enrolled = True
            self._withdraw()

    def close(self) -> None:
        with self._lock:
            self._withdraw()

    def _withdraw(self) -> None:
        self._pending = None
        self._held.close()


def wait(site: Site, config: Config, on_ready: Callable[[str], None]) -> bool:
    """Returns whether the kernel was enrolled, and not stopped first. `on_ready` gets the TPM's id."""
    machine = open_machine(config)

    async def run(desk: Desk) -> None:
        stop, tls = http.stop_on_signals(), TlsIdentity.generate(config.listen.host, datetime.now(UTC))
        services = [_introduction(site, machine, tls), _enrolment(site, config, desk, stop)]
        async with GrpcServer(Address.parse(config.listen.grpc), tls).serving(
            services, [tls.key_hash], healthy=False
        ):
            on_ready(tpm_id(machine.describe()))
            await stop.wait()

    with closing(Desk(site, config)) as desk:
        asyncio.run(run(desk))
    return desk.enrolled


def _introduction(site: Site, machine: Machine, tls: TlsIdentity) -> Service:
    platform, queue = canonical.encode(machine.describe()).decode(), TpmQueue(machine.tpm.activate_credential)

    async def introduce(request: attestation_pb2.IntroduceRequest) -> attestation_pb2.IntroduceResponse:
        bound = channel_binding(request.nonce, tls.key_hash)
        async with queue.in_turn():
            evidence = await asyncio.to_thread(machine.evidence, bound)
        return attestation_pb2.IntroduceResponse(
            platform_json=platform,
            evidence_json=canonical.encode(evidence.to_cmw()).decode(),
            needs_pin=not (site.pin / SEALED).exists(),
        )

    async def not_yet(_: object) -> attestation_pb2.ChallengeResponse:
        raise Unavailable("the appliance is waiting for `gec enroll`")

    return with_activation(queue, Introduce=introduce, GetManifest=not_yet, Challenge=not_yet)


def _enrolment(site: Site, config: Config, desk: Desk, stop: asyncio.Event) -> Service:
    def admit(proof: Proof) -> None:
        if proof.caller != keys.fingerprint(site.operator_key):
            raise Forbidden("only the operator key on the configuration disk may enrol this appliance")
        proof.check_fresh(datetime.now(UTC))

    async def apply(request: enrolment_pb2.ApplyRequest, proof: Proof) -> enrolment_pb2.ApplyResponse:
        admit(proof)
        application = await asyncio.to_thread(desk.apply, request)
        return enrolment_pb2.ApplyResponse(
            application_json=canonical.encode(application).decode(),
            transparency_key=""
            if site.config.transparency
            else files.read_text(site.transparency / PUBLIC_KEY),
        )

    async def install(request: enrolment_pb2.InstallRequest, proof: Proof) -> enrolment_pb2.InstallResponse:
        admit(proof)
        try:
            await asyncio.to_thread(desk.install, request.certificate)
        finally:
            if desk.enrolled:
                stop.set()
        return enrolment_pb2.InstallResponse()

    descriptor = enrolment_pb2.DESCRIPTOR.services_by_name["EnrolmentService"]
    return Service(descriptor, {"Apply": apply, "Install": install})
