"""No load, and an agent that keeps many ordinary calls waiting."""

import time
from concurrent.futures import ThreadPoolExecutor

from tests.bench.loads import Case
from tests.support.rig import CHECK, REVISE

SECONDS = 15


def keep_moving(session, until):
    """Makes transitions until the time is up, and returns their number."""
    made = 0
    while time.monotonic() < until:
        session.transition(CHECK)
        session.transition(REVISE)
        made += 2
    return made


class Idle(Case):
    name = "idle"

    def load(self, cast):
        time.sleep(5)


class Flood(Case):
    name = "flood"
    callers = 256

    def prepare(self, cast):
        self.sessions = [cast.engage()[2] for _ in range(self.callers)]

    def load(self, cast):
        until = time.monotonic() + SECONDS
        with ThreadPoolExecutor(self.callers) as pool:
            return {"transitions": sum(pool.map(lambda each: keep_moving(each, until), self.sessions))}


class BatchFlood(Flood):
    name = "flood-batch"
    options = ("--signing=batch",)
