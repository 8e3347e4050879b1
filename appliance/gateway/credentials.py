"""Upstream credentials, which are encrypted under an HSM key and redacted from upstream responses."""

import base64
import json
import re
from typing import Any
from urllib.parse import quote

from appliance.gateway.settings import UpstreamSettings
from appliance.ledger.vault import Vault
from attestation.encoding.digests import sha256_hex
from attestation.errors import Malformed, Unavailable, VerificationError

# This takes the place of an object id in the vault, so all credentials share one key in the HSM token.
OWNER = "upstream-credentials"
# A shorter credential could not be redacted from a result without also removing unrelated text.
MIN_LENGTH, MAX_LENGTH = 8, 8192
REDACTED = "[redacted]"
# This many characters in a row count as a part of a credential.
FRAGMENT = 6

# What to redact: a credential, or a client secret together with its access tokens.
Secret = str | tuple[str, ...] | None


def check_secret(secret: str) -> None:
    if not re.fullmatch(f"[!-~][ -~]{{{MIN_LENGTH - 2},{MAX_LENGTH - 2}}}[!-~]", secret):
        raise Malformed(
            f"a credential must be one line of {MIN_LENGTH} to {MAX_LENGTH} printable ASCII characters"
        )


def seal(vault: Vault, credential_id: str, settings: UpstreamSettings, secret: str) -> None:
    vault.keep(credential_id, OWNER, _context(credential_id, settings), secret.encode())


def unseal(vault: Vault, credential_id: str, settings: UpstreamSettings) -> str:
    try:
        return vault.open(credential_id, OWNER, _context(credential_id, settings), MAX_LENGTH).decode()
    except VerificationError as error:
        raise Unavailable(
            "its credential is damaged, or its settings have changed; set the credential again"
        ) from error


def redact(value: Any, secret: Secret) -> Any:
    """
    Removes the credential from a value that an upstream returned.

    This protects against an accidental echo only. A malicious upstream can always encode the credential.
    """
    if secret is None:
        return value
    pattern, in_json = _patterns((secret,) if isinstance(secret, str) else secret)
    # Searching the value's JSON is much faster than visiting each of its strings and numbers.
    text = json.dumps(value)
    return _cut(value, pattern) if any(each in text for each in in_json) else value


def redact_fragments(text: str, secret: str | None) -> str:
    """Removes each part of the credential from a short text, which may have cut or wrapped it."""
    if secret is None:
        return text
    # Inside a longer value, the base64 form depends on how many bytes come before the credential.
    forms = [*_forms(secret), *(_forms(secret[skipped:])[-1] for skipped in (1, 2))]
    fragments = {form[at : at + FRAGMENT] for form in forms for at in range(len(form) - FRAGMENT + 1)}
    kept, end = list[str](), 0
    for at in (at for at in range(len(text)) if text[at : at + FRAGMENT] in fragments):
        if at > end or not kept:
            kept += text[end:at], REDACTED
        end = at + FRAGMENT
    return "".join([*kept, text[end:]])


def _patterns(secrets: tuple[str, ...]) -> tuple[re.Pattern[str], list[str]]:
    """Returns a pattern for the credential's forms, and each form as JSON would escape it."""
    # An upstream may echo only the `TOKEN` part of `Bearer TOKEN`.
    parts = {part for each in secrets for part in (each, each.partition(" ")[2]) if len(part) >= MIN_LENGTH}
    forms = sorted({form for part in parts for form in _forms(part)}, key=len, reverse=True)
    return re.compile("|".join(map(re.escape, forms))), [json.dumps(each)[1:-1] for each in forms]


def _forms(text: str) -> tuple[str, ...]:
    return (
        text,
        json.dumps(text)[1:-1],
        quote(text, safe=""),
        base64.b64encode(text.encode()).decode().rstrip("="),
    )


def _cut(value: Any, pattern: re.Pattern[str]) -> Any:
    if isinstance(value, dict):
        return {_cut(name, pattern): _cut(each, pattern) for name, each in value.items()}
    if isinstance(value, list):
        return [_cut(each, pattern) for each in value]
    if isinstance(value, int) and pattern.search(str(value)):
        return REDACTED
    return pattern.sub(REDACTED, value) if isinstance(value, str) else value


def _context(credential_id: str, settings: UpstreamSettings) -> bytes:
    return f"soos-gec credential 1:{credential_id}:{sha256_hex(settings.destination)}".encode()
