"""Runs a search for objects. Each Cedar query gets its own turn on the writer, so none holds up others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_

from appliance.kernel.core.decision import DecisionContext
from appliance.kernel.lookup import index, search
from appliance.kernel.lookup.search import Group, Search
from appliance.kernel.lookup.summaries import Summary, summary_of
from appliance.service.backend import Backend
from attestation.records.governance.proof import Proof

PAGE = 25
# Where Cedar must be asked about each object, counting stops after this many that the caller may read. A
# limit on the objects that are examined would reveal whether hidden ones match.
MAX_COUNTED = 200


@dataclass(frozen=True)
class Count:
    so_type_id: str
    type_name: str
    state: str
    objects: int
    frozen: int


@dataclass(frozen=True)
class Results:
    objects: list[Summary]
    next_page: str
    # The counts are for the text alone, so that they also tell what each filter would leave.
    counts: list[Count]
    counts_are_minimums: bool


async def run(backend: Backend, proof: Proof, asked: Search) -> Results:
    matches = await backend.read(proof, partial(search.match, search=asked))
    groups = [
        each
        for each in matches.groups
        if not each.is_uniform or await backend.read_again(proof, partial(search.may_read_all, group=each))
    ]
    unsure = _union([each for each in groups if not each.is_uniform])
    counted = await _first_readable(backend, proof, unsure, MAX_COUNTED + 1)
    visible = sum(1 << number for number in counted)
    known = [each if each.is_uniform else replace(each, members=each.members & visible) for each in groups]
    are_minimums = len(counted) > MAX_COUNTED
    # Objects that have just proved to be hidden are not examined again.
    hidden = (unsure >> min(counted) << min(counted) if are_minimums else unsure) & ~visible
    wanted = _union([each for each in groups if asked.allows(each.so_type_id, each.state)])
    found = [
        *(await _first_readable(backend, proof, wanted & matches.remaining & ~hidden, PAGE + 1)).values()
    ]
    return Results(
        objects=found[:PAGE],
        next_page=found[PAGE - 1].target.so_id if len(found) > PAGE else "",
        counts=[_count(each, matches.frozen) for each in known if each.members],
        counts_are_minimums=are_minimums,
    )


async def _first_readable(backend: Backend, proof: Proof, members: int, limit: int) -> dict[int, Summary]:
    """Returns the newest members that the caller may read, by number."""

    def look(ctx: DecisionContext, number: int) -> Summary | None:
        target = search.readable(ctx, number)
        return summary_of(ctx.state, target) if target else None

    found = {}
    for number in index.newest_first(members):
        if summary := await backend.read_again(proof, partial(look, number=number)):
            found[number] = summary
            if len(found) == limit:
                break
    return found


def _union(groups: Sequence[Group]) -> int:
    return reduce(or_, (each.members for each in groups), 0)


def _count(group: Group, frozen: int) -> Count:
    sizes = group.members.bit_count(), (group.members & frozen).bit_count()
    return Count(group.so_type_id, group.type_name, group.state, *sizes)
