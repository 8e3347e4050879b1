"""The old machine's side: backups while it serves, and its state for a new machine once it has stopped."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing, closing
from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from appliance.api.dispatch import Rpc, Service
from appliance.custody.approvals import parse_approval_key
from appliance.custody.export import recovery_key
from appliance.custody.export.move_approval import WHAT, Destination, MoveApproval
from appliance.custody.export.stored_secrets import exportable_names
from appliance.custody.keys import KernelKey
from appliance.custody.tokens.hsm import HsmKey
from appliance.custody.tokens.object_keys import ObjectKeys
from appliance.host import disk
from appliance.ledger.writer import Ledger
from appliance.runtime.config import Config
from appliance.runtime.continuity import HandedOver
from appliance.runtime.custody import open_certified_key, open_key_store, open_machine
from appliance.runtime.enrolment_server import admit_root, refusing, waiting
from appliance.runtime.succession import packing
from appliance.service.succession.backups import Backups, Packing, SuccessionParts, in_thread
from appliance.wire import departure_pb2 as wire
from appliance.wire.address import Address
from attestation.encoding import canonical, files
from attestation.encoding.keys import Jwk
from attestation.errors import FailedPrecondition, Forbidden, Malformed, checking
from attestation.records.governance.proof import Proof
from attestation.records.identity.certificate import verify_certificate

logger = logging.getLogger(__name__)


def open_parts(config: Config, key: KernelKey, ledger: Ledger) -> SuccessionParts:
    packing.clear_scratch(config.state_dir)
    backups = None
    if settings := config.backup:
        recipient = recovery_key.read_public(settings.recovery_key)
        store = open_key_store(config.custody) if config.key_store else None

        def pack() -> Packing:
            packing.check_room(config)
            return packing.pack(config, key, store, recipient, ledger.clock.now(), ledger.log.head)

        backups = Backups(pack, config.state.last_backup, timedelta(seconds=settings.max_age_seconds))
        ledger.observers.append(backups.observe)

    def check_before_handover(approval: MoveApproval) -> Destination:
        destination = check_move(config, key, approval)
        # After the handover, a kernel that cannot send its state would not serve either.
        packing.check_room(config)
        return destination

    return SuccessionParts(backups, check_before_handover)


def token_serial(key: KernelKey) -> str | None:
    return key.use(lambda session: bytes(session.token.serial).hex()) if isinstance(key, HsmKey) else None


def check_move(config: Config, key: KernelKey, approval: MoveApproval) -> Destination:
    """Checks that the move is approved, and that the new machine will have every Zone B key."""
    destination = approval.destination
    if destination.predecessor != Jwk.of(key.public_key()):
        raise FailedPrecondition(
            "the move is for another kernel key; put its certificate in the --out folder"
        )
    if store := config.key_store:
        approval.verify(parse_approval_key(files.read_key_text(store.approval_key), "the approval key"))
    if (
        isinstance(key, HsmKey)
        and destination.token != token_serial(key)
        and (not config.custody.seals_zone_b or ObjectKeys(key).owners())
    ):
        raise FailedPrecondition(
            "Zone B keys cannot leave the token, so the new machine must use the same one"
        )
    _ = destination.recipient
    return destination


async def serve_departure(
    config: Config, handed: HandedOver, stop: asyncio.Event, on_ready: Callable[[Address, str], None]
) -> None:
    """Provides DepartureService until the kernel is decommissioned or `stop` is set."""
    certificate = config.state.kernel_certificate()
    with disk.exclusive(config.state_dir), closing(open_certified_key(config.custody, certificate)) as key:
        packing.clear_scratch(config.state_dir)
        machine, sender = open_machine(config), _StateSender(config, key, handed, stop)
        services = [refusing(machine, lambda: str(handed)), sender.describe()]
        async with waiting(lambda _: services, machine, sender.operator_key, config) as address:
            on_ready(address, str(handed))
            await stop.wait()


class _StateSender:
    def __init__(self, config: Config, key: KernelKey, handed: HandedOver, done: asyncio.Event) -> None:
        self._config, self._key, self._done = config, key, done
        self._handover, self._tpm_id = handed.handover.signed(key, None), handed.tpm_id
        self._store = open_key_store(config.custody) if config.key_store else None
        self.operator_key = config.state.own_certificate().operator_key.key

    def describe(self) -> Service:
        return Service(
            wire.DESCRIPTOR.services_by_name["DepartureService"],
            {
                "SendState": Rpc(self._send, urgent=False, console=False),
                "Decommission": Rpc(self._decommission, urgent=False, console=False),
            },
        )

    async def _send(
        self, request: wire.SendStateRequest, proof: Proof
    ) -> AsyncIterator[wire.SendStateResponse]:
        admit_root(self.operator_key, proof)
        approval = canonical.decode(request.approval_json, MoveApproval, WHAT)
        to = await asyncio.to_thread(check_move, self._config, self._key, approval)
        # Otherwise two machines could each continue the log.
        if (to.successor, to.tpm_id) != (self._handover.successor, self._tpm_id):
            raise Forbidden(
                f"the log is handed over to the machine with the TPM {self._tpm_id}, and no other"
            )
        now = datetime.now(UTC)
        archive = packing.pack(self._config, self._key, self._store, to.recipient, now, self._handover)
        async with aclosing(in_thread(archive)) as items:
            async for item in items:
                if isinstance(item, bytes):
                    yield wire.SendStateResponse(chunk=item)

    async def _decommission(
        self, request: wire.DecommissionRequest, proof: Proof
    ) -> wire.DecommissionResponse:
        admit_root(self.operator_key, proof)
        with checking("the new machine's certificate", Malformed):
            succession = verify_certificate(request.certificate, [self.operator_key]).succession
            if self._handover not in [replace(each, successor_signature="") for each in succession]:
                raise Malformed("it does not contain this kernel's handover")
        await asyncio.to_thread(self._destroy)
        logger.info("the move is finished: this machine has destroyed its keys, and is stopping")
        self._done.set()
        return wire.DecommissionResponse()

    def _destroy(self) -> None:
        """Destroys the Zone B keys too, because a later erasure on the new machine cannot reach them."""
        disk.write_file(self._config.state.leaving_marker, "")
        if store := self._store:
            for name in exportable_names(store):
                store.destroy(name)
        self._key.destroy()
        disk.write_file(self._config.state.moved_marker, "")
