"""An object as people read it, with the labels and money formats of the policy bundle."""

from dataclasses import dataclass

from appliance.kernel.core.decision import DecisionContext
from appliance.kernel.core.entities import SovereignObject
from appliance.kernel.core.state import State
from appliance.kernel.objects import objects
from attestation.records.governance.facts import Display, Fact
from attestation.records.governance.so_type import SoType
from attestation.rules import facts
from attestation.rules.cedar_schema import READ_OBJECT, READ_STREAM


@dataclass(frozen=True)
class Summary:
    target: SovereignObject
    declaration: SoType
    reference: str | None
    # The reference comes first, and then the amounts.
    fields: tuple[Fact, ...]


def summary_of(state: State, target: SovereignObject) -> Summary:
    """
    Returns an object's reference and fields, as people read them.

    If the bundle names no reference, a unique field is used, or else one whose name ends in "reference".
    """
    declaration, values = state.types[target.so_type_id], target.zone_a
    display = state.require_policy().profile.display.get(target.so_type_id, Display())
    named = sorted(name for name in values if name.lower().endswith("reference"))
    name = next(
        (each for each in (display.reference, *declaration.unique_fields, *named) if each in values), None
    )
    fields = tuple(facts.of_fields(display, values, values))
    return Summary(target, declaration, None if name is None else str(values[name]), fields)


def describe(ctx: DecisionContext, so_id: str) -> tuple[Summary, tuple[tuple[str, str], ...]]:
    """Returns an object, and the changes of state that it has made if the caller may read its history."""
    target = objects.find_for_person(ctx, so_id, READ_OBJECT)
    return summary_of(ctx.state, target), target.path if objects.may_read(ctx, target, READ_STREAM) else ()
