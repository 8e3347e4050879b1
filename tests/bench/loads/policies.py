"""The costliest policy bundles that load, each with the largest input, and the loading of a large bundle."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count

from appliance import examples
from attestation.errors import Denied, Malformed
from tests.bench.loads import Case
from tests.support.prohibitions import prohibition
from tests.support.rig import ALLOW, CHECK

SECONDS, CALLERS = 15, 8
SUPPLIER = "context.zone_a.supplier_id"


def prohibitions(condition, number):
    return "".join(prohibition("2", when=condition.replace("#", str(n)), id=f"p{n}") for n in range(number))


class CostliestBundle(Case):
    """Each `like` backtracks over the longest string that an object may hold."""

    name = "bundle-like"
    condition, most = f'{SUPPLIER} like "*{"a" * 512}b"', 80

    def prepare(self, cast):
        # The number is lowered until the kernel accepts the bundle.
        for number in range(self.most, 0, -max(1, self.most // 50)):
            with suppress(Malformed):
                cast.load(ALLOW, prohibitions=prohibitions(self.condition, number))
                break
        self.number = number
        self.sessions = [cast.engage(cast.booking(supplier_id="a" * 1024))[2] for _ in range(CALLERS)]

    def load(self, cast):
        def request(session):
            began = time.monotonic()
            with suppress(Denied):
                session.transition(CHECK)
            return time.monotonic() - began

        def keep_requesting(session):
            while time.monotonic() < until:
                request(session)

        alone, until = min(request(self.sessions[0]) for _ in range(5)), time.monotonic() + SECONDS
        with ThreadPoolExecutor(CALLERS) as pool:
            list(pool.map(keep_requesting, self.sessions))
        return {"prohibitions": self.number, "one_request_ms": round(alone * 1000)}


class FailingBundle(CostliestBundle):
    """Every prohibition fails to evaluate, and each error is recorded."""

    name = "bundle-errors"
    condition, most = f"context.so.mandate_count + {2**63 - 1} > 0", 3400


class LoadingBundles(Case):
    name = "bundle-load"

    def load(self, cast):
        text, until = prohibitions(f'{SUPPLIER} == "s#"', 3000), time.monotonic() + SECONDS
        for serial in count(2):
            cast.operator.load_policy(cast.bundle(serial, examples.BOOKING_POLICY, prohibitions=text))
            if time.monotonic() > until:
                break
        return {"bundles": serial - 1}
