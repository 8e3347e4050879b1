"""Assembly, startup and shutdown of a serving kernel."""

import asyncio
import gc
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, closing
from functools import partial

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from msgspec.structs import replace

from appliance.api.admission import AdmissionControl
from appliance.api.grpc.server import GrpcServer, kernel_services
from appliance.api.http import application
from appliance.api.http.console import console_routes
from appliance.cluster import restores
from appliance.cluster.key_sender import KeySender
from appliance.custody.keys import KernelKey
from appliance.custody.tpm import Tpm
from appliance.disclosure.acd import AcdIssuer
from appliance.disclosure.ptd import PtdIssuer
from appliance.disclosure.settings import Endpoints
from appliance.gateway.parts import GatewayParts
from appliance.gateway.programs import Launcher
from appliance.host import disk, http, memory
from appliance.identity.attester import Attester, Deployment
from appliance.identity.tls import TlsIdentity
from appliance.identity.web_key import WebCertificate
from appliance.ledger.archiving.tables import BaseTables
from appliance.ledger.clock import KernelClock, TimeSource, system_time
from appliance.ledger.damage import DamageNotes
from appliance.ledger.external.anchor import Anchoring
from appliance.ledger.external.followers import Followers
from appliance.ledger.external.registrar import open_registrar
from appliance.ledger.external.witnessing import Witnessing
from appliance.ledger.log import Log
from appliance.ledger.snapshots.scrub import Scrub
from appliance.ledger.snapshots.snapshot import with_snapshots
from appliance.ledger.store import Store
from appliance.ledger.vault import Vault
from appliance.ledger.writer import Ledger
from appliance.notifications.destination import Destination
from appliance.peer.nonces import NonceStore
from appliance.peer.offer import RgpIssuer
from appliance.peer.parts import PeerParts
from appliance.peer.settings import read_peers
from appliance.runtime import continuity, downtime, key_replication
from appliance.runtime.config import Config
from appliance.runtime.continuity import HandedOver
from appliance.runtime.custody import (
    check_custody,
    open_key,
    open_machine,
    open_zone_b_keys,
    settle_key_store,
)
from appliance.runtime.isolation import open_programs
from appliance.runtime.issuers import open_issuer
from appliance.runtime.shadow import Shadow
from appliance.runtime.shadow_monitoring import monitoring
from appliance.runtime.storage import Storage
from appliance.runtime.succession.departure import open_parts, serve_departure
from appliance.runtime.succession.vacancy import wait_for_state
from appliance.runtime.supervisor import MoveStarted, Supervisor
from appliance.runtime.witness_wait import Pause, once_witnessed, pausing
from appliance.service import erasure
from appliance.service.backend import Backend
from appliance.service.challenges import Challenges
from appliance.service.health import Health
from appliance.service.notifications.running import notifying
from appliance.service.sign_in.provider import ProviderClient, SignInParts
from appliance.service.web import certificate as web_certificate
from appliance.telemetry import logs
from appliance.telemetry.running import observing
from appliance.transparency.settings import listed
from appliance.wire.address import Address
from attestation.appraisal.trust import load_trust
from attestation.errors import FailedPrecondition, LogDamaged, Malformed, Unavailable, checking

# This exceeds the concurrency limits of all calls that wait for a peer, so they cannot use every thread.
THREADS = 64

logger = logging.getLogger(__name__)


