"""Describes mandates and delegations in small steps, because each takes the checks of its whole chain."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from appliance.kernel.core.decision import DecisionContext
from appliance.kernel.lookup import authority, object_authority
from appliance.kernel.lookup.authority import HeldAuthority
from appliance.service.backend import Backend
from attestation.records.governance.proof import Proof

STEP = 8


@dataclass(frozen=True)
class Page:
    authorities: list[HeldAuthority]
    # Parents are older than their children, so they may belong to a later page.
    ancestors: list[HeldAuthority]
    next_page: str


async def of_object(backend: Backend, proof: Proof, so_id: str, page: str, *, without_ended: bool) -> Page:
    names, next_page = await backend.read(
        proof, lambda ctx: object_authority.listed(ctx, so_id, page, without_ended=without_ended)
    )
    found = await described(backend, proof, names)
    if without_ended:
        found = [each for each in found if each.status.state not in authority.ENDED]
    shown = {each.id for each in found}
    above = dict.fromkeys(name for each in found for name in each.lineage if name not in shown)
    return Page(found, await described(backend, proof, list(above)), next_page)


async def described(backend: Backend, proof: Proof, names: Sequence[str]) -> list[HeldAuthority]:
    """Describes mandates and delegations that the caller has been found to be allowed to read."""

    def look(ctx: DecisionContext, start: int) -> list[HeldAuthority]:
        return [authority.describe(ctx.state, name, ctx.now) for name in names[start : start + STEP]]

    found = []
    for start in range(0, len(names), STEP):
        found += await backend.read_again(proof, partial(look, start=start))
    return found
