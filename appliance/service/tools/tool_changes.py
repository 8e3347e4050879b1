"""Tells an agent that listens when its list of tools may have changed."""

import itertools
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

from appliance.host.concurrency_limit import ConcurrencyLimit
from appliance.host.tasks import is_set_within
from appliance.kernel.aps import tool_calls
from appliance.kernel.core.decision import DecisionContext
from appliance.service.backend import Backend
from appliance.service.tools.tool_execution import ToolCalls
from attestation.errors import Forbidden, NotFound
from attestation.records.aps.catalogue import Tool
from attestation.records.governance.proof import Proof

# Changes are passed on once a tick. The delegation is read again on a change, and after this many ticks.
TICK_SECONDS, READ_TICKS = 1.0, 30
LISTENERS = 128, 16

Notify = Callable[[], Awaitable[None]]


@dataclass(frozen=True)
class _View:
    tools: dict[str, Tool]
    # The credential's id for each upstream of those tools.
    upstreams: dict[str, str | None]


class ToolChanges:
    def __init__(self, backend: Backend, calls: ToolCalls) -> None:
        self._backend, self._calls = backend, calls
        self._limit = ConcurrencyLimit("subscriptions to the list of tools", *LISTENERS)

    async def follow(self, proof: Proof, delegation_id: str, on_ready: Notify, on_change: Notify) -> None:
        """Runs until the kernel stops, or the delegation can no longer list its tools."""
        backend, look = self._backend, partial(self._view, delegation_id)
        policy, view = self._policy(), await backend.read(proof, look)
        with self._limit.held(proof.caller):
            await self._calls.connect(view.upstreams)
            counts = await self._counts(view)
            await on_ready()
            for tick in itertools.count(1):
                if await is_set_within(backend.notifier.closed, TICK_SECONDS):
                    return
                before = policy, view, counts
                policy, counts = self._policy(), await self._counts(view)
                if (policy, view, counts) == before and tick % READ_TICKS:
                    continue
                try:
                    view = await backend.read_again(proof, look)
                except (Forbidden, NotFound):
                    await on_change()
                    return
                if (view, counts) != before[1:]:
                    counts = await self._counts(view)
                    await on_change()

    def _view(self, delegation_id: str, ctx: DecisionContext) -> _View:
        tools = tool_calls.usable_tools(ctx, delegation_id)
        names = {tool.upstream for tool in tools.values()} & self._backend.gateway.upstreams.keys()
        return _View(tools, {name: ctx.state.credentials.get(name) for name in names})

    def _policy(self) -> str | None:
        """Returns the bundle's hash without waiting for the writer, which is enough to prompt a read."""
        policy = self._backend.ledger.log.state.policy.get()
        return policy.hash if policy else None

    async def _counts(self, view: _View) -> dict[str, int]:
        upstreams = {name: self._backend.gateway.upstreams[name] for name in view.upstreams}
        for each in upstreams.values():
            await each.watch()
        return {name: each.changes.count for name, each in upstreams.items()}
