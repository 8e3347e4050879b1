"""An operator's calls about the web certificate. The log says which keys and which certificate are in use."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from appliance.identity import web_key
from appliance.kernel.core import roles
from appliance.kernel.core.decision import DecisionContext, Draft
from appliance.service.backend import Backend
from attestation.appraisal.web_certificate import check_chain
from attestation.encoding import der
from attestation.errors import GecError
from attestation.records import events
from attestation.records.governance.proof import Proof
from attestation.records.log.entry import Entry
from attestation.rules.web_keys import WebKeys


class SigningRequest(NamedTuple):
    request_pem: str
    name: str
    key_sha256: str


async def request(backend: Backend, proof: Proof, *, new_key: bool, use_rsa: bool) -> SigningRequest:
    """Returns a signing request for the newest key. A new key is sealed before the entry that names it."""
    await backend.read(proof, _authorize)
    name = backend.web_certificate.require_name()
    async with backend.web_changes:
        held = (await backend.read_again(proof, _authorize)).hashes
        if held and not (new_key or use_rsa):
            key_hash = held[-1]
        else:
            created = await asyncio.to_thread(web_key.create, backend.vault, use_rsa=use_rsa)
            entry = await _record(backend, proof, lambda _: events.WebKeyCreated(created))
            key_hash = entry.event_as(events.WebKeyCreated).key_sha256
        key = await asyncio.to_thread(web_key.unseal, backend.vault, key_hash)
    return SigningRequest(await asyncio.to_thread(web_key.signing_request, key, name), name, key_hash)


async def install(backend: Backend, proof: Proof, chain: bytes) -> Entry:
    await backend.read(proof, _authorize)
    name = backend.web_certificate.require_name()
    blocks = await asyncio.to_thread(der.parse_all, chain, "the chain")

    def check(ctx: DecisionContext) -> events.WebCertificateInstalled:
        return check_chain(blocks, _authorize(ctx).hashes, name, ctx.now)

    async with backend.web_changes:
        # A certificate that cannot be served must not replace one that can.
        checked = await backend.read_again(proof, check)
        await asyncio.to_thread(backend.web_certificate.context_for, backend.vault, checked)
        return await _record(backend, proof, check)


async def remove(backend: Backend, proof: Proof) -> Entry:
    await backend.read(proof, _authorize)
    async with backend.web_changes:
        return await _record(backend, proof, lambda _: events.WebCertificateRemoved())


async def refresh(backend: Backend) -> None:
    """Serves the certificate that the log names. It runs at the start, and again to retry a failure."""
    if not backend.web_changes.locked():
        async with backend.web_changes:
            with suppress(GecError):
                await _load(backend)


async def _load(backend: Backend) -> WebKeys:
    keys = await backend.run(lambda transaction: transaction.state.web_keys)
    await asyncio.to_thread(backend.web_certificate.load, backend.vault, keys.installed)
    return keys


async def _record(
    backend: Backend, proof: Proof, make_event: Callable[[DecisionContext], events.WebEvent]
) -> Entry:
    """Records a change, serves its result, and destroys the keys that the log no longer names."""

    def decide(ctx: DecisionContext) -> list[Draft]:
        _authorize(ctx)
        return [Draft(make_event(ctx))]

    try:
        [entry] = await backend.change(proof, decide)
    finally:
        # A call that fails may still have been recorded.
        keys = await _load(backend)
    await asyncio.to_thread(web_key.destroy_others, backend.vault, keys.hashes)
    await backend.renew_manifest()
    return entry


def _authorize(ctx: DecisionContext) -> WebKeys:
    roles.require_operator(ctx.state, ctx.caller)
    return ctx.state.web_keys
