"""The gateway's long-lived components."""

import logging
from functools import partial
from typing import TYPE_CHECKING

from appliance.gateway import credentials
from appliance.gateway.advisor import Advisor
from appliance.gateway.programs import Launcher
from appliance.gateway.settings import GatewaySettings
from appliance.gateway.workers import Workers
from appliance.ledger.vault import Vault

if TYPE_CHECKING:
    from appliance.gateway.upstream import Upstream

logger = logging.getLogger(__name__)


class GatewayParts:
    def __init__(self, settings: GatewaySettings, launcher: Launcher, vault: Vault) -> None:
        self.settings = settings
        self.workers = Workers()
        self.advisor = Advisor(settings.advisor, self.workers) if settings.advisor else None
        self._reported_missing: set[str] = set()
        self.upstreams: dict[str, Upstream] = {}
        for name, each in settings.upstreams.items():
            # Importing the mcp package takes a second, so a kernel without upstreams skips it.
            from appliance.gateway import upstream

            unseal = partial(credentials.unseal, vault, settings=each)
            self.upstreams[name] = upstream.Upstream(name, each, launcher, unseal, self.workers)

    def find(self, name: str) -> "Upstream | None":
        """
        Returns the upstream, or None if it is not configured.

        Bundles are not validated against the configuration, which may differ between kernels.
        """
        if name not in self.upstreams and name not in self._reported_missing:
            self._reported_missing.add(name)
            logger.error(
                "the tool catalogue refers to the upstream %s, which is not configured; "
                "define it, then restart the kernel",
                name,
            )
        return self.upstreams.get(name)

    async def aclose(self) -> None:
        for each in self.upstreams.values():
            await each.close()
        if self.advisor:
            self.advisor.close()
        self.workers.close()
