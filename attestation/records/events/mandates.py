"""Events of a mandate's life, and the denials of one."""

from typing import Literal

from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import HexDigest
from attestation.encoding.times import Time
from attestation.records.events.base import Denial, Event


class MandateInstructed(Event, frozen=True, tag="MANDATE_INSTRUCTED"):
    signed_instruction: str


class MandateBound(Event, frozen=True, tag="MANDATE_BOUND"):
    mandate_jwt: str


class MandateRevoked(Event, frozen=True, tag="MANDATE_REVOKED"):
    revoked_jti: str
    revocation_type: Literal["DIRECT", "CASCADE"]
    cascade_root_jti: str | None
    revocation_reason: str
    revoking_principal: str
    revoked_at: Time


class MandateReinstated(Event, frozen=True, tag="MANDATE_REINSTATED"):
    reinstating_principal: str


class UnprovenCallerDenied(Denial, frozen=True, tag="UNPROVEN_CALLER_DENIED"):
    """Nothing in the token is known to be true, so only its hash is kept."""

    mandate_sha256: HexDigest


class MandateDenied(Denial, frozen=True, tag="MANDATE_DENIED"):
    mandate_jwt: str
    # Set when the token is a parent, and what is denied is the child that its holder asked for.
    requested_terms: JsonObject | None = None


class NarrowingViolation(MandateDenied, frozen=True, tag="MANDATE_NARROWING_VIOLATION"):
    pass
