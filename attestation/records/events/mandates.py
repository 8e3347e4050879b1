"""Events of a mandate's lifecycle, and denials of mandates."""

from collections.abc import Iterable
from typing import Literal

from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import HexDigest
from attestation.encoding.times import Time
from attestation.records.events.base import (
    THE_KERNEL,
    Denial,
    Description,
    Event,
    Handling,
    Topic,
    describe_revocation,
    not_described,
)
from attestation.records.governance.mandate import PresentedMandate
from attestation.records.log.header import Header


def _by_mandate(self: Event, header: Header) -> Iterable[Topic]:
    return [("mandate", header.mandate_id)]


class MandateInstructed(Event, frozen=True, tag="MANDATE_INSTRUCTED"):
    signed_instruction: str

    handling = Handling.ORDINARY
    topics = _by_mandate
    describe = not_described


class MandateBound(Event, frozen=True, tag="MANDATE_BOUND"):
    mandate_jwt: str

    handling = Handling.ORDINARY
    topics = _by_mandate

    def describe(self, header: Header) -> Description:
        claims = PresentedMandate.recorded(self.mandate_jwt).claims
        chain = claims.delegation_chain if claims.parent_mandate_id else None
        grantor = chain[-2].recipient_id if chain and len(chain) > 1 else claims.human_principal_id
        summary = f"Gives {claims.sub} the mandate {claims.jti}"
        return Description(grantor, "other" if chain else "human", summary)


class MandateRevoked(Event, frozen=True, tag="MANDATE_REVOKED"):
    revoked_jti: str
    revocation_type: Literal["DIRECT", "CASCADE"]
    cascade_root_jti: str | None
    revocation_reason: str
    revoking_principal: str
    revoked_at: Time

    topics = _by_mandate

    @property
    def handling(self) -> Handling:
        # Losing a descendant's entry restores nothing, because its ancestor's entry is anchored.
        is_direct = self.revocation_type == "DIRECT"
        return Handling.WITHDRAWS | Handling.ANCHORED if is_direct else Handling.WITHDRAWS

    def describe(self, header: Header) -> Description:
        summary = f"Revokes the mandate {self.revoked_jti} of {self.actor(header)}"
        if self.revocation_type == "CASCADE":
            return Description(THE_KERNEL, "other", f"{summary}, because an ancestor mandate was revoked")
        return describe_revocation(self.revoking_principal, summary, self.revocation_reason)


class MandateReinstated(Event, frozen=True, tag="MANDATE_REINSTATED"):
    reinstating_principal: str

    handling = Handling.ORDINARY
    topics = _by_mandate

    def describe(self, header: Header) -> Description:
        summary = f"Reinstates the mandate {header.mandate_id} of {self.actor(header)}"
        return Description(self.reinstating_principal, "human", summary)


class UnprovenCallerDenied(Denial, frozen=True, tag="UNPROVEN_CALLER_DENIED"):
    """A denial of a caller whose mandate is unverified. Only the token's hash is recorded."""

    # For a tool call, this is the intent's `receipt_id`.
    mandate_sha256: HexDigest

    handling = Handling.AFTER_TRANSFER

    def actor(self, header: Header) -> str:
        return "an unproven caller"


class MandateDenied(Denial, frozen=True, tag="MANDATE_DENIED"):
    mandate_jwt: str
    # For a denied delegation, the terms of the child that the holder requested. `mandate_jwt` is then the
    # parent.
    requested_terms: JsonObject | None = None

    handling = Handling.ORDINARY


class NarrowingViolation(MandateDenied, frozen=True, tag="MANDATE_NARROWING_VIOLATION"):
    pass
