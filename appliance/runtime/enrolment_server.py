"""The gRPC server that a machine runs while it waits for a certificate or collateral from its operator."""

import asyncio
import threading
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import (
    AbstractAsyncContextManager,
    AbstractContextManager,
    ExitStack,
    asynccontextmanager,
    closing,
)
from datetime import UTC, datetime
from functools import partial
from typing import Protocol

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from appliance.api.admission import AdmissionControl
from appliance.api.dispatch import Rpc, Service
from appliance.api.grpc.attestation import collateral_service, with_activation
from appliance.api.grpc.server import GrpcServer
from appliance.custody.export.move_approval import Destination
from appliance.custody.machine import Machine
from appliance.identity.enrolment import Application
from appliance.identity.tls import TlsIdentity
from appliance.runtime.config import Config
from appliance.runtime.provisioning import PendingEnrolment
from appliance.service.challenges import TpmQueue
from appliance.telemetry.running import observing_wait
from appliance.wire import attestation_pb2, enrolment_pb2
from appliance.wire.address import Address
from attestation.encoding import canonical, keys
from attestation.errors import FailedPrecondition, Forbidden, Malformed, Unavailable, checking
from attestation.records.governance.proof import Proof
from attestation.records.identity.certificate import verify_certificate
from attestation.records.identity.evidence import channel_binding, check_nonce
from attestation.records.identity.recovery import RecoveryRequest

CHUNK_SECONDS = 120


class EnrolmentTarget(Protocol):
    operator_key: Ed25519PublicKey

    def offer(self, request: enrolment_pb2.ApplyRequest) -> AbstractContextManager[PendingEnrolment]: ...

    def refusal(self) -> str:
        """Returns the message for clients that call before the kernel is serving."""

    def needs_pin(self) -> bool: ...

    def needs_secrets(self) -> list[str]: ...

    def transparency_key(self) -> str: ...


class Successor(Protocol):
    """A machine that can take over another machine's state, and then offer its key for enrolment."""

    def prepare(self, request: enrolment_pb2.PrepareSuccessorRequest) -> tuple[Destination, str]: ...

    def deliver(self, content_key: bytes, chunks: Iterable[bytes]) -> RecoveryRequest: ...


class EnrolmentServer:
    """The steps of enrolment. A lock serialises them, because a cancelled call may still be running."""

    def __init__(self, applicant: EnrolmentTarget, successor: Successor | None = None) -> None:
        self.applicant, self._successor = applicant, successor
        self._lock = threading.Lock()
        self._resources = ExitStack()
        self._pending: PendingEnrolment | None = None
        self.enrolled = False

    def apply(self, request: enrolment_pb2.ApplyRequest) -> Application:
        check_nonce(request.nonce)
        with self._lock:
            if self.enrolled:
                raise FailedPrecondition("the kernel has just been enrolled")
            self._withdraw()
            self._pending = self._resources.enter_context(self.applicant.offer(request))
            return self._pending.apply(request.nonce)

    def prepare(self, request: enrolment_pb2.PrepareSuccessorRequest) -> tuple[Destination, str]:
        with self._lock:
            return self._begin_arrival().prepare(request)

    def deliver(self, content_key: bytes, chunks: Iterable[bytes]) -> RecoveryRequest:
        with self._lock:
            return self._begin_arrival().deliver(content_key, chunks)

    def install(self, token: str, shadow_approval: str = "") -> None:
        with self._lock:
            if (pending := self._pending) is None:
                raise FailedPrecondition("there is no pending enrolment; call Apply before Install")
            with checking("the certificate was not installed", Malformed):
                certificate = verify_certificate(token, [self.applicant.operator_key])
                certificate.check_valid(datetime.now(UTC))
                offered = pending.key.public_key(), pending.succession, pending.describe().attestation_key
                if (
                    certificate.kernel_key.key,
                    certificate.succession,
                    certificate.platform.attestation_key,
                ) != offered:
                    raise Malformed("it is not for the key and the TPM of the last application")
                if certificate.custody != pending.key.custody:
                    raise Malformed(f"it is not for {pending.key.custody} custody; use this release's `gec`")
            pending.check_role(certificate, shadow_approval)
            pending.accept(token)
            self.enrolled = True
            self._withdraw()

    def close(self) -> None:
        with self._lock:
            self._withdraw()

    def _begin_arrival(self) -> Successor:
        if self._successor is None:
            raise FailedPrecondition("this machine is a shadow, so it cannot take over a kernel's state")
        self._withdraw()
        return self._successor

    def _withdraw(self) -> None:
        self._pending = None
        self._resources.close()


@asynccontextmanager
async def receiving(
    enrolment_server: EnrolmentServer,
    machine: Machine,
    config: Config,
    done: asyncio.Event,
    *,
    is_shadow: bool = False,
) -> AsyncIterator[Address]:
    """Serves enrolment calls, and sets `done` once a certificate is installed."""

    def services(tls: TlsIdentity) -> list[Service]:
        return [_introduction(enrolment_server.applicant, machine, tls), _enrolment(enrolment_server, done)]

    with closing(enrolment_server):
        operator_key = enrolment_server.applicant.operator_key
        async with waiting(services, machine, operator_key, config, is_shadow=is_shadow) as address:
            yield address


def receiving_collateral(
    machine: Machine, operator_key: Ed25519PublicKey, config: Config, reason: Callable[[], str]
) -> AbstractAsyncContextManager[Address]:
    """Serves an enrolled machine that cannot attest yet. `reason` returns the error message for clients."""
    service = refusing(machine, reason)
    return waiting(lambda _: [service], machine, operator_key, config)


