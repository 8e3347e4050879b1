"""The heavy loads beside which `tests.bench.neighbours` measures revocations."""

from contextlib import nullcontext
from typing import ClassVar


class Case:
    known: ClassVar[dict] = {}
    name = None
    # The options of `gec dev`.
    options = ()

    def __init_subclass__(cls):
        if "name" in vars(cls):
            Case.known[cls.name] = cls

    def configured(self, folder):
        """Returns a context that is entered before the appliance starts in `folder`, which is empty."""
        return nullcontext()

    def prepare(self, cast):
        """Builds what the load needs. Revocations are not measured yet."""

    def load(self, cast):
        """Applies the load, for less than a minute. It may return a dict of further figures."""
        raise NotImplementedError
