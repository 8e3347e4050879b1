"""A SCRAPI client. What it sends holds only hashes."""

import threading
import time
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

import httpx

from appliance.transparency import scrapi
from appliance.transparency.remote import Postponed, Remote, Reply
from appliance.transparency.settings import TransparencySettings
from attestation.encoding import cose, files
from attestation.errors import Malformed, Unavailable, checking
from attestation.records.registration import Registration, Service

FIRST_POLL_SECONDS, LAST_POLL_SECONDS, PATIENCE_SECONDS = 0.05, 2.0, 120
# SCRAPI -11 has 202 and then 204, and -09 has 303 and then 302. Before that, a map told of an operation.
FINISHED, PENDING, PASSING = (200, 201), (202, 204, 302, 303), (429, 500, 502, 503, 504)
ACCEPT = {"Accept": f"{scrapi.COSE}, application/cbor"}


class TransparencyClient:
    def __init__(self, settings: TransparencySettings) -> None:
        key = files.read_any_public_key(settings.key)
        self.service = Service(key, settings.leaf, checkpoints_only=settings.certificate_chain is not None)
        self._remote = Remote("the transparency service", settings.url, settings.ca_file)
        self.name = self._remote.name
        self._giving_up = threading.Event()

    def register(self, statement: bytes) -> Registration:
        """Returns what has verified, or raises `Unavailable`. To send a statement again is harmless."""
        url = self._remote.at(scrapi.ENTRIES)
        reply = self._remote.send(url, ACCEPT | {"Content-Type": scrapi.COSE}, statement)
        if reply.status not in (*FINISHED, *PENDING):
            raise self._refusal(reply)
        url, reply = self._await_receipt(url, reply)
        found = Registration(reply.body, self._leaf(url, reply) if self.service.leaf == "json" else None)
        with checking(f"the answer of {self.name}", Unavailable):
            self.service.check_logged(found, statement)
        return found

    def give_up(self) -> None:
        """Ends any wait, from another thread."""
        self._giving_up.set()

    def close(self) -> None:
        self._remote.close()

    def _await_receipt(self, url: httpx.URL, reply: Reply) -> tuple[httpx.URL, Reply]:
        pause, deadline = FIRST_POLL_SECONDS, time.monotonic() + PATIENCE_SECONDS
        while following := self._next(url, reply):
            url, wait = following, max(pause, reply.retry_after)
            if time.monotonic() + wait > deadline or self._giving_up.wait(wait):
                raise Postponed(f"{self.name} has not finished the registration", reply.retry_after)
            reply, pause = self._remote.send(url, ACCEPT), min(pause * 2, LAST_POLL_SECONDS)
        return url, reply

    def _next(self, url: httpx.URL, reply: Reply) -> httpx.URL | None:
        """Where to ask again. None once the reply is the receipt."""
        if reply.status in PASSING:
            return url
        operation = _fields(reply.body)
        if reply.status not in (*FINISHED, *PENDING) or operation.get("Status") == "failed":
            raise self._refusal(reply)
        if operation.get("Status") == "succeeded" and isinstance(name := operation.get("EntryId"), str):
            return self._remote.at(f"{scrapi.ENTRIES}/{quote(name[:200], safe='')}")
        if reply.status in PENDING or "Status" in operation:
            return self._remote.follow(url, reply.location)
        return None

    def _leaf(self, url: httpx.URL, receipt: Reply) -> bytes:
        entry = self._remote.follow(url, receipt.location)
        path, mark, query = entry.raw_path.partition(b"?")
        leaf = entry.copy_with(raw_path=path + b"/leaf" + mark + query)
        reply = self._remote.send(leaf, {"Accept": "application/json"})
        if reply.status not in FINISHED:
            raise self._refusal(reply)
        return reply.body

    def _refusal(self, reply: Reply) -> Postponed:
        fields = _fields(reply.body)
        problem = fields["Error"] if isinstance(fields.get("Error"), Mapping) else fields
        words = [problem.get(name) for name in (scrapi.TITLE, scrapi.DETAIL)]
        detail = "".join(f": {each!r:.200}" for each in words if isinstance(each, str))
        outcome = (
            "failed to register" if reply.status in (*FINISHED, *PENDING) else f"answered {reply.status}"
        )
        return Postponed(f"{self.name} {outcome}{detail}", reply.retry_after)


def _fields(body: bytes) -> Mapping[Any, Any]:
    try:
        value = cose.decode_cbor(body)
    except Malformed:
        return {}
    return value if isinstance(value, Mapping) else {}
