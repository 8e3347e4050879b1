"""What the gateway keeps while the kernel runs."""

import logging
from functools import partial
from typing import TYPE_CHECKING

from appliance.gateway import credentials
from appliance.gateway.advisor import Advisor
from appliance.gateway.programs import Launcher
from appliance.gateway.settings import GatewaySettings
from appliance.ledger.vault import Vault

if TYPE_CHECKING:
    from appliance.gateway.upstream import Upstream

logger = logging.getLogger(__name__)


class GatewayParts:
    def __init__(self, settings: GatewaySettings, launcher: Launcher, vault: Vault) -> None:
        self.settings = settings
        self.advisor = Advisor(settings.advisor) if settings.advisor else None
        self._missed: set[str] = set()
        self.upstreams: dict[str, Upstream] = {}
        for name, each in settings.upstreams.items():
            # The mcp package takes a second to load, which a kernel without upstreams is spared.
            from appliance.gateway import upstream

            unseal = partial(credentials.unseal, vault, settings=each)
            self.upstreams[name] = upstream.Upstream(name, each, launcher, unseal)

    def find(self, name: str) -> "Upstream | None":
        """A bundle is not held against the configuration, which may differ from kernel to kernel."""
        if name not in self.upstreams and name not in self._missed:
            self._missed.add(name)
            logger.error("the catalogue names the upstream %s, which the configuration lacks", name)
        return self.upstreams.get(name)

    async def aclose(self) -> None:
        for each in self.upstreams.values():
            await each.close()
        if self.advisor:
            self.advisor.close()
