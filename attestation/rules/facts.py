"""
The facts that a human is shown about a held request.

They depend only on the bundle and on what the policy was given, so an audit computes the same facts again.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from attestation.errors import Malformed, VerificationError
from attestation.records.governance.bundle import CapProfile
from attestation.records.governance.counter import FIELD
from attestation.records.governance.facts import Display, Fact, Facts
from attestation.records.governance.facts import show_money as show_money
from attestation.records.governance.human_decision import HumanDecision
from attestation.records.governance.so_type import SoType
from attestation.rules import machine
from attestation.rules.policies.cedar import Query

_PLAIN = Display()
# How to show some values, and the values.
Shown = tuple[Display, Mapping[str, Any]]


def of_request(
    profile: CapProfile,
    declaration: SoType,
    query: Query,
    agents: Sequence[str],
    rationales: Iterable[str],
    arguments_sha256: str | None,
) -> Facts:
    """Returns the facts. `agents` are the holders of the request's authority, from the root down."""
    so, old = query.context["so"], query.context["zone_a"]
    new, of_type = (
        old | query.context.get("zone_a_update", {}),
        profile.display.get(declaration.so_type_id, _PLAIN),
    )
    tool = query.tool
    given = inputs_in(query.context)
    of_tool, position = (
        profile.display.get(tool or "", _PLAIN),
        machine.Position(so["current_state"], so.get("sub_phase")),
    )
    step = (
        None if query.is_tool_call else machine.find_step(declaration.state_machine, position, query.action)
    )
    # A transition is about its object, whatever the arguments of the tool that performs it say.
    own = given if query.is_tool_call else {}
    reference = own.get(of_tool.reference or "", new.get(of_type.reference))
    return Facts(
        so_id=query.so_id,
        type_name=declaration.so_type_name,
        reference=None if reference is None else str(reference),
        principal=so["human_principal_id"],
        agent=agents[-1],
        delegated_by=tuple(each for each in dict.fromkeys(agents) if each != agents[-1]),
        action=query.action,
        state=position.state,
        new_state=step.target.state if step else None,
        fields=tuple(of_fields(of_type, old, new)),
        arguments=tuple(of_fields(of_tool, given, given)),
        counters=of_counters(profile, query.action, query.context, (of_tool, own), (of_type, new)),
        rationales=tuple(rationales),
        arguments_sha256=arguments_sha256,
    )


def with_reference(display: Display, declaration: SoType, values: Mapping[str, Any]) -> Display:
    """
    Returns how to show an object, with the field that names it as the `reference`.

    That is the first of these that has a value: the bundle's reference, a unique field, and a field whose
    name ends in "reference" in any case. The facts that a human signs use only the bundle's reference.
    """
    named = sorted(name for name in values if name.lower().endswith("reference"))
    candidates = display.reference, *declaration.unique_fields, *named
    return replace(display, reference=next((each for each in candidates if each in values), None))


def inputs_in(context: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the inputs of the tool call in a Cedar context, if it has one."""
    return {name: _plain(value) for name, value in context.get("call", {}).get("arguments", {}).items()}


def of_counters(
    profile: CapProfile, action: str, context: Mapping[str, Any], of_call: Shown, of_object: Shown
) -> tuple[Fact, ...]:
    """Returns the totals of the action's counters, each shown in the same way as the value that it sums."""

    def total(name: str) -> Fact:
        counter, value = profile.counters[name], context["counters"][name]
        summed = counter.summed_in(action) or ""
        display, values = of_call if summed in of_call[1] else of_object
        return Fact(name, counter.label or name, value, _money(display, summed, {**values, summed: value}))

    counted = (name for name, each in sorted(profile.counters.items()) if action in each.actions)
    return tuple(total(name) for name in counted if name in context.get("counters", {}))


def check_signed(facts: Facts | None, decision: HumanDecision) -> None:
    """Checks that a decision which has a digest is for these facts."""
    if decision.facts_sha256 not in (None, facts and facts.hash):
        raise VerificationError("the human signed other facts than those of the request")


def check_display(name: str, display: Display, kinds: Mapping[str, str]) -> None:
    """Validates how a new bundle shows a type or a tool. `kinds` has the type of each field or input."""
    currencies = [each.removeprefix(FIELD) for each in display.money.values() if each.startswith(FIELD)]
    for field in (*filter(None, [display.reference]), *display.labels, *display.money, *currencies):
        if field not in kinds:
            raise Malformed(
                f"the display of {name} refers to {field}, which is not one of its fields or inputs"
            )
    for fields, kind in (display.money, "integer"), (currencies, "string"):
        for field in (each for each in fields if kinds[each] != kind):
            raise Malformed(f"the display of {name} needs {field} to be of type {kind}")


def of_fields(display: Display, old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[Fact]:
    """Yields the reference, then the amounts, and then the other fields in alphabetical order."""
    for name in sorted(new, key=lambda each: (each != display.reference, each not in display.money, each)):
        before, after = ((values.get(name), _money(display, name, values)) for values in (old, new))
        yield Fact(name, display.labels.get(name, name), *before, *(after if after != before else ()))


def _money(display: Display, name: str, values: Mapping[str, Any]) -> str | None:
    currency, amount = display.money.get(name), values.get(name)
    if currency is None or type(amount) is not int:
        return None
    return show_money(
        amount, values.get(currency.removeprefix(FIELD)) if currency.startswith(FIELD) else currency
    )


def _plain(value: Any) -> Any:
    """Returns a Cedar decimal as its digits."""
    return value["__extn"]["arg"] if isinstance(value, dict) else value
