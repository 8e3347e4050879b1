"""
The pauses that follow from a denial: after too many in a window, and after an attempt at a Tier 0-A action.

The kernel records them in the commit of the denial, and the audit requires that it has.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Final

from attestation.records import events
from attestation.records.governance.bundle import CapProfile
from attestation.records.governance.counter import PauseRule
from attestation.records.governance.decision import CedarDecision
from attestation.rules.aps.register import NOT_COUNTED
from attestation.rules.controls.requests import ControlsView, agents_behind
from attestation.rules.controls.tables import Controls
from attestation.rules.controls.totals import Period, Totals
from attestation.rules.deny_codes import DenyCode
from attestation.rules.policies.policy import TIER_0_SET
from attestation.rules.policies.prohibitions import TIER_0A

# The first revision of the rules in which a denial can halt an agent.
FIRST_REVISION: Final = 1
TIER_0_INCIDENT: Final = "HEM_TIER0_OBSERVED"
_LAPSED = (DenyCode.INSTRUCTION_INACTIVE, DenyCode.AGENT_PAUSED, DenyCode.KERNEL_PAUSED)


@dataclass(frozen=True)
class AgentDenial:
    """A denial that an agent caused by its own request."""

    # The agent comes last, after those who delegated to it.
    agents: tuple[str, ...]
    principal_id: str
    # The id of the mandate or the delegation that the request was made under.
    authority: str | None
    decision: CedarDecision | None

    @property
    def tier_0a_class(self) -> str | None:
        return tier_0a_class(self.decision)


def tier_0a_class(decision: CedarDecision | None) -> str | None:
    """Returns the class of Tier 0-A that denied a request, if one did."""
    found = decision.determining_policies if decision and decision.policy_set == TIER_0_SET else ()
    return next((each for each in found if each in TIER_0A), None)


def agent_denial_in(state: ControlsView, event: events.Event, mandate_id: str | None) -> AgentDenial | None:
    """Returns the denial that an entry records, if the agent caused it and not a human or a timeout."""
    match event:
        case events.DenyRecorded(hem_id=None) if mandate_id and not event.denies_peer_request:
            principal, authority = state.mandates[mandate_id].claims.human_principal_id, mandate_id
        case events.CallDecided(decision=CedarDecision()) if event.decoded.claims.deny_code not in (
            None,
            *NOT_COUNTED,
        ):
            authority = event.receipt.delegation_ref
            principal = state.aps.delegations[authority].principal
        case events.CreationDenied() if event.deny_code not in _LAPSED:
            record = state.controls.instructions[event.instruction_id].record
            return AgentDenial((record.terms.sub,), record.iss, None, event.decision)
        case _:
            return None
    return AgentDenial(agents_behind(state, "", authority), principal, authority, event.decision)


def count(controls: Controls, rule: PauseRule, denial: AgentDenial, now: datetime) -> None:
    """Counts a denial against the agent and against those who delegated to it."""
    for agent in dict.fromkeys(denial.agents):
        totals = _recent(controls, rule, agent).plus(1, Period.rolling(rule.window, now))
        controls.denials[agent] = rule.window.total_seconds(), totals


def pauses_due(
    controls: Controls, profile: CapProfile, denial: AgentDenial, now: datetime
) -> Iterator[events.PauseStarted]:
    """Yields the pauses that must follow a denial which has been counted."""
    if name := denial.tier_0a_class:
        reason = f"it attempted an action that Tier 0-A prohibits as {name}"
        yield events.PauseStarted(denial.agents[-1], None, reason, "TIER_0A")
    for agent in dict.fromkeys(denial.agents) if (rule := profile.pause) else ():
        if rule and is_too_often(
            rule, _recent(controls, rule, agent).within(Period.rolling(rule.window, now))
        ):
            reason = f"it was denied {rule.denials} times within {rule.window.total_seconds():.0f} seconds"
            yield events.PauseStarted(agent, denial.principal_id, reason, "DENIALS")


def is_too_often(rule: PauseRule, denials: int) -> bool:
    return denials >= rule.denials


def _recent(controls: Controls, rule: PauseRule, agent: str) -> Totals:
    seconds, totals = controls.denials.get(agent, (0, Totals()))
    return totals if seconds == rule.window.total_seconds() else Totals()
