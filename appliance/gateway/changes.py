"""Notices that an upstream's tools have changed, so that the agents that listen can be told."""

import asyncio
import math
import time

from mcp.client.subscriptions import listen

from appliance.gateway import handshake
from appliance.gateway.link import Link
from appliance.gateway.messages.definitions import Listing
from appliance.gateway.messages.responses import MODERN
from appliance.host.tasks import ignore_failure, is_set_within

RETRY_SECONDS, SUBSCRIBE_SECONDS = 10, 2


class ChangeCounter:
    """Counts one upstream's changes, which it announces or which a listing reveals."""

    def __init__(self) -> None:
        self.count = 0
        self._listed: list[str] | None = None
        self._subscription: asyncio.Task[None] | None = None
        self._link: Link | None = None
        self._began = -math.inf

    def announce(self) -> None:
        # The next listing will show this change again, and must not count it twice.
        self.count, self._listed = self.count + 1, None

    def compare(self, listing: Listing) -> None:
        found = sorted(each.sha256 for each in listing.values())
        self.count, self._listed = self.count + (self._listed not in (None, found)), found

    async def subscribe(self, link: Link) -> None:
        """Subscribes at a stateless upstream, unless that is done. Other upstreams need no subscription."""
        is_lost = self._subscription and self._subscription.done()
        is_due = is_lost and time.monotonic() > self._began + RETRY_SECONDS
        if link.session.version < MODERN or (self._link and self._link.is_open and not is_due):
            return
        self.close()
        settled, is_renewal = asyncio.Event(), self._link is not None
        self._link, self._began = link, time.monotonic()
        self._subscription = asyncio.create_task(self._listen(link, settled, is_renewal))
        self._subscription.add_done_callback(ignore_failure)
        self._subscription.add_done_callback(lambda _: settled.set())
        await is_set_within(settled, SUBSCRIBE_SECONDS)

    def close(self) -> None:
        if self._subscription:
            self._subscription.cancel()

    async def _listen(self, link: Link, settled: asyncio.Event, is_renewal: bool) -> None:
        if not await handshake.announces_changes(link.channel, link.session):
            self._began = math.inf
            return
        async with listen(link.channel.client, tools_list_changed=True) as events:
            if is_renewal:
                # A change between the two subscriptions was not announced.
                self.announce()
            settled.set()
            # The channel reports each of these notifications itself.
            async for _ in events:
                pass
