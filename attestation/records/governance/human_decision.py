"""A human's signed decision on an escalation (HEM §12). The signature covers every field."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from attestation.encoding.digests import HexDigest
from attestation.encoding.ids import Name, Uuid7
from attestation.encoding.times import Time

TYP = "soos-hem-decision+jws"
MAX_LENGTH = 16 << 10
MAX_DEFERRAL_SECONDS = 30 * 86_400

Choice = Literal["APPROVE", "APPROVE_WITH_CONSTRAINTS", "REDIRECT", "TERMINATE", "DEFER", "REJECT"]
APPROVALS: tuple[Choice, ...] = ("APPROVE", "APPROVE_WITH_CONSTRAINTS")


class HumanDecision(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    version: Literal[1]
    aud: HexDigest
    hem_id: Uuid7
    principal_id: Name
    decision: Choice
    timestamp: Time
    rationale: Annotated[str, Meta(max_length=1000)] | None = None
    # Cedar `forbid` policies.
    constraints: str | None = None
    redirect_target_state: Name | None = None
    defer_seconds: int | None = None
    # The hash of the facts that the human was shown.
    facts_sha256: HexDigest | None = None

    def __post_init__(self) -> None:
        details = {
            "constraints": "APPROVE_WITH_CONSTRAINTS",
            "redirect_target_state": "REDIRECT",
            "defer_seconds": "DEFER",
        }
        for name, choice in details.items():
            if (getattr(self, name) is None) == (self.decision == choice):
                raise ValueError(f"{choice} needs {name}, and no other decision takes it")
        if self.defer_seconds is not None and not 1 <= self.defer_seconds <= MAX_DEFERRAL_SECONDS:
            raise ValueError("a deferral must be from 1 second to 30 days")
        if self.decision == "TERMINATE" and not (self.rationale or "").strip():
            raise ValueError("TERMINATE needs a rationale")

    @property
    def in_words(self) -> str:
        """Returns what the human does, without the rationale."""
        return {
            "APPROVE": "Approves",
            "APPROVE_WITH_CONSTRAINTS": "Approves with constraints",
            "REDIRECT": f"Redirects to {self.redirect_target_state}",
            "TERMINATE": "Terminates",
            "DEFER": f"Defers for {self.defer_seconds or 0:,} seconds",
            "REJECT": "Rejects",
        }[self.decision]
