"""Sets up and runs the replication of sealed Zone B keys, on a primary and on a shadow."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing
from dataclasses import replace

from appliance.cluster.key_messages import Authorities, KeyRequest, Terms
from appliance.cluster.key_receiver import KeyReceiver
from appliance.cluster.key_sender import KeySender
from appliance.cluster.key_tables import KeyTables
from appliance.custody import key_store
from appliance.custody.export.shadow_approval import ShadowApproval
from appliance.custody.machine import Machine
from appliance.custody.nv import GENERATION
from appliance.custody.tpm import Tpm
from appliance.host import disk
from appliance.host.database import Server
from appliance.host.tasks import is_set_within
from appliance.ledger.log import Log
from appliance.runtime.config import Config
from appliance.runtime.custody import open_key_store
from appliance.runtime.storage import server_of
from appliance.service.backend import Backend
from attestation.encoding import files
from attestation.errors import FailedPrecondition, GecError, checking
from attestation.records.identity.certificate import Certificate

POLL_SECONDS = 0.5
NEEDS_APPROVAL = "a shadow gets the sealed Zone B keys only with `gec enroll --approval-key PEM`"

logger = logging.getLogger(__name__)


def save_shadow_approval(config: Config, certificate: Certificate, given: str) -> None:
    """Stores a shadow's approval. Raises `FailedPrecondition` if it is invalid, or needed and missing."""
    path = config.state.shadow_approval
    if not certificate.shadow_of:
        return
    if config.key_store is None:
        if given:
            raise FailedPrecondition("this shadow has no [key_store], so leave out --approval-key")
        return
    if given:
        with checking("--approval-key", FailedPrecondition):
            ShadowApproval.read(given).verify(certificate, key_store.approval_key(config.key_store))
        disk.write_file(path, given)
    if config.custody.seals_zone_b and not path.exists():
        raise FailedPrecondition(NEEDS_APPROVAL)


def open_receiver(
    parts: ExitStack, config: Config, server: Server, log: Log, machine: Machine
) -> KeyReceiver | None:
    """Returns the shadow's receiver, or None if all of its Zone B keys are in the shared token."""
    settings, state = config.key_store, config.state
    if settings is None or not state.shadow_approval.exists():
        if config.custody.seals_zone_b:
            raise FailedPrecondition(NEEDS_APPROVAL)
        return None
    store, approval = (
        open_key_store(config.custody),
        ShadowApproval.read(files.read_text(state.shadow_approval)),
    )
    policy = key_store.approved_policy(settings, machine.tpm)
    boot = policy.find_approval(_generation(machine.tpm), key_store.WHAT)

    def attest(terms: Terms) -> KeyRequest:
        evidence = replace(machine.measurements.evidence(terms.binding), runtime_log=())
        return KeyRequest(1, terms, state.read_certificate(), approval, boot, evidence.to_cmw())

    return KeyReceiver(server.writer, log, store, parts.enter_context(closing(KeyTables(server))), attest)


def open_sender(parts: ExitStack, config: Config, log: Log) -> KeySender | None:
    """Returns the primary's sender, or None if it has no shadows or no key store."""
    certificate = config.state.own_certificate()
    if not (config.cluster and config.key_store and (server := server_of(config, certificate))):
        return None
    store, key = open_key_store(config.custody), key_store.approval_key(config.key_store)
    authorities = Authorities(certificate, key, _generation(Tpm(config.tpm)), config.retired_shadows)
    return KeySender(log, store, parts.enter_context(closing(KeyTables(server))), authorities)


@asynccontextmanager
async def sending(sender: KeySender | None, backend: Backend) -> AsyncIterator[None]:
    """
    Answers the shadows' requests in the background. The run's first manifest must be in the log.

    The stored requests are admitted before the block starts, so a shadow that is down misses no new key.
    """
    if sender is None:
        yield
        return
    await asyncio.to_thread(sender.start)
    await _admit(sender, backend)
    task = asyncio.create_task(_keep_sending(sender, backend, stop := asyncio.Event()))
    try:
        yield
    finally:
        stop.set()
        task.cancel()


async def _keep_sending(sender: KeySender, backend: Backend, stop: asyncio.Event) -> None:
    def has_lost_keys() -> bool:
        # A key may have been lost since the start, and then a shadow has its only copy.
        backend.vault.scan_owners()
        return bool(backend.vault.keyless())

    def copy() -> None:
        for _ in sender.copies(has_lost_keys):
            if stop.is_set():
                return

    reported = None
    while not stop.is_set():
        try:
            await _admit(sender, backend)
            await asyncio.to_thread(copy)
            reported = None
        except GecError as error:
            if str(error) != reported:
                logger.warning("the shadows' requests for keys are not answered: %s", error)
            reported = str(error)
        await is_set_within(stop, POLL_SECONDS)


async def _admit(sender: KeySender, backend: Backend) -> None:
    await asyncio.to_thread(sender.admit, backend.ledger.clock.now())


def _generation(tpm: Tpm) -> int:
    with tpm.connected() as use:
        return GENERATION.start(use)
