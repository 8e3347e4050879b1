"""Lets a machine without a kernel wait, outside the image, for another machine's state."""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from appliance.custody.export.move_approval import Destination
from appliance.custody.machine import Machine
from appliance.host import disk
from appliance.runtime.config import Config
from appliance.runtime.custody import open_machine
from appliance.runtime.enrolment_server import EnrolmentServer, receiving
from appliance.runtime.provisioning import PendingEnrolment
from appliance.runtime.succession.arrival import StateReceiver
from appliance.wire.address import Address
from appliance.wire.enrolment_pb2 import ApplyRequest, PrepareSuccessorRequest
from attestation.appraisal.tpm import tpm_id
from attestation.errors import FailedPrecondition
from attestation.records.identity.recovery import RecoveryRequest


class _WaitingMachine:
    def __init__(self, config: Config, machine: Machine, operator_key: Ed25519PublicKey) -> None:
        self.operator_key, self._receiver = operator_key, StateReceiver(config, machine, operator_key)
        self._receiver.check_no_kernel()

    def prepare(self, request: PrepareSuccessorRequest) -> tuple[Destination, str]:
        if request.pin or request.secrets:
            raise FailedPrecondition("outside the image, the PIN and the secrets come from the configuration")
        return self._receiver.prepare(request.certificate)

    def deliver(self, content_key: bytes, chunks: Iterable[bytes]) -> RecoveryRequest:
        return self._receiver.deliver(content_key, chunks)

    def offer(self, request: ApplyRequest) -> AbstractContextManager[PendingEnrolment]:
        return self._receiver.offer(request.recovery)

    def refusal(self) -> str:
        return "the machine is waiting for `gec recover` or `gec move`"

    def needs_pin(self) -> bool:
        return False

    def needs_secrets(self) -> list[str]:
        return []

    def transparency_key(self) -> str:
        return ""


async def wait_for_state(
    config: Config,
    operator_key: Ed25519PublicKey,
    stop: asyncio.Event,
    on_ready: Callable[[Address, str], None],
) -> Address | None:
    """Returns the address served once the machine is certified, or None if it was stopped before that."""
    disk.make_folder(config.state_dir)
    machine, done = open_machine(config), asyncio.Event()
    server = EnrolmentServer(target := _WaitingMachine(config, machine, operator_key), target)
    async with receiving(server, machine, config, done) as address:
        on_ready(address, f"run `gec recover` or `gec move`; its TPM is {tpm_id(machine.describe())}")
        waits = [asyncio.create_task(each.wait()) for each in (stop, done)]
        for each in (await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED))[1]:
            each.cancel()
    return None if stop.is_set() else address