def serve(
    config: Config,
    on_ready: Callable[[Endpoints], None],
    launcher: Launcher | None = None,
    on_shadowing: Callable[[Address], None] = lambda _: None,
    on_failed: Callable[[Endpoints, list[str]], None] | None = None,
    *,
    on_serving: Callable[[], None] = lambda: None,
    on_waiting: Callable[[Address, str], None] = lambda *_: None,
    successor_for: Ed25519PublicKey | None = None,
    on_witness_wait: Callable[[str], None] | None = None,
) -> None:
    """
    Runs the kernel until SIGINT or SIGTERM. `on_ready` runs on its own thread, so it may call the kernel.

    If a component has failed at the start, `on_failed` is called with the causes in place of `on_ready`, and
    `on_serving` once the kernel serves. With `successor_for`, an operator's key, a machine without a kernel
    first waits for another machine's state. `on_waiting` is given the reason for that wait, or for one after
    a handover.
    With `on_witness_wait`, the kernel waits for its cluster's witnesses at the start, and reports why.
    """

    async def run(config: Config, parts: ExitStack) -> None:
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(THREADS))
        stop, shadow = http.stop_on_signals(), None
        config.state.check_not_moved()
        if successor_for and not config.state.certificate.exists():
            if not (address := await wait_for_state(config, successor_for, stop, on_waiting)):
                return
            config = _on_port(config, address.port)
        config.require_initialized()
        if (certificate := config.state.own_certificate()).shadow_of:
            shadow = Shadow(config, certificate, parts)
            if not (address := await shadow.stand_by(stop, on_shadowing)):
                return
            config = _on_port(config, address.port)
        announce = partial(_announce, on_ready, on_failed, on_serving)
        pause = pausing(stop, on_witness_wait) if on_witness_wait else None
        await _run_until(stop, config, launcher, shadow, announce, on_waiting, pause)

    memory.release_large_blocks()
    if config.telemetry.log_format == "json":
        logs.use_json()
    with ExitStack() as parts:
        asyncio.run(run(config, parts))


async def _run_until(
    stop: asyncio.Event,
    config: Config,
    launcher: Launcher | None,
    promoted: Shadow | None,
    announce: Callable[[Supervisor], Awaitable[None]],
    on_waiting: Callable[[Address, str], None],
    pause: Pause | None,
) -> None:
    while True:
        try:
            async with running(config, launcher=launcher, promoted=promoted, pause=pause) as kernel:
                config = _on_port(config, Address.parse(kernel.backend.endpoints.grpc).port)
                # What start-up created stays in use, and each scan of it would stop every thread.
                gc.freeze()
                await announce(kernel)
                await kernel.watch(stop)
                logger.info("the kernel is stopping")
            return
        except MoveStarted:
            # The next start finds out from the TPM whether the handover is final.
            promoted = None
        except HandedOver as handed:
            await serve_departure(config, handed, stop, on_waiting)
            return
        except FailedPrecondition:
            # A key that a move has destroyed is not a lost one.
            config.state.check_not_leaving()
            raise


async def _announce(
    on_ready: Callable[[Endpoints], None],
    on_failed: Callable[[Endpoints, list[str]], None] | None,
    on_serving: Callable[[], None],
    kernel: Supervisor,
) -> None:
    causes = [each.detail for each in await kernel.health.parts() if each.condition == "failed"]
    if causes and on_failed:
        on_failed(kernel.backend.endpoints, causes)
        kernel.on_serving = on_serving
    else:
        await asyncio.to_thread(on_ready, kernel.backend.endpoints)
    logger.info("the kernel is running, but not serving" if causes else "the kernel is serving")


def _on_port(config: Config, port: int) -> Config:
    """Keeps the gRPC port that an earlier server of this process was given."""
    address = Address(Address.parse(config.listen.grpc).host, port)
    return replace(config, listen=replace(config.listen, grpc=str(address)))


