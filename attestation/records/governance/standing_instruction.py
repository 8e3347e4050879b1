"""A principal's standing instruction, on which the kernel creates objects and issues their root mandates."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from attestation.encoding.canonical import MAX_INTEGER
from attestation.encoding.digests import HexDigest
from attestation.encoding.ids import Name, Uuid7
from attestation.records.governance.grant import Terms
from attestation.records.governance.so_type import FieldName, TypeId, ZoneValue

TYP = "soos-standing-instruction+jws"
WHAT = "the standing instruction"
MAX_LENGTH = 64 << 10
# The last second of the year 9998.
LATEST = 253_370_764_799


class Bound(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The values that an agent may give a field. A value must pass each test that is set."""

    min: int | None = None
    max: int | None = None
    one_of: Annotated[tuple[ZoneValue, ...], Meta(min_length=1)] | None = None
    prefix: Annotated[str, Meta(min_length=1)] | None = None

    def __post_init__(self) -> None:
        if (self.min, self.max, self.one_of, self.prefix) == (None, None, None, None):
            raise ValueError("a bound needs min, max, one_of or prefix")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("min is above max")

    def allows(self, value: ZoneValue) -> bool:
        return (
            (self.min is None or (isinstance(value, int) and value >= self.min))
            and (self.max is None or (isinstance(value, int) and value <= self.max))
            and (self.one_of is None or value in self.one_of)
            and (self.prefix is None or (isinstance(value, str) and value.startswith(self.prefix)))
        )


class StandingInstruction(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    version: Literal[1]
    iss: Name
    aud: HexDigest
    jti: Uuid7
    iat: int
    so_type_id: TypeId
    # The terms of each mandate. Only their agent may use the instruction, and only between their times.
    terms: Terms
    max_objects: Annotated[int, Meta(ge=1, le=MAX_INTEGER)]
    bounds: dict[FieldName, Bound] = {}
    # If this is set, each mandate expires this long after its object is created, or with the instruction.
    mandate_seconds: Annotated[int, Meta(ge=1, le=LATEST)] | None = None
    designees: tuple[Name, ...] = ()

    def __post_init__(self) -> None:
        if self.terms.exp is None:
            raise ValueError("a standing instruction needs a lifetime")
        if not 0 <= (self.terms.nbf or 0) < self.terms.exp <= LATEST:
            raise ValueError("a standing instruction must end after it starts, and before the year 9999")

    @property
    def exp(self) -> int:
        return self.terms.exp or 0

    def terms_at(self, now: datetime) -> Terms:
        """Returns the terms of the mandate for an object that is created now."""
        if self.mandate_seconds is None:
            return self.terms
        return replace(self.terms, exp=min(self.exp, int(now.timestamp()) + self.mandate_seconds))
