"""The result of one check."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from attestation.errors import GecError


@dataclass(frozen=True)
class Finding:
    name: str
    # With a warning, the kernel starts.
    status: Literal["ok", "warning", "failed"]
    detail: str
    fix: str = ""


class Caution(GecError):
    """What a check raises for a warning, with the fix as its second argument."""


def attempt(name: str, fix: str, check: Callable[[], str]) -> Finding:
    """`check` says what it found, or raises."""
    try:
        return Finding(name, "ok", check())
    except Caution as caution:
        return Finding(name, "warning", *caution.args)
    except (GecError, OSError) as error:
        return Finding(name, "failed", str(error), fix)
