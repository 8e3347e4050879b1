"""The state of the controls. The kernel keeps one copy, and an audit builds its own."""

from collections.abc import Callable, MutableMapping
from typing import Any

# A factory that creates a table for the given key type and value type.
Maker = Callable[[Any, Any], MutableMapping[Any, Any]]


class Controls:
    """All values are immutable, so that the kernel's journal can restore earlier ones."""

    def __init__(self, table: Maker = lambda *_: {}, growing: Maker = lambda *_: {}) -> None:
        """Creates the tables, using `growing` for those that grow with the log."""
        # The groups of each party, in alphabetical order.
        self.groups: MutableMapping[str, tuple[str, ...]] = table(str, tuple[str, ...])
