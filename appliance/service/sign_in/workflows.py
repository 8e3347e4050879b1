"""The steps of a sign-in, and of the operator's calls about people and the provider."""

import asyncio
from dataclasses import dataclass
from datetime import datetime
from weakref import WeakValueDictionary

from msgspec import Struct

from appliance.gateway.credentials import check_secret
from appliance.host.concurrency_limit import ConcurrencyLimit
from appliance.host.rate_limit import RateLimit
from appliance.host.tasks import shielded
from appliance.kernel.core import roles
from appliance.kernel.core.decision import DecisionContext, Drafts
from appliance.kernel.core.state import State
from appliance.kernel.registry import sign_ins
from appliance.ledger import scheduling
from appliance.service.backend import Backend
from appliance.service.sign_in import storage
from appliance.service.sign_in.provider import THREADS, ProviderClient
from attestation.encoding import canonical, jose
from attestation.encoding.keys import Jwk
from attestation.errors import FailedPrecondition, Forbidden, Malformed, Overloaded, checking
from attestation.records import events
from attestation.records.governance.proof import Proof
from attestation.records.identity.id_token import WHAT, Person
from attestation.records.identity.sign_in import MAX_TOKEN_LENGTH, Provider, SignInEvidence, pseudonym
from attestation.records.log.entry import Entry
from attestation.rules.sign_in import checks

# Anyone can start a sign-in, and each makes a request to the provider. These limits apply to one source.
PER_SECOND, AT_ONCE = 10, 8


class Offer(Struct, frozen=True):
    """What a browser needs to send a person to the provider."""

    issuer: str
    authorization_endpoint: str
    client_id: str
    scope: str
    redirect_uri: str


@dataclass(frozen=True)
class Attempt:
    code: str
    code_verifier: str
    salt: str
    key: Jwk


@dataclass(frozen=True)
class SignInStatus:
    party_id: str
    groups: tuple[str, ...]
    ends_at: datetime | None
    revoked: bool = False


class SignInWorkflows:
    def __init__(self, backend: Backend) -> None:
        self._backend, self._client = backend, backend.sign_in.client
        self._rate, self._limit = RateLimit(PER_SECOND), ConcurrencyLimit("sign-ins", 4 * THREADS, AT_ONCE)
        # The sign-ins in progress, by key. A code works once, so a repeated call joins the first.
        self._running: dict[str, asyncio.Task[None]] = {}
        self._locks = WeakValueDictionary[str, asyncio.Lock]()

    async def sign_in(self, proof: Proof, attempt: Attempt) -> SignInStatus:
        """Signs the caller's key in. For a key that already is, it returns the current sign-in."""
        backend, key = self._backend, proof.caller
        if found := await backend.read(proof, _status_of_caller):
            return found
        if key not in self._running:
            self._running[key] = task = asyncio.create_task(self._sign_in(proof, attempt))
            task.add_done_callback(lambda _: self._running.pop(key))
        await shielded(self._running[key])
        if found := await backend.read_again(proof, _status_of_caller):
            return found
        raise Forbidden(f"{sign_ins.REFUSED}: {checks.NO_GROUP}")

    async def set_provider(self, proof: Proof, provider: Provider | None, secret: str) -> Entry:
        """Stores a new client secret before the entry that names it, and deletes the old one afterwards."""
        backend, vault, credential = self._backend, self._backend.vault, None
        old = await backend.read(proof, _choice_for_operator)
        if provider:
            settings = self._client_for(provider).settings
            if secret:
                check_secret(secret)
                credential = await asyncio.to_thread(storage.keep_client_secret, vault, settings, secret)
        elif old is None:
            raise FailedPrecondition("company sign-in has never been turned on")
        digest = (
            old.pseudonym_key_sha256 if old else await asyncio.to_thread(storage.new_pseudonym_key, vault)
        )
        choice = events.SignInProviderSet(provider, digest, credential)
        try:
            [entry] = await backend.change(proof, lambda ctx: sign_ins.set_provider(ctx, choice))
        finally:
            current = await backend.read_again(proof, _choice_for_operator)
            for name in {credential, old and old.credential_id} - {current and current.credential_id}:
                if name:
                    await asyncio.to_thread(vault.remove, name)
        return entry

    async def link(self, proof: Proof, subject: str, registered: str | None) -> tuple[Entry, str]:
        backend = self._backend
        choice, provider = _in_force(await backend.read(proof, _choice_for_operator))
        key = await asyncio.to_thread(storage.pseudonym_key, backend.vault, choice)
        name = pseudonym(key, provider.issuer, subject)
        *_, entry = await backend.change(proof, lambda ctx: sign_ins.link(ctx, name, registered))
        return entry, name

    async def erase(self, proof: Proof, party_id: str) -> Entry:
        backend = self._backend
        *_, entry = await backend.change(proof, lambda ctx: sign_ins.erase(ctx, party_id))
        async with self._lock_for(party_id):
            if await backend.run(lambda each: each.state.sign_ins.has_no_token(party_id)):
                await asyncio.to_thread(backend.vault.erase, party_id)
            else:
                # The person has signed in again since the entry, and that token needs the person's key.
                await storage.remove_evidence(backend, party_id, entry.header.log_index)
        return entry

    async def person(self, party_id: str) -> Person | None:
        """Returns who a pseudonym is, according to its latest token, or None if that is not stored."""
        index = await self._backend.run(lambda each: each.state.sign_ins.latest.get(party_id))
        evidence = None if index is None else await storage.evidence_at(self._backend, index)
        return Person.of(party_id, evidence.id_token) if evidence else None

    async def _sign_in(self, proof: Proof, attempt: Attempt) -> None:
        backend, source = self._backend, str(scheduling.current_origin().caller)
        if not self._rate.admits(source):
            raise Overloaded(f"a source may start {PER_SECOND} sign-ins a second")
        with self._limit.held(source):
            choice, provider = _in_force(await backend.read(proof, lambda ctx: _check_new(ctx, attempt.key)))
            client = self._client_for(provider)
            secret = await asyncio.to_thread(storage.client_secret, backend.vault, client.settings, choice)
            form = {
                "code": attempt.code,
                "code_verifier": attempt.code_verifier,
                "redirect_uri": backend.sign_in.redirect_uri,
            }
            token = await client.redeem(form, provider.client_id, secret)
            with checking(sign_ins.REFUSED, Forbidden):
                kid = jose.parse(token, WHAT, MAX_TOKEN_LENGTH).header.get("kid")
            keys = await client.keys(kid)
            secret_key = await asyncio.to_thread(storage.pseudonym_key, backend.vault, choice)
            evidence = SignInEvidence(1, token, proof.claims.aud, attempt.salt, secret_key)

            def decide(ctx: DecisionContext) -> Drafts:
                return sign_ins.sign_in(ctx, evidence, keys, attempt.key)

            event = await backend.read(proof, lambda ctx: sign_ins.examine(ctx, evidence, keys, attempt.key))
            async with self._lock_for(event.party_id):
                await asyncio.to_thread(storage.keep_evidence, backend.vault, event, evidence)
                try:
                    await backend.change(proof, decide)
                finally:
                    if await backend.run(lambda each: proof.caller not in each.state.sign_ins.used_keys):
                        await asyncio.to_thread(backend.vault.remove, storage.evidence_name(event))

    def _lock_for(self, party_id: str) -> asyncio.Lock:
        """Returns the lock that keeps an erasure from destroying the token of the person's next sign-in."""
        return self._locks.setdefault(party_id, asyncio.Lock())

    def _client_for(self, provider: Provider) -> ProviderClient:
        if self._client is None or self._client.settings.issuer != provider.issuer:
            raise FailedPrecondition(
                f"the kernel's configuration has no [sign_in] table with the issuer {provider.issuer}; "
                "add it (for `gec dev`, as sign-in.toml in its folder), then restart the kernel"
            )
        return self._client


