"""Puts the parts together and runs them."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, closing

from appliance.api import housekeeping, https
from appliance.api.backend import Backend
from appliance.api.challenges import Challenges
from appliance.api.grpc_server import GrpcServer, kernel_services
from appliance.custody.object_keys import ObjectKeys
from appliance.custody.tpm import Tpm
from appliance.disclosure.acd import AcdIssuer
from appliance.disclosure.ptd import PtdIssuer
from appliance.disclosure.settings import Endpoints
from appliance.host import disk, http
from appliance.identity.attester import Attester, Deployment
from appliance.identity.tls import TlsIdentity
from appliance.ledger.anchor import Anchoring
from appliance.ledger.damage import DamageNotes
from appliance.ledger.followers import Followers
from appliance.ledger.log import Log
from appliance.ledger.registrar import open_registrar
from appliance.ledger.store import Store
from appliance.ledger.vault import Vault
from appliance.ledger.witnessing import Witnessing
from appliance.ledger.writer import Clock, Ledger, system_clock
from appliance.peer.nonces import NonceStore
from appliance.peer.offer import RgpIssuer
from appliance.peer.parts import PeerParts
from appliance.peer.settings import read_peers
from appliance.runtime import continuity
from appliance.runtime.config import Config
from appliance.runtime.custody import open_key, open_machine
from appliance.runtime.supervisor import Supervisor
from appliance.transparency.settings import listed
from appliance.wire.address import Address
from attestation.appraisal.trust import load_trust
from attestation.errors import Malformed


def serve(config: Config, on_ready: Callable[[Endpoints], None]) -> None:
    """Runs until SIGINT or SIGTERM. `on_ready` has a thread of its own, so it may call the kernel."""

    async def run() -> None:
        stop = http.stop_on_signals()
        async with running(config) as kernel:
            await asyncio.to_thread(on_ready, kernel.backend.endpoints)
            await kernel.watch(stop)

    asyncio.run(run())


@asynccontextmanager
async def running(config: Config, clock: Clock = system_clock) -> AsyncIterator[Supervisor]:
    config.state.require_initialized()
    listen = config.listen
    for peer in read_peers(config.peer):
        load_trust(peer.trust)
    async with AsyncExitStack() as servers:
        parts = servers.enter_context(ExitStack())
        parts.enter_context(disk.exclusive(config.state_dir))
        tls = TlsIdentity.generate(listen.host, system_clock())
        listener = parts.enter_context(http.bind(Address.parse(listen.https)))
        server = GrpcServer(Address.parse(listen.grpc), tls)
        endpoints = Endpoints(
            str(Address(listen.host, server.port)),
            f"https://{Address(listen.host, listener.getsockname()[1])}",
        )
        notes = DamageNotes(Tpm(config.tpm), config.state.own_certificate().log_id)
        parts.enter_context(continuity.noting_damage(notes, clock))
        backend, recovery = _assemble(parts, config, tls.key_hash, endpoints, clock)
        parts.callback(lambda: continuity.leave_note(notes, backend.ledger.log.halted, clock))
        await continuity.begin(backend, recovery, notes)
        for follower in backend.ledger.followers:
            follower.start()
        await housekeeping.sweep(backend)
        disk.write_file(config.state.tls_certificate, tls.certificate_pem.decode())

        challenges = Challenges(backend)
        # With its earlier keys, so that a call which is sent again after a rotation gets its first answer.
        kernel_ids = backend.ledger.log.state.require_identity().keys
        await servers.enter_async_context(
            server.serving(kernel_services(backend, challenges), kernel_ids, backend.acknowledge)
        )
        servers.callback(backend.news.close)
        app = https.make_app(backend, challenges)
        await servers.enter_async_context(
            http.serving(app, listener, tls.server_context(config.disclosure.provider_roots))
        )
        yield Supervisor(backend, server)


def _assemble(
    parts: ExitStack, config: Config, tls_key_hash: str, endpoints: Endpoints, clock: Clock
) -> tuple[Backend, str | None]:
    """With the recovery record that the first commit must hold, if any."""
    token, certificate = config.state.read_certificate(), config.state.own_certificate()
    key = parts.enter_context(closing(open_key(config, len(certificate.succession))))
    store = parts.enter_context(closing(Store(config.state.database)))
    log = Log(store, key, certificate.succession)
    registrars = [
        parts.enter_context(closing(open_registrar(log, store, each, key)))
        for each in listed(config.transparency)
    ]
    if len({each.service.id for each in registrars}) < len(registrars):
        raise Malformed("two transparency services have the same key")
    witnesses = [parts.enter_context(closing(Witnessing(log, store, each, key))) for each in config.witnesses]
    policy, machine = endpoints.policy(config.disclosure.primary_jurisdiction), open_machine(config, log.halt)
    sealed, interval = config.hsm.sealed_pin is not None, config.anchor.interval_seconds
    deployment = Deployment(
        token,
        certificate,
        tls_key_hash,
        policy,
        log.run_key.public,
        sealed,
        interval,
        config.disclosure.national_profile,
    )
    attester = Attester(key, machine, deployment)
    log.catch_up()
    for registrar in registrars:
        registrar.resume()
    recovery = continuity.admit(log, machine.tpm, witnesses, certificate, config.state.recovery)
    vault = parts.enter_context(closing(Vault(config.state.zone_b, ObjectKeys(key))))
    anchoring = parts.enter_context(closing(Anchoring(log, machine.tpm, config.anchor)))
    ledger = parts.enter_context(closing(Ledger(log, Followers(anchoring, registrars, witnesses), clock)))
    nonces, offer = (
        parts.enter_context(closing(NonceStore(config.state.peer_nonces))),
        RgpIssuer(config.peer, config.disclosure, endpoints),
    )
    peering = PeerParts(config.peer, config.disclosure.primary_jurisdiction, offer, nonces, key)
    acd, ptd = AcdIssuer(config.disclosure, endpoints, key), PtdIssuer(config.disclosure, key)
    return Backend(ledger, vault, attester, acd, ptd, endpoints, config.mandates, key, peering), recovery
