"""A bound on the requests of each client address."""

import time
from collections import OrderedDict

# The longest silent is forgotten first, and it has its full allowance anyway.
MAX_ADDRESSES = 10_000


class RateLimit:
    """An address may use a second's requests at once."""

    def __init__(self, per_second: int) -> None:
        self.per_second = per_second
        self._allowances: OrderedDict[str, tuple[float, float]] = OrderedDict()

    def admits(self, address: str) -> bool:
        now, full = time.monotonic(), self.per_second
        left, then = self._allowances.pop(address, (full, now))
        left = min(full, left + (now - then) * full)
        self._allowances[address] = left - (left >= 1), now
        if len(self._allowances) > MAX_ADDRESSES:
            self._allowances.popitem(last=False)
        return left >= 1
