"""A SCRAPI client. It sends statements, which hold only hashes, to the one address that it was given."""

import ssl
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import httpx
from msgspec import Meta, Struct

from appliance.transparency import scrapi
from appliance.wire.address import is_loopback
from attestation.encoding import cose, files
from attestation.encoding.digests import sha256
from attestation.errors import Malformed, Unavailable, checking
from attestation.records.receipt import verify_receipt

TIMEOUT_SECONDS = 5
POLLS, POLL_SECONDS = 20, 0.25
FINISHED, PENDING = (200, 201), (202, 204, 302, 303)


class TransparencySettings(Struct, frozen=True, forbid_unknown_fields=True):
    url: str
    # The service's public key. Its own key endpoint is never believed.
    key: Path
    ca_file: Path | None = None
    max_backlog: Annotated[int, Meta(ge=1)] = 10_000

    def __post_init__(self) -> None:
        try:
            url = httpx.URL(self.url)
        except httpx.InvalidURL as error:
            raise ValueError(f"url is not valid: {error}") from error
        if not url.host or url.scheme not in (("http", "https") if is_loopback(url.host) else ("https",)):
            raise ValueError("url must be https, or http on a loopback address")


@dataclass(frozen=True)
class _Reply:
    status: int
    location: str | None
    body: bytes


class TransparencyClient:
    def __init__(self, settings: TransparencySettings) -> None:
        self._key = files.read_public_key(settings.key)
        self._entries = httpx.URL(settings.url.rstrip("/") + scrapi.ENTRIES)
        try:
            tls = ssl.create_default_context(cafile=settings.ca_file)
        except OSError as error:
            raise Malformed(f"cannot read certificates from {settings.ca_file}: {error}") from error
        # Proxy variables would send statements to an address that the configuration does not name.
        self._http = httpx.Client(verify=tls, trust_env=False, timeout=TIMEOUT_SECONDS)

    def register(self, statement: bytes) -> bytes:
        """Returns a verified receipt, or raises `Unavailable`. To send a statement again is harmless."""
        url = self._entries
        reply = self._send("POST", url, statement)
        for _ in range(POLLS):
            if reply.status not in PENDING:
                break
            url = self._follow(url, reply.location)
            time.sleep(POLL_SECONDS)
            reply = self._send("GET", url, None)
        if reply.status not in FINISHED:
            raise Unavailable(f"the transparency service answered {reply.status}{_problem(reply.body)}")
        with checking("the transparency service's answer", Unavailable):
            self.check(reply.body, sha256(statement))
        return reply.body

    def check(self, receipt: bytes, statement_hash: bytes) -> None:
        verify_receipt(receipt, statement_hash, [self._key])

    def close(self) -> None:
        self._http.close()

    def _follow(self, url: httpx.URL, location: str | None) -> httpx.URL:
        try:
            target = url.join(location or "")
        except (httpx.InvalidURL, ValueError) as error:
            raise Unavailable("the transparency service sent a Location that is not a URL") from error
        if (target.scheme, target.netloc) != (url.scheme, url.netloc):
            raise Unavailable("the transparency service points to another address, which is not followed")
        return target

    def _send(self, method: str, url: httpx.URL, content: bytes | None) -> _Reply:
        headers = {"Content-Type": scrapi.COSE, "Accept": scrapi.COSE, "Accept-Encoding": "identity"}
        try:
            with self._http.stream(method, url, content=content, headers=headers) as response:
                body = b""
                for chunk in response.iter_raw():
                    body += chunk
                    if len(body) > scrapi.MAX_BODY_BYTES:
                        raise Unavailable("the transparency service's answer is too large")
                return _Reply(response.status_code, response.headers.get("Location"), body)
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise Unavailable(f"cannot reach the transparency service: {error}") from error


def _problem(body: bytes) -> str:
    try:
        details = cose.decode_cbor(body)
    except Malformed:
        return ""
    return f": {details.get(scrapi.DETAIL)!r:.200}" if isinstance(details, Mapping) else ""
