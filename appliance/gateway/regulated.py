"""An upstream that requires the Agent Compliance Disclosure (ACD) handshake for each tool call (ACD §5.4)."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import httpx2

from appliance.gateway.settings import UpstreamSettings
from appliance.host.remote import Remote
from appliance.host.tasks import shielded
from attestation.encoding import canonical, times
from attestation.errors import Malformed, Unavailable
from attestation.records.exchange import rgp

# A declaration is read again after this long, even if it is valid for longer.
DECLARATION_SECONDS = 600


@dataclass(frozen=True)
class Presentation:
    """The headers that lead a provider to the ACD Record of one call's session."""

    proof_id: str
    headers: dict[str, str] = field(repr=False)


class Regulated:
    """
    Reads the upstream's Resource Governance Protocol (RGP) declaration. Only the event loop may use this.

    The declaration is unsigned, so it can only stop calls. The settings alone decide what is disclosed.
    """

    def __init__(self, settings: UpstreamSettings) -> None:
        url = httpx2.URL(str(settings.url))
        origin = f"{url.scheme}://{url.netloc.decode()}"
        # The URL of a tool call, as the provider reconstructs it.
        self.url = origin + url.raw_path.decode().removesuffix("?")
        self.wants_mandate = settings.acd_mandate
        self._address = origin + rgp.WELL_KNOWN_PATH
        self._remote = Remote("its RGP declaration", self._address, settings.ca_file)
        # A server that hangs takes no thread that other work needs.
        self._thread = ThreadPoolExecutor(1, "rgp")
        self._reading: asyncio.Task[None] | None = None
        self._valid_until = 0.0

    async def discover(self) -> None:
        """Checks that the upstream declares `acd_required`, or raises `Unavailable`."""
        if time.monotonic() >= self._valid_until:
            if self._reading is None or self._reading.done():
                self._reading = asyncio.create_task(self._renew())
            await shielded(self._reading)

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
        self._remote.close()

    async def _renew(self) -> None:
        declared = await asyncio.wrap_future(self._thread.submit(self._fetch))
        if not declared.acd_required:
            raise Unavailable("its RGP declaration does not have acd_required, but its settings do")
        if (left := (declared.valid_until - times.or_now(None)).total_seconds()) <= 0:
            raise Unavailable("its RGP declaration has expired")
        self._valid_until = time.monotonic() + min(left, DECLARATION_SECONDS)

    def _fetch(self) -> rgp.Resource:
        """Sends one GET without the credential, and follows no redirect. No error quotes the response."""
        try:
            reply = self._remote.send(self._address, {"Accept": rgp.media_type("fingerprint")})
        except Unavailable as error:
            raise Unavailable(
                f"cannot read {self._remote.name}: {type(error.__cause__ or error).__name__}"
            ) from None
        if reply.status != 200:
            raise Unavailable(
                f"its settings have acd_required, but it answered {reply.status} at {rgp.WELL_KNOWN_PATH}"
            )
        try:
            return canonical.decode(reply.body, rgp.Resource, "the declaration")
        except Malformed:
            raise Unavailable(f"its answer at {rgp.WELL_KNOWN_PATH} is not an RGP declaration") from None