def refusing(machine: Machine, reason: Callable[[], str]) -> Service:
    """Returns an attestation service that only tells clients why the kernel is not serving."""

    async def refuse(_: object) -> attestation_pb2.ChallengeResponse:
        raise Unavailable(reason())

    queue = TpmQueue(machine.tpm.activate_credential)
    return with_activation(queue, Introduce=refuse, GetManifest=refuse, Challenge=refuse)


@asynccontextmanager
async def waiting(
    services: Callable[[TlsIdentity], list[Service]],
    machine: Machine,
    operator_key: Ed25519PublicKey,
    config: Config,
    *,
    is_shadow: bool = False,
) -> AsyncIterator[Address]:
    listen = config.listen
    tls = TlsIdentity.generate(listen.host)
    served = [*services(tls), collateral_service(machine, tls.key_hash, partial(admit_root, operator_key))]
    server = GrpcServer(Address.parse(listen.grpc), tls)
    async with (
        server.serving(served, AdmissionControl([tls.key_hash]), healthy=False),
        observing_wait(config.telemetry, is_shadow=is_shadow),
    ):
        yield Address(listen.host, server.port)


def admit_root(operator_key: Ed25519PublicKey, proof: Proof) -> None:
    if proof.caller != keys.fingerprint(operator_key):
        raise Forbidden(
            "only the operator key that this appliance was set up with may call it before it is serving"
        )
    proof.check_fresh(datetime.now(UTC))


def _introduction(applicant: EnrolmentTarget, machine: Machine, tls: TlsIdentity) -> Service:
    queue = TpmQueue(machine.tpm.activate_credential)

    async def introduce(request: attestation_pb2.IntroduceRequest) -> attestation_pb2.IntroduceResponse:
        bound = channel_binding(request.nonce, tls.key_hash)
        async with queue.queued():
            # The description changes when the TPM's issuers are delivered.
            evidence, platform = await queue.run(lambda: (machine.evidence(bound), machine.describe()))
        return attestation_pb2.IntroduceResponse(
            platform_json=canonical.encode(platform).decode(),
            evidence_json=canonical.encode(evidence.to_cmw()).decode(),
            needs_pin=applicant.needs_pin(),
            needs_secrets=applicant.needs_secrets(),
        )

    async def not_yet(_: object) -> attestation_pb2.ChallengeResponse:
        raise Unavailable(applicant.refusal())

    return with_activation(queue, Introduce=introduce, GetManifest=not_yet, Challenge=not_yet)


def _enrolment(enrolment_server: EnrolmentServer, done: asyncio.Event) -> Service:
    admit = partial(admit_root, enrolment_server.applicant.operator_key)

    async def apply(request: enrolment_pb2.ApplyRequest, proof: Proof) -> enrolment_pb2.ApplyResponse:
        admit(proof)
        application = await asyncio.to_thread(enrolment_server.apply, request)
        return enrolment_pb2.ApplyResponse(
            application_json=canonical.encode(application).decode(),
            transparency_key=enrolment_server.applicant.transparency_key(),
        )

    async def install(request: enrolment_pb2.InstallRequest, proof: Proof) -> enrolment_pb2.InstallResponse:
        admit(proof)
        try:
            await asyncio.to_thread(enrolment_server.install, request.certificate, request.shadow_approval)
        finally:
            if enrolment_server.enrolled:
                done.set()
        return enrolment_pb2.InstallResponse()

    async def prepare(
        request: enrolment_pb2.PrepareSuccessorRequest, proof: Proof
    ) -> enrolment_pb2.PrepareSuccessorResponse:
        admit(proof)
        destination, label = await asyncio.to_thread(enrolment_server.prepare, request)
        return enrolment_pb2.PrepareSuccessorResponse(
            destination_json=canonical.encode(destination).decode(), old_key_label=label
        )

    async def deliver(
        request: enrolment_pb2.DeliverStateRequest,
        proof: Proof,
        rest: AsyncIterator[enrolment_pb2.DeliverStateRequest],
    ) -> enrolment_pb2.DeliverStateResponse:
        admit(proof)
        chunks = _for_a_thread(rest, asyncio.get_running_loop())
        found = await asyncio.to_thread(enrolment_server.deliver, request.content_key, chunks)
        return enrolment_pb2.DeliverStateResponse(recovery_request=str(found))

    descriptor = enrolment_pb2.DESCRIPTOR.services_by_name["EnrolmentService"]
    return Service(
        descriptor,
        {
            "Apply": Rpc(apply, urgent=False, console=False),
            "Install": Rpc(install, urgent=False, console=False),
            "PrepareSuccessor": Rpc(prepare, urgent=False, console=False),
            "DeliverState": Rpc(deliver, urgent=False, console=False),
        },
    )


def _for_a_thread(
    messages: AsyncIterator[enrolment_pb2.DeliverStateRequest], loop: asyncio.AbstractEventLoop
) -> Iterator[bytes]:
    async def receive() -> enrolment_pb2.DeliverStateRequest | None:
        return await anext(messages, None)

    try:
        while (
            message := asyncio.run_coroutine_threadsafe(receive(), loop).result(CHUNK_SECONDS)
        ) is not None:
            yield message.chunk
    except (TimeoutError, CancelledError) as error:
        raise Unavailable("the state has stopped arriving") from error
