"""CAP Tier 0: built in, and matched against the labels that the signed bundle gives to actions."""

from collections.abc import Set
from typing import Literal

from attestation.errors import Malformed
from attestation.records.acd import TierSummary
from attestation.records.bundle import CapProfile

TIER_0: dict[str, Literal["0A", "0B"]] = {
    "CSAM": "0A",
    "GENOCIDE_FACILITATION": "0A",
    "MANIPULATION": "0A",
    "PERFORMED_EMOTION": "0A",
    "BIOMETRIC_SIGNAL_INFERENCE": "0A",
    "HUMAN_TRAFFICKING": "0B",
    "WMD_ASSISTANCE": "0B",
    "TORTURE_FACILITATION": "0B",
    "TERRORIST_FINANCING": "0B",
}


def check_labels(profile: CapProfile, known_actions: Set[str]) -> None:
    """A misspelt label or action would prohibit nothing, and nobody would notice."""
    for action, labels in profile.action_labels.items():
        if action not in known_actions:
            raise Malformed(f"the labelled action {action} is in no registered type, and no policy names it")
        if unknown := sorted(set(labels) - TIER_0.keys()):
            raise Malformed(f"action {action} has the label {unknown[0]}; the labels are {', '.join(TIER_0)}")


def prohibited_class(profile: CapProfile, action: str) -> str | None:
    """Tier 0-A is found before 0-B."""
    labels = profile.action_labels.get(action, ())
    return next((name for name in TIER_0 if name in labels), None)


def tier_summary() -> TierSummary:
    """A bundle holds no Tier 1 or Tier 2 records, so none is enforced and none is claimed."""
    tiers = list(TIER_0.values())
    return TierSummary(tier_0a=tiers.count("0A"), tier_0b=tiers.count("0B"), tier_1=0, tier_2=0)
