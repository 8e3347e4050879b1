"""The mandates and delegations of one object, a page at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import dropwhile, islice

from appliance.kernel.core.decision import DecisionContext
from appliance.kernel.core.entities import SovereignObject
from appliance.kernel.core.state import State
from appliance.kernel.lookup import authority
from appliance.kernel.lookup.authority import HeldAuthority
from appliance.kernel.objects import objects
from attestation.errors import Malformed
from attestation.rules.cedar_schema import READ_MANDATES

PAGE = 50


@dataclass(frozen=True)
class Page:
    authorities: list[HeldAuthority]
    # Parents are older than their children, so they may belong to a later page.
    ancestors: list[HeldAuthority]
    next_page: str


def listed(ctx: DecisionContext, so_id: str, page: str, *, without_ended: bool) -> Page:
    """Returns the mandates and then the delegations, each newest first. `page` is the id to start at."""
    state, target = ctx.state, objects.find_for_person(ctx, so_id, READ_MANDATES)
    delegations = state.aps.of_object.get(so_id, ())[::-1]
    if page in delegations:
        names = list(delegations[delegations.index(page) :])
    else:
        if page and not ((start := state.mandates.get(page)) and start.claims.so_id == so_id):
            raise Malformed("the page is not the next_page of an earlier reply for this object")
        target = replace(target, last_mandate_id=page or target.last_mandate_id)
        mandates = _unended(ctx, target) if without_ended else _all(state, target)
        names = [*islice(mandates, PAGE + 1), *delegations]
    described = (authority.describe(state, name, ctx.now) for name in names[:PAGE])
    found = {
        each.id: each for each in described if not (without_ended and each.status.state in authority.ENDED)
    }
    above = dict.fromkeys(name for each in found.values() for name in each.lineage if name not in found)
    ancestors = [authority.describe(state, name, ctx.now) for name in above]
    return Page(list(found.values()), ancestors, names[PAGE] if len(names) > PAGE else "")


def _all(state: State, target: SovereignObject) -> Iterator[str]:
    return (bound.claims.jti for bound in state.mandates_of(target))


def _unended(ctx: DecisionContext, target: SovereignObject) -> Iterator[str]:
    """Yields what `_all` does without the ended mandates, and reads none of those that the tree can skip."""
    state, now = ctx.state, ctx.now.timestamp()
    members = state.tree_of(target).in_force(state.party_revocations)
    newest_first = [each.jti for each in reversed(members) if now < each.end]
    if target.last_mandate_id == state.objects[target.so_id].last_mandate_id:
        return iter(newest_first)
    # The mandate at which this page starts may have ended since the previous page.
    unended = set(newest_first)
    first = next((jti for jti in _all(state, target) if jti in unended), None)
    return dropwhile(lambda jti: jti != first, newest_first)
