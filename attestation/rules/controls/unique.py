"""Zone A fields whose value only one object may have. A value stays taken after a transfer or an erasure."""

from collections.abc import Iterator, Mapping

from attestation.encoding import canonical
from attestation.encoding.digests import sha256_hex
from attestation.errors import Denied
from attestation.records.governance.so_type import SoType, ZoneValue
from attestation.rules.controls.tables import Controls
from attestation.rules.deny_codes import DenyCode


def holders(controls: Controls, declaration: SoType, zone_a: Mapping[str, ZoneValue]) -> dict[str, str]:
    """Returns the object that already has the value of each unique field, for those where one does."""
    found = ((name, controls.unique_values.get(key)) for name, key in _keys(declaration, zone_a))
    return {name: so_id for name, so_id in found if so_id}


def holder_of(controls: Controls, declaration: SoType, field: str, value: ZoneValue) -> str | None:
    return holders(controls, declaration, {field: value}).get(field)


def check_unique(
    controls: Controls, declaration: SoType, so_id: str, zone_a: Mapping[str, ZoneValue]
) -> None:
    """Checks an object that is created here or transferred here. Raises `Denied`."""
    for name, holder in holders(controls, declaration, zone_a).items():
        if holder != so_id:
            raise Denied(DenyCode.ZONE_A_NOT_UNIQUE, f"another object of this type already has this {name}")


def take(controls: Controls, declaration: SoType, so_id: str, zone_a: Mapping[str, ZoneValue]) -> None:
    controls.unique_values.update((key, so_id) for _, key in _keys(declaration, zone_a))


def _keys(declaration: SoType, zone_a: Mapping[str, ZoneValue]) -> Iterator[tuple[str, str]]:
    # The version is left out, so that a retry after an upgrade of the type is also a duplicate.
    kind = declaration.so_type_id.rpartition("/")[0]
    for name in declaration.unique_fields:
        yield name, sha256_hex(canonical.encode([kind, name, zone_a.get(name)]))
