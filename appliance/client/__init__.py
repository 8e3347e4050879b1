"""
The client library for agents, principals, operators and resource providers.

Only the names in `__all__` are public. `soos_gec` exports all of them. They are listed in `exports`, and
loaded on first use, so that a newly started bridge imports only the modules that it needs.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from appliance.client.exports import *  # noqa: F403 (that module has `__all__`)
else:

    def __getattr__(name: str) -> object:
        # `from appliance.client import following` comes here too, before that module is loaded.
        if name.isidentifier() and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        return getattr(import_module(f"{__name__}.exports"), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__getattr__("__all__")})
