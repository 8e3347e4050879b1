"""Many payments under one standing instruction, and a counter with many actions in its window."""

import time
import timeit

from appliance.dev.layout import SUB_AGENT
from attestation.encoding import canonical
from attestation.rules.controls.totals import SLOTS, Period, Totals
from tests.bench.loads import Case
from tests.bench.loads.mandates import cost_ratio, in_parallel, wait_until_quiet
from tests.support.bank import AMEND, EXAMPLE, Bank

PAYMENTS, EARLIER_ACTIONS = 1000, 10_000


class Payments(Case):
    """An agent creates and sends payments on one signature, and the principal then revokes it."""

    name = "payments"

    def prepare(self, cast):
        self.bank = Bank(cast)

    def load(self, cast):
        began = time.monotonic()
        in_parallel(self.bank.pay, [100] * PAYMENTS)
        paid = time.monotonic()
        cast.principal.instructions.revoke(self.bank.instruction, "All of them")
        answered = time.monotonic()
        wait_until_quiet(cast)
        return {
            "payments_per_second": round(PAYMENTS / (paid - began)),
            "instruction_revoked_ms": round((answered - paid) * 1000),
        }


def microseconds_to_count(slots):
    """Returns the time to read and add to a total that has amounts in this many slots."""
    totals, period = Totals(tuple(range(slots)), (100,) * slots), Period(0, slots)
    seconds = min(timeit.repeat(lambda: (totals.within(period), totals.plus(1, period)), number=1000))
    return round(seconds * 1000, 1)


class FullWindow(Case):
    """One agent has many counted actions in a rolling window, and another starts with none."""

    name = "full-window"

    def prepare(self, cast):
        bank = Bank(cast)
        amendments = {"actions": [AMEND], "per": "agent", "window": "PT1H"}
        bank.load(counters=canonical.to_object(EXAMPLE)["counters"] | {"amendments": amendments})
        self.busy = bank.open()
        self.idle = bank.open(agent=SUB_AGENT, under=bank.instruct(agent=SUB_AGENT))

        def amend(session):
            for _ in range(EARLIER_ACTIONS // 100):
                session.transition(AMEND)

        in_parallel(amend, [bank.open() for _ in range(100)])

    def load(self, cast):
        return {
            "transition_cost": cost_ratio(cast, self.busy, self.idle, (AMEND,)),
            "one_slot_us": microseconds_to_count(1),
            "all_slots_us": microseconds_to_count(SLOTS),
        }
