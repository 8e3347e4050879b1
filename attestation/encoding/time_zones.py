"""The rules of named time zones, for a bundle to carry."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import resources

from attestation.encoding import base64url
from attestation.errors import Malformed


def rules_of(names: Iterable[str]) -> dict[str, str]:
    """
    Returns each zone's TZif file in base64url.

    The files come from the tzdata package and not from the system, so that the same source gives the same
    bundle on every machine with the same release of that package.
    """
    if not (wanted := sorted(set(names))):
        return {}
    package = resources.files("tzdata")
    known = package.joinpath("zones").read_text("utf-8").split()
    for name in (each for each in wanted if each not in known):
        meant = get_close_matches(name, known, 1) or ["Europe/Berlin"]
        raise Malformed(f"there is no time zone {name}; use a name such as {meant[0]}")
    return {name: base64url.encode(package.joinpath(f"zoneinfo/{name}").read_bytes()) for name in wanted}
