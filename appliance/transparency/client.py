"""A client for transparency services (SCRAPI). The statements that it sends contain only hashes."""

import threading
import time
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any
from urllib.parse import quote

import cbor2
import httpx

from appliance.host.remote import MAX_REPLY_BYTES, Remote, Reply, RetryLater
from appliance.transparency import scrapi
from appliance.transparency.settings import TransparencySettings
from attestation.encoding import cose, files
from attestation.errors import Malformed, Unavailable, checking
from attestation.records.log.registration import Registration, Service

FIRST_POLL_SECONDS, LAST_POLL_SECONDS, MAX_WAIT_SECONDS = 0.05, 2.0, 120
# For a pending registration, SCRAPI -11 returns 202 and then 204, and -09 returns 303 and then 302. Earlier
# revisions return a map that describes the operation.
FINISHED, PENDING, TRANSIENT = (200, 201), (202, 204, 302, 303), (429, 500, 502, 503, 504)
ACCEPT = {"Accept": f"{scrapi.COSE}, application/cbor"}
BULK_PAUSE_SECONDS = 60


class TransparencyClient:
    def __init__(self, settings: TransparencySettings) -> None:
        key = files.read_any_public_key(settings.key)
        self.service = Service(key, settings.leaf, checkpoints_only=settings.checkpoints_only)
        self._settings = settings
        # Read the credential file once, so that an invalid one is reported at startup.
        settings.authorization()
        self.remote = Remote("the transparency service", settings.url, settings.ca_file)
        self.name = self.remote.name
        self._giving_up = threading.Event()
        self._offers_bulk, self._bulk_from = False, 0.0

    def register(self, statement: bytes) -> Registration:
        """
        Registers a statement and returns its verified receipt, or raises `Unavailable`. Retrying is safe.
        """
        url = self.remote.at(scrapi.ENTRIES)
        reply = self._send(url, ACCEPT | {"Content-Type": scrapi.COSE}, statement)
        if reply.status not in (*FINISHED, *PENDING):
            raise self._refusal(reply)
        self._offers_bulk = scrapi.BULK_HEADER in reply.headers and self.service.leaf == "hash"
        url, reply = self._await_receipt(url, reply)
        found = Registration(reply.body, self._leaf(url, reply) if self.service.leaf == "json" else None)
        with checking(f"the answer of {self.name}", Unavailable):
            self.service.check_logged(found, statement)
        return found

    def register_some(self, statements: Sequence[bytes]) -> list[Registration]:
        """Registers as many of the leading statements as the service accepts in one request, at least one."""
        if not self._offers_bulk or len(statements) == 1 or time.monotonic() < self._bulk_from:
            return [self.register(statements[0])]
        # Bulk requests are suspended unless this one succeeds. A proxy may not forward the route, and single
        # requests will reveal any other fault.
        self._bulk_from, some = time.monotonic() + BULK_PAUSE_SECONDS, statements[: scrapi.MAX_BULK]
        headers, sent = {"Accept": scrapi.CBOR, "Content-Type": scrapi.CBOR}, cbor2.dumps(some)
        reply = self._send(self.remote.at(scrapi.BULK), headers, sent, scrapi.MAX_BULK_REPLY_BYTES)
        if reply.status == HTTPStatus.TOO_MANY_REQUESTS:
            self._bulk_from = 0
            raise self._refusal(reply)
        if reply.status not in FINISHED:
            return [self.register(statements[0])]
        with checking(f"the answer of {self.name}", Unavailable):
            found = [Registration(receipt) for receipt in scrapi.read_bulk(reply.body)]
            if len(found) != len(some):
                raise Malformed("it does not contain one receipt for each statement")
            for registration, statement in zip(found, some, strict=True):
                self.service.check_logged(registration, statement)
        self._bulk_from = 0
        return found

    def give_up(self) -> None:
        """Interrupts any wait for a receipt. It is called from another thread."""
        self._giving_up.set()

    def close(self) -> None:
        self.remote.close()

    def _send(
        self,
        url: httpx.URL,
        headers: dict[str, str],
        content: bytes | None = None,
        limit: int = MAX_REPLY_BYTES,
    ) -> Reply:
        with checking(f"the credential for {self.name}", Unavailable):
            authorization = self._settings.authorization()
        return self.remote.send(url, headers | authorization, content, limit)

    def _await_receipt(self, url: httpx.URL, reply: Reply) -> tuple[httpx.URL, Reply]:
        pause, deadline = FIRST_POLL_SECONDS, time.monotonic() + MAX_WAIT_SECONDS
        while following := self._next(url, reply):
            url, wait = following, max(pause, reply.retry_after)
            if time.monotonic() + wait > deadline or self._giving_up.wait(wait):
                raise RetryLater(f"{self.name} has not finished the registration", reply.retry_after)
            reply, pause = self._send(url, ACCEPT), min(pause * 2, LAST_POLL_SECONDS)
        return url, reply

    def _next(self, url: httpx.URL, reply: Reply) -> httpx.URL | None:
        """Returns the URL to poll next, or None if the reply is the receipt."""
        if reply.status in TRANSIENT:
            return url
        operation = _fields(reply.body)
        if reply.status not in (*FINISHED, *PENDING) or operation.get("Status") == "failed":
            raise self._refusal(reply)
        if operation.get("Status") == "succeeded" and isinstance(name := operation.get("EntryId"), str):
            return self.remote.at(f"{scrapi.ENTRIES}/{quote(name[:200], safe='')}")
        if reply.status in PENDING or "Status" in operation:
            return self.remote.follow(url, reply.location)
        return None

    def _leaf(self, url: httpx.URL, receipt: Reply) -> bytes:
        entry = self.remote.follow(url, receipt.location)
        path, mark, query = entry.raw_path.partition(b"?")
        leaf = entry.copy_with(raw_path=path + b"/leaf" + mark + query)
        reply = self._send(leaf, {"Accept": "application/json"})
        if reply.status not in FINISHED:
            raise self._refusal(reply)
        return reply.body

    def _refusal(self, reply: Reply) -> RetryLater:
        fields = _fields(reply.body)
        problem = fields["Error"] if isinstance(fields.get("Error"), Mapping) else fields
        words = [problem.get(name) for name in (scrapi.TITLE, scrapi.DETAIL)]
        detail = "".join(f": {each!r:.200}" for each in words if isinstance(each, str))
        outcome = (
            "failed to register" if reply.status in (*FINISHED, *PENDING) else f"answered {reply.status}"
        )
        if reply.status == HTTPStatus.UNAUTHORIZED:
            detail += "; check its authorization_file"
        return RetryLater(f"{self.name} {outcome}{detail}", reply.retry_after)


def _fields(body: bytes) -> Mapping[Any, Any]:
    try:
        value = cose.decode_cbor(body)
    except Malformed:
        return {}
    return value if isinstance(value, Mapping) else {}
