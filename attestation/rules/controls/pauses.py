"""
Pauses, which stop an agent on every object until they are ended. They revoke nothing.

A pause also stops the sub-agents that act under what the agent has delegated.
"""

from collections.abc import Iterable
from datetime import datetime

from attestation.errors import Denied, VerificationError
from attestation.records import events
from attestation.rules.controls.tables import EVERY_AGENT, Controls, Pause
from attestation.rules.deny_codes import DenyCode
from attestation.rules.views import StateView


def check_not_paused(state: StateView, agents: Iterable[str]) -> None:
    """Checks a request's agent, and those who delegated to it. Raises `Denied`."""
    if not (pauses := state.controls.pauses):
        return
    if EVERY_AGENT in pauses:
        raise Denied(DenyCode.KERNEL_PAUSED, "an operator has paused every agent")
    if any(name in pauses for agent in agents for name in state.names_of(agent)):
        raise Denied(DenyCode.AGENT_PAUSED, "the agent, or one that delegated to it, is paused")


def is_principal_of(state: StateView, principal_id: str, agent: str) -> bool:
    return any((principal_id, name) in state.controls.granted for name in state.names_of(agent))


def check_principal(state: StateView, event: events.PauseEvent) -> None:
    """Checks that a principal may start or end this pause."""
    if not (event.agent and event.principal_id and is_principal_of(state, event.principal_id, event.agent)):
        raise VerificationError("a principal may pause and resume only an agent that has had its authority")


def ended_by(controls: Controls, event: events.PauseEnded) -> list[Pause]:
    """Returns the pauses that the entry ends. A principal cannot end another's or an operator's."""
    found = controls.pauses.get(event.agent or EVERY_AGENT, ())
    return [each for each in found if event.principal_id in (None, each.event.principal_id)]


def apply(controls: Controls, event: events.PauseEvent, now: datetime) -> None:
    name = event.agent or EVERY_AGENT
    if isinstance(event, events.PauseStarted):
        controls.pauses[name] = *controls.pauses.get(name, ()), Pause(event, now)
    elif isinstance(event, events.PauseEnded) and (ended := ended_by(controls, event)):
        if left := tuple(each for each in controls.pauses.pop(name) if each not in ended):
            controls.pauses[name] = left
        if any(each.event.cause == "DENIALS" for each in ended):
            controls.denials.pop(name, None)