async def offer(backend: Backend) -> Offer | None:
    """Returns None unless the configuration and the log name the same provider."""
    if (client := backend.sign_in.client) is None:
        return None
    settings, choice = client.settings, await backend.run(lambda each: each.state.sign_ins.choice)
    if not (choice and choice.provider and choice.provider.issuer == settings.issuer):
        return None
    return Offer(
        issuer=settings.issuer,
        authorization_endpoint=settings.authorization_endpoint,
        client_id=choice.provider.client_id,
        scope=" ".join(settings.scopes),
        redirect_uri=backend.sign_in.redirect_uri,
    )


def read_provider(text: str) -> Provider | None:
    provider = canonical.decode(text, Provider, "the provider") if text else None
    if provider and not all(0 < len(given) <= 16 for given in provider.groups.values()):
        raise Malformed("each of the provider's groups must give 1 to 16 of the kernel's groups")
    return provider


def status_of(state: State, party_id: str, now: datetime) -> SignInStatus:
    person, revoked = state.sign_ins.active.get(party_id), state.live_party(party_id) is None
    if person is None or revoked or person.ends_at <= now:
        return SignInStatus(party_id, (), None, revoked)
    return SignInStatus(party_id, state.controls.groups.get(party_id, ()), person.ends_at)


def _status_of_caller(ctx: DecisionContext) -> SignInStatus | None:
    if (party_id := ctx.state.sign_ins.used_keys.get(ctx.caller)) is None:
        return None
    ends_at = dict(ctx.state.sign_ins.active[party_id].keys)[ctx.caller]
    return SignInStatus(party_id, ctx.state.controls.groups.get(party_id, ()), ends_at)


def _check_new(ctx: DecisionContext, key: Jwk) -> events.SignInProviderSet | None:
    """Refuses a key that could not sign in, before the provider is asked. Returns the operator's choice."""
    if key.fingerprint != ctx.caller or ctx.caller in ctx.state.keyring.keys:
        raise Forbidden(f"{sign_ins.REFUSED}: it needs a new key, which must also make the call")
    return ctx.state.sign_ins.choice


def _choice_for_operator(ctx: DecisionContext) -> events.SignInProviderSet | None:
    roles.require_operator(ctx.state, ctx.caller)
    return ctx.state.sign_ins.choice


def _in_force(choice: events.SignInProviderSet | None) -> tuple[events.SignInProviderSet, Provider]:
    if choice is None or choice.provider is None:
        raise FailedPrecondition("company sign-in is off; an operator turns it on with `gec sign-in enable`")
    return choice, choice.provider
