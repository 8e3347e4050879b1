"""Runs the enrolment server while the image waits for its operator."""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from datetime import UTC, datetime

from appliance.custody.export.move_approval import Destination
from appliance.custody.machine import Machine
from appliance.custody.sealed_pin import SEALED
from appliance.guest.database import prepare_for_enrolment
from appliance.guest.secret_files import SecretFiles
from appliance.guest.site import Site
from appliance.host import disk, http
from appliance.host.tasks import is_set_within
from appliance.runtime.config import Config
from appliance.runtime.custody import seal_pin
from appliance.runtime.enrolment_server import EnrolmentServer, receiving
from appliance.runtime.provisioning import PendingEnrolment, next_key, present_key
from appliance.runtime.succession.arrival import StateReceiver
from appliance.transparency.service import PUBLIC_KEY
from appliance.wire.enrolment_pb2 import ApplyRequest, PrepareSuccessorRequest
from attestation.appraisal.tpm import tpm_id
from attestation.encoding import files
from attestation.errors import FailedPrecondition
from attestation.records.identity.recovery import RecoveryRequest

POLL_SECONDS = 1


class _Image:
    def __init__(self, site: Site, config: Config, machine: Machine, secrets: SecretFiles) -> None:
        self._site, self._config, self._secrets = site, config, secrets
        self.operator_key = site.operator_key
        self._receiver = StateReceiver(config, machine, self.operator_key)

    def prepare(self, request: PrepareSuccessorRequest) -> tuple[Destination, str]:
        self._receiver.check_no_kernel()
        # An HSM or a database may need the secret files now. Otherwise they can come with the state.
        with (
            self._secrets.provisionally(dict(request.secrets)) if self._needs_secrets_first else nullcontext()
        ):
            if request.pin:
                seal_pin(self._config, request.pin, self._site.approval_key)
            return self._receiver.prepare(request.certificate)

    @property
    def _needs_secrets_first(self) -> bool:
        return self._config.hsm is not None or self._config.database is not None

    def deliver(self, content_key: bytes, chunks: Iterable[bytes]) -> RecoveryRequest:
        request = self._receiver.deliver(content_key, chunks)
        self._secrets.start()
        return request

    @contextmanager
    def offer(self, request: ApplyRequest) -> Iterator[PendingEnrolment]:
        if request.promote:
            raise FailedPrecondition("this appliance is not a shadow, so it cannot be promoted")
        with ExitStack() as stack:
            with self._secrets.provisionally(dict(request.secrets)):
                pending = stack.enter_context(self._open_key(request))
            yield pending

    def _open_key(self, request: ApplyRequest) -> AbstractContextManager[PendingEnrolment]:
        config = self._config
        if self._receiver.is_delivered:
            return self._receiver.offer(request.recovery)
        if request.pin:
            seal_pin(config, request.pin, self._site.approval_key)
        prepare_for_enrolment(config, shadow=request.shadow)
        return next_key(config, datetime.now(UTC)) if request.rotate else present_key(config)

    def refusal(self) -> str:
        return "the appliance is waiting for `gec enroll`"

    def needs_pin(self) -> bool:
        return self._config.hsm is not None and not (self._site.pin / SEALED).exists()

    def needs_secrets(self) -> list[str]:
        return self._secrets.missing()

    def transparency_key(self) -> str:
        site = self._site
        return "" if site.config.transparency else files.read_text(site.transparency / PUBLIC_KEY)


def wait(
    site: Site,
    config: Config,
    machine: Machine,
    secrets: SecretFiles,
    on_ready: Callable[[str], None],
    is_needed: Callable[[], bool],
) -> bool:
    """
    Waits for enrolment. Returns True if the kernel can serve, and False if it was stopped first.

    `on_ready` is called with the TPM's id once the server is listening. `is_needed` is asked each
    second, because a certificate that appears to have expired is valid again when the clock is corrected.
    """
    enrolment_server = EnrolmentServer(image := _Image(site, config, machine, secrets), image)
    stop, done = asyncio.Event(), asyncio.Event()

    def on_signal() -> None:
        # `done` is also set by the enrolment, so it cannot record a signal that arrives just after that.
        stop.set()
        done.set()

    async def run() -> bool:
        for number in http.stop_signals():
            asyncio.get_running_loop().add_signal_handler(number, on_signal)
        async with receiving(enrolment_server, machine, config, done):
            on_ready(tpm_id(machine.describe()))
            while not done.is_set():
                await is_set_within(done, POLL_SECONDS)
                if not (done.is_set() or is_needed()):
                    return True
        return enrolment_server.enrolled

    if ready := asyncio.run(run()):
        disk.write_file(site.last_renewal, site.renewal or "")
    return ready and not stop.is_set()
