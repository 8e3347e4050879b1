"""An object with 10,000 mandates, and a party that holds as many."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor

from appliance.client import mandate_id
from appliance.dev import usage
from tests.bench.loads import Case
from tests.support.rig import CHECK, REVISE, grant
from tests.support.tools import DAY

SIZE, CHILDREN = 10_000, 99
ROUNDS, TRANSITIONS = 7, 100


def in_parallel(action, items):
    with ThreadPoolExecutor(16) as pool:
        return list(pool.map(action, items))


def wait_until_quiet(cast):
    """Waits until the log grows only by the measured revocations."""
    size = 0
    while (latest := cast.operator.get_status().entries) - size > 20:
        size = latest
        time.sleep(1)


def cost_ratio(cast, session, single, actions=(CHECK, REVISE)):
    """Returns the median ratio of the kernel's CPU time for a transition in the two sessions."""

    def cost(each):
        before = usage.cpu_seconds([cast.pid])
        for action in actions * (TRANSITIONS // len(actions)):
            each.transition(action)
        return usage.cpu_seconds([cast.pid]) - before

    return round(statistics.median(cost(session) / cost(single) for _ in range(ROUNDS)), 2)


class LargeTree(Case):
    """An agent delegates to itself, all the mandates are listed, and the tree is revoked."""

    name = "large-tree"

    def prepare(self, cast):
        self.target, _, self.session = cast.engage()
        self.single, self.root = cast.engage()[2], cast.mandate(self.target)
        cast.principal.bind_mandate(self.root)
        self.children = self.delegate(cast, [self.root] * CHILDREN)
        self.delegate(cast, self.children * 70)

    def delegate(self, cast, parents):
        return in_parallel(lambda each: cast.agent.mandates.delegate(each, grant(agent_id="agent")), parents)

    def load(self, cast):
        self.delegate(cast, self.children * 30)
        live = cost_ratio(cast, self.session, self.single)
        assert len(cast.auditor.query_graph(self.target.so_id, labels=["Mandate"])) == SIZE + 1
        began = time.monotonic()
        assert cast.principal.revoke_mandate(mandate_id(self.root), "All of them").mandates == SIZE
        answered = time.monotonic() - began
        wait_until_quiet(cast)
        recorded = time.monotonic() - began
        return {
            "tree_revoked_ms": round(answered * 1000),
            "entries_recorded_seconds": round(recorded, 1),
            "transition_cost_live": live,
            "transition_cost_revoked": cost_ratio(cast, self.session, self.single),
        }


class LargeParty(Case):
    """The operator revokes an agent that holds ten mandates for each of 1,000 objects."""

    name = "large-party"

    def prepare(self, cast):
        def engage(_):
            target = cast.booking()
            root = cast.principal.mandates.issue(target, grant(lifetime=DAY))
            for _ in range(9):
                cast.sub_agent.mandates.delegate(root, grant())

        in_parallel(engage, range(SIZE // 10))

    def load(self, cast):
        assert cast.operator.revoke_party("sub-agent", "Left") == SIZE
