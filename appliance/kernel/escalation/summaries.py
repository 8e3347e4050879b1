"""The short summary of an escalation, which the inbox shows and searches."""

from dataclasses import dataclass
from typing import Literal

from appliance.kernel.core.entities import Escalation
from appliance.kernel.core.state import State
from appliance.kernel.lookup import words
from attestation.records import events
from attestation.records.governance.facts import Display, Fact, show_spend
from attestation.rules import facts

Kind = Literal["TRANSITION", "TOOL_CALL", "OUTCOME_UNKNOWN", "INCIDENT"]
ACD_FAILURE = "ACD_VALIDATION_FAILED:"


@dataclass(frozen=True)
class Summary:
    kind: Kind
    type_name: str
    reference: str | None
    # The label and the text of each amount of money, as the request would leave it.
    amounts: tuple[tuple[str, str], ...]
    # For an incident, this is its cause.
    action: str
    agent: str | None
    session_id: str | None
    # What a tool call would spend, with its currency or unit.
    cost: str | None


def summarise(state: State, escalation: Escalation) -> Summary:
    request, target = escalation.request, state.objects[escalation.so_id]
    kind: Kind = "TOOL_CALL" if request.call else "TRANSITION"
    if escalation.is_incident:
        kind = "OUTCOME_UNKNOWN" if request.asks_for_an_outcome else "INCIDENT"

    session_id, agent = _session_of(state, escalation), escalation.scope.agent_id
    if agent is None and session_id:
        agent = state.sessions[session_id].agent_id
    if shown := request.facts:
        # A tool call that performs no transition is about its arguments, and not about its object's amounts.
        values = shown.fields if shown.new_state else ()
        reference, action, agent = shown.reference, shown.action, shown.agent
    else:
        values = () if request.call else fields_of(state, escalation)
        named = target.zone_a.get(_display(state, target.so_type_id).reference or "")
        reference, agent = None if named is None else str(named), agent and state.names_of(agent)[0]
        action = request.cedar_action or request.trigger_detail[0].partition(":")[0]

    amounts = [(each.label, text) for each in values if (text := each.new_text or each.text)]
    # A tool could be asked to move another amount than its object has, so each different one is shown.
    of_call = [(each.label, each.text) for each in (shown.arguments if shown else ())]
    for label, text in *of_call, ("Cost", escalation.cost):
        if text and all(text != other for _, other in amounts):
            amounts.append((label, text))
    type_name = state.types[target.so_type_id].so_type_name
    return Summary(kind, type_name, reference, tuple(amounts), action, agent, session_id, escalation.cost)


def cost_of(state: State, request: events.HemEscalated) -> str | None:
    """Returns what a call that has just been held would spend. Its entry has the amount, but not the unit."""
    if not (request.call and (policy := state.policy.get())):
        return None
    tool, amount = policy.profile.tools.get(request.call["tool"]), request.call["spend"]
    return show_spend(amount, tool.spend.unit) if amount and tool and tool.spend else None


def fields_of(state: State, escalation: Escalation) -> tuple[Fact, ...]:
    """Returns the object's current fields, for an escalation that has no facts. No decision signs them."""
    target = state.objects[escalation.so_id]
    new = target.zone_a | escalation.request.zone_a_update
    return tuple(facts.of_fields(_display(state, target.so_type_id), target.zone_a, new))


def searched_words(state: State, escalation: Escalation) -> tuple[str, ...]:
    about, request = summarise(state, escalation), escalation.request
    tool, amounts = (request.call or {}).get("tool"), (text for _, text in about.amounts)
    incident = "incident" * escalation.is_incident
    texts = about.type_name, about.reference, about.action, tool, about.agent, *amounts, incident
    return tuple(sorted({word for text in texts if text for word in words.without_commas(text)}))


def _session_of(state: State, escalation: Escalation) -> str | None:
    """Returns the session that an escalation is about. Some incidents leave it out of their header."""
    if escalation.scope.session_id or not escalation.is_incident:
        return escalation.scope.session_id
    if (cause := escalation.request.trigger_detail[0]).startswith(ACD_FAILURE):
        return cause.removeprefix(ACD_FAILURE)
    running = state.controls.running.get(escalation.so_id)
    return running.session_id if running and running.hem_id == escalation.request.hem_id else None


def _display(state: State, so_type_id: str) -> Display:
    policy = state.policy.get()
    return policy.profile.display.get(so_type_id, Display()) if policy else Display()