@asynccontextmanager
async def running(
    config: Config,
    time_source: TimeSource = system_time,
    launcher: Launcher | None = None,
    promoted: Shadow | None = None,
    pause: Pause | None = None,
) -> AsyncIterator[Supervisor]:
    config.require_initialized()
    listen, clock = config.listen, KernelClock(time_source)
    for peer in read_peers(config.peer):
        load_trust(peer.trust)
    async with AsyncExitStack() as servers:
        parts = servers.enter_context(ExitStack())
        parts.enter_context(disk.exclusive(config.state_dir))
        tls = TlsIdentity.generate(listen.host)
        listener = parts.enter_context(http.bind(Address.parse(listen.https)))
        metrics = config.telemetry.listen
        scraped = parts.enter_context(http.bind(Address.parse(metrics))) if metrics else None
        server = GrpcServer(Address.parse(listen.grpc), tls)
        servers.push_async_callback(server.release)
        endpoints = Endpoints(
            str(Address(listen.host, server.port)),
            f"https://{Address(listen.host, listener.getsockname()[1])}",
            listen.public_origin,
        )
        notes = DamageNotes(Tpm(config.tpm), config.state.kernel_certificate().log_id)
        parts.enter_context(continuity.noting_damage(notes, clock))
        launcher = launcher or parts.enter_context(closing(open_programs(config)))
        opened = _open_log(parts, config, promoted, suspect=notes.read() is not None)
        sender = key_replication.open_sender(parts, config, opened[1])
        backend, recovery = await once_witnessed(
            parts,
            lambda each: _assemble(each, config, opened, tls.key_hash, endpoints, clock, launcher, sender),
            pause,
        )
        servers.push_async_callback(backend.gateway.aclose)
        parts.callback(lambda: continuity.record_damage(notes, backend.ledger.log.halted, clock))
        shadows = await servers.enter_async_context(monitoring(config, backend.ledger.log, sender))
        health = Health(backend, config.ca_files, shadows)
        meter = await servers.enter_async_context(
            observing(config.telemetry, scraped, backend.ledger, health)
        )
        await continuity.begin(backend, recovery, notes)
        for follower in backend.ledger.followers:
            follower.start()
        servers.push_async_callback(_drain, backend)
        await erasure.sweep(backend)
        await servers.enter_async_context(key_replication.sending(sender, backend))
        await web_certificate.refresh(backend)
        await servers.enter_async_context(notifying(backend, health))
        disk.write_file(config.state.tls_certificate, tls.certificate_pem.decode())

        challenges = Challenges(backend)
        # Earlier keys are included, so that a call that is retried after a rotation gets its original result.
        kernel_ids = backend.ledger.log.state.require_identity().keys
        admission = AdmissionControl(kernel_ids, backend.ledger.log.state, backend.acknowledge, meter)
        services = kernel_services(backend, challenges, health, tls.key_hash)
        await servers.enter_async_context(server.serving(services, admission))
        more = console_routes(services, admission)
        if config.gateway.upstreams:
            from appliance.api import mcp_server

            more.append(await servers.enter_async_context(mcp_server.serving(backend, admission)))
        app = application.make_app(backend, challenges, admission, *more)
        context = tls.server_context(config.disclosure.provider_roots, backend.web_certificate.choose)
        await servers.enter_async_context(http.serving(app, listener, context))
        # This ends the calls that only wait, before the servers wait for their calls to end.
        servers.callback(backend.notifier.close)
        servers.push_async_callback(server.report_health, serving=False)
        yield Supervisor(backend, server, health)


async def _drain(backend: Backend) -> None:
    """
    Waits briefly for the registrars after the last call has ended.

    If a service is failing or the backlog is long, the remaining entries are registered after the next start.
    """
    size, registrars = backend.ledger.log.head.size, backend.ledger.followers.registrars
    if waits := [asyncio.wrap_future(each.reaches(size)) for each in registrars if not each.failure]:
        await asyncio.wait(waits, timeout=http.GRACE_SECONDS)
        for each in waits:
            each.cancel()


def _open_log(
    parts: ExitStack, config: Config, promoted: Shadow | None, *, suspect: bool
) -> tuple[KernelKey, Log]:
    """
    Opens the kernel key and the log.

    A promoted shadow reuses the log that it has verified. A `suspect` log, in which an earlier run found
    damage, is read in full.
    """
    certificate = config.state.own_certificate()
    if promoted:
        key, log = promoted.key, promoted.log
    else:
        check_custody(config.custody, certificate)
        key = parts.enter_context(closing(open_key(config.custody, certificate.rotations)))
        store = parts.enter_context(closing(Store(Storage.of(config, certificate).ledger)))
        log = parts.enter_context(
            with_snapshots(
                lambda: Log(store, key, certificate.succession), config.state.snapshot, resume=not suspect
            )
        )
    # An earlier run may have crashed during a commit, or a shadow may have taken over.
    log.store.settle()
    with checking("the certificate", LogDamaged):
        log.chain.expect(certificate.succession)
    if not promoted and BaseTables(log.store).progress():
        if suspect:
            log.catch_up()
            Scrub(log).finish()
        try:
            log.store.database.shrink()
        except Unavailable as error:
            logger.warning("the database keeps the space of its archived entries: %s", error)
    return key, log


