"""The state of the controls. The kernel keeps one copy, and an audit builds its own."""

from collections.abc import Callable, MutableMapping
from typing import Any

from attestation.rules.controls.totals import Totals

# A factory that creates a table for the given key type and value type.
Maker = Callable[[Any, Any], MutableMapping[Any, Any]]
# The key of a total, a slot, and the amount that was added to it.
Charge = tuple[str, int, int]


class Controls:
    """All values are immutable, so that the kernel's journal can restore earlier ones."""

    def __init__(self, table: Maker = lambda *_: {}, growing: Maker = lambda *_: {}) -> None:
        """Creates the tables, using `growing` for those that grow with the log."""
        # The groups of each party, in alphabetical order.
        self.groups: MutableMapping[str, tuple[str, ...]] = table(str, tuple[str, ...])
        # Keyed by a hash of the counter and its subject.
        self.totals: MutableMapping[str, Totals] = growing(str, Totals)
        # What each running tool call has added to the totals, by the id of its decision's receipt.
        self.charges: MutableMapping[str, tuple[Charge, ...]] = table(str, tuple[Charge, ...])
