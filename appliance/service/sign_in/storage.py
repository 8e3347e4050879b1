"""What sign-in keeps in the vault, outside the log: ID tokens, the pseudonym key and the client secret."""

import asyncio
import secrets

from appliance.ledger.vault import Vault
from appliance.service.backend import Backend
from appliance.service.sign_in.settings import SignInSettings
from attestation.encoding import canonical
from attestation.encoding.digests import sha256_hex
from attestation.errors import Malformed, Unavailable, VerificationError
from attestation.records import events
from attestation.records.identity.sign_in import MAX_TOKEN_LENGTH, SignInEvidence

# The two secrets share one key in the HSM token. Each person has its own, which an erasure destroys.
OWNER = "sign-in-secrets"
MAX_BYTES = 2 * MAX_TOKEN_LENGTH


def new_pseudonym_key(vault: Vault) -> str:
    """Stores a new key, and returns its hash."""
    key = secrets.token_hex(32)
    digest = sha256_hex(key.encode())
    vault.keep(name := f"pseudonym-key-{digest}", OWNER, _context(name), key.encode())
    return digest


def pseudonym_key(vault: Vault, choice: events.SignInProviderSet) -> str:
    name = f"pseudonym-key-{choice.pseudonym_key_sha256}"
    return _secret(vault, name, _context(name), "the pseudonym key is lost; restore the vault from a backup")


def keep_client_secret(vault: Vault, settings: SignInSettings, secret: str) -> str:
    """Stores the secret for use at this token endpoint alone, and returns its name."""
    name = f"client-secret-{secrets.token_hex(16)}"
    vault.keep(name, OWNER, _context(name, settings.token_endpoint), secret.encode())
    return name


def client_secret(vault: Vault, settings: SignInSettings, choice: events.SignInProviderSet) -> str | None:
    if (name := choice.credential_id) is None:
        return None
    fault = "the client secret is damaged, or token_endpoint has changed; run `gec sign-in enable` again"
    return _secret(vault, name, _context(name, settings.token_endpoint), fault)


def evidence_name(event: events.SignedIn) -> str:
    return f"id-token-{event.token_sha256}"


def keep_evidence(vault: Vault, event: events.SignedIn, evidence: SignInEvidence) -> None:
    vault.keep(name := evidence_name(event), event.party_id, _context(name), canonical.encode(evidence))


async def evidence_at(backend: Backend, log_index: int) -> SignInEvidence | None:
    """Returns the evidence of the sign-in at this log index, or None if it is erased or lost."""
    event = (await backend.entry(log_index)).event
    if not isinstance(event, events.SignedIn):
        return None
    if await backend.run(lambda each: each.state.sign_ins.is_erased(event.party_id, log_index)):
        return None
    name = evidence_name(event)
    try:
        stored = await asyncio.to_thread(backend.vault.open, name, event.party_id, _context(name), MAX_BYTES)
        return canonical.decode(stored, SignInEvidence, "the evidence")
    except (Malformed, VerificationError):
        return None


async def remove_evidence(backend: Backend, party_id: str, before: int) -> None:
    """Deletes the evidence of the person's sign-ins before this log index."""
    index = backend.ledger.log.index
    for each in await backend.run(lambda _: list(index.of(("party", party_id), range(before)))):
        if isinstance(event := (await backend.entry(each)).event, events.SignedIn):
            await asyncio.to_thread(backend.vault.remove, evidence_name(event))


def _secret(vault: Vault, name: str, context: bytes, fault: str) -> str:
    try:
        return vault.open(name, OWNER, context, MAX_BYTES).decode()
    except VerificationError as error:
        raise Unavailable(fault) from error


def _context(*parts: str) -> bytes:
    return canonical.encode(["soos-gec sign-in 1", *parts])
