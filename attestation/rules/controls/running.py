"""
Transitions that wait for the outcome of a tool call.

From its permit on, such a transition is counted, and no other transition can change its object.
"""

from dataclasses import replace
from typing import Literal

from attestation.records import events
from attestation.records.aps.claims import Outcome
from attestation.records.log.header import Header
from attestation.rules.controls import counters
from attestation.rules.controls.tables import Controls, RunningTransition

# The outcome that each decision of a human stands for.
OUTCOME_BY_DECISION: dict[str, Outcome] = {"APPROVE": "success", "REJECT": "not_executed"}


def next_step(permit: events.CallTransitionDecided, outcome: Outcome) -> Literal["take", "release", "ask"]:
    """Returns whether the object takes the edge, stays as it is, or waits for a human."""
    if outcome == "success":
        return "take"
    had_no_effect = outcome == "not_executed" or (outcome == "error" and not permit.errors_need_a_human)
    return "release" if had_no_effect else "ask"


def cause_of(call_id: str) -> str:
    """Returns the reason of the incident about a call's uncertain outcome."""
    return f"OUTCOME_UNKNOWN:{call_id}"


def question(permit: events.CallTransitionDecided) -> str:
    """Returns what the human is asked. An audit compares this text, so it must not change."""
    return (
        f"The tool {permit.decoded.claims.tool} was called to take {permit.cedar_action}, and the kernel "
        "does not know whether the call had its effect. Find out from the system behind the tool. "
        f"Approve if it did: the object becomes {permit.to_state}. "
        f"Reject if it did not: the object stays {permit.facts.state}, and the agent may call the tool again."
    )


def apply(controls: Controls, header: Header, event: events.Event) -> None:
    so_id = str(header.so_id)
    match event:
        case events.CallTransitionDecided(verdict="allow"):
            names = str(header.agent_id), str(header.mandate_id), str(header.session_id)
            controls.running[so_id] = RunningTransition(event, *names)
            controls.running_on[event.call_id] = so_id
        case events.CallTransitionOutcome() if found := controls.running.get(so_id):
            if next_step(found.permit, event.outcome) == "release":
                counters.take_back(controls, controls.charges.get(found.permit.call_id, ()))
                _end(controls, so_id)
        case events.StateTransitioned(call_id=str()) if so_id in controls.running:
            _end(controls, so_id)
        case events.HemEscalated() if found := controls.running.get(so_id):
            if event.trigger_detail == (cause_of(found.permit.call_id),):
                controls.running[so_id] = replace(found, hem_id=event.hem_id)


def _end(controls: Controls, so_id: str) -> None:
    call_id = controls.running.pop(so_id).permit.call_id
    del controls.running_on[call_id]
    controls.charges.pop(call_id, None)