def _assemble(
    parts: ExitStack,
    config: Config,
    opened: tuple[KernelKey, Log],
    tls_key_hash: str,
    endpoints: Endpoints,
    clock: KernelClock,
    launcher: Launcher,
    sender: KeySender | None,
) -> tuple[Backend, str | None]:
    """Returns the backend, and the recovery record that the first commit must contain, if there is one."""
    token, certificate = config.state.read_certificate(), config.state.own_certificate()
    (key, log), storage = opened, Storage.of(config, certificate)
    registrars = [
        parts.enter_context(
            closing(open_registrar(log, each, open_issuer(config, each, key, certificate, clock.now)))
        )
        for each in listed(config.transparency)
    ]
    if len({each.service.id for each in registrars}) < len(registrars):
        raise Malformed("two transparency services have the same key")
    witnessing = restores.ClusterWitnessing if config.cluster else Witnessing
    witnesses = [parts.enter_context(closing(witnessing(log, each, key))) for each in config.witnesses]
    policy = endpoints.policy(config.disclosure.primary_jurisdiction)
    machine = open_machine(config, log.halt, clock.now)
    sealed, interval = config.custody.is_sealed, config.anchor.interval_seconds
    deployment = Deployment(
        token,
        certificate,
        tls_key_hash,
        policy,
        log.run_key.public,
        sealed,
        interval,
        config.disclosure.national_profile,
        config.signing,
        tuple(each.key for each in witnesses if config.cluster),
        config.disclosure.declarations,
    )
    attester = Attester(key, machine, deployment)
    log.catch_up()
    for registrar in registrars:
        registrar.resume()
    recovery = continuity.admit(log, machine.tpm, witnesses, certificate, config)
    downtime.start_clock(clock, log, machine.tpm, certificate, recovery)
    if recovery:
        restores.announce(log, recovery, config.witnesses, key, clustered=config.cluster)
    vault = parts.enter_context(closing(Vault(storage.zone_b, open_zone_b_keys(config.custody, key, sender))))
    settle_key_store(config.custody, key)
    anchoring = parts.enter_context(closing(Anchoring(log, machine.tpm, config.anchor)))
    followers = Followers(anchoring, registrars, witnesses, config.cluster)
    # This run is responsible only for its own commits, and the first of those is anchored immediately.
    for follower in followers.synchronous:
        follower.position = log.durable_size
    ledger = parts.enter_context(closing(Ledger(log, followers, clock)))
    nonces, offer = (
        parts.enter_context(closing(NonceStore(storage.peer_nonces))),
        RgpIssuer(config.peer, config.disclosure, endpoints),
    )
    peering = PeerParts(config.peer, config.disclosure.primary_jurisdiction, offer, nonces, key)
    acd, ptd = AcdIssuer(config.disclosure, endpoints, key), PtdIssuer(config.disclosure, key)
    gateway = GatewayParts(config.gateway, launcher, vault)
    destinations = {
        name: Destination(name, each, endpoints.console, log.id)
        for name, each in config.notifications.items()
    }
    public = config.listen.public_address
    web = WebCertificate(public.host if public else None, config.disclosure.provider_roots)
    sign_in = SignInParts(
        parts.enter_context(closing(ProviderClient(config.sign_in))) if config.sign_in else None,
        endpoints.console,
    )
    backend = Backend(
        ledger,
        vault,
        attester,
        acd,
        ptd,
        endpoints,
        config.mandates,
        key,
        peering,
        gateway,
        web_certificate=web,
        destinations=destinations,
        sign_in=sign_in,
        succession=open_parts(config, key, ledger),
    )
    return backend, recovery
