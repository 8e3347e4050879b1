"""The options that select decisions, which a query and a report share."""

import inspect
import re
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from attestation.encoding import times
from attestation.errors import Malformed

if TYPE_CHECKING:
    from attestation.audit.view.filters import Filter

# A command calls this inside `reporting`, so that a bad value is reported like any other.
Selection = Callable[[], "Filter"]
Names = list[str] | None
Since = Annotated[
    str | None,
    Option("--since", metavar="TIME", help="Only from this RFC 3339 time, or this date in UTC, onwards."),
]
Until = Annotated[
    str | None,
    Option(
        "--until",
        metavar="TIME",
        help="Only before this RFC 3339 time, or up to the end of this date in UTC.",
    ),
]


class Outcome(StrEnum):
    PERMIT = "permit"
    DENY = "deny"
    HELD = "held"


def _only(flag: str, metavar: str, what: str) -> Any:
    return Option(flag, metavar=metavar, help=f"Only the decisions {what}. Repeatable.")


def _filter(
    *,
    agents: Annotated[Names, _only("--agent", "NAME", "on this agent's requests, by its name or DID")] = None,
    principals: Annotated[Names, _only("--principal", "NAME", "on this principal's objects")] = None,
    approvers: Annotated[Names, _only("--approver", "NAME", "that this human approved")] = None,
    actions: Annotated[Names, _only("--action", "NAME", "on this action, or on a tool of this name")] = None,
    tools: Annotated[
        Names, _only("--tool", "NAME", "on this tool, and on transitions that it performs")
    ] = None,
    outcomes: Annotated[
        list[Outcome] | None, _only("--outcome", "permit|deny|held", "with this outcome")
    ] = None,
    deny_codes: Annotated[Names, _only("--deny-code", "CODE", "with this deny code")] = None,
    policies: Annotated[Names, _only("--policy", "ID", "that the policy with this @id determined")] = None,
    objects: Annotated[Names, _only("--object", "NAME", "on the object with this reference or id")] = None,
    fields: Annotated[
        Names, _only("--field", "K=V", "where a Zone A field or a tool's input has this value")
    ] = None,
    rested_on: Annotated[
        Names,
        _only(
            "--rested-on",
            "ID",
            "that depended on this key, mandate, delegation, instruction, policy, bundle or tool definition",
        ),
    ] = None,
    since: Since = None,
    until: Until = None,
) -> "Filter":
    from attestation.audit.view.filters import Filter

    start, end = period_of(since, until)
    return Filter(
        agents=agents or (),
        principals=principals or (),
        approvers=approvers or (),
        actions=actions or (),
        tools=tools or (),
        outcomes=[each.value for each in outcomes or ()],
        deny_codes=[each.upper() for each in deny_codes or ()],
        policies=policies or (),
        objects=objects or (),
        fields=[_field(each) for each in fields or ()],
        rested_on=rested_on or (),
        since=start,
        until=end,
    )


def with_selection(command: Callable[..., None]) -> Callable[..., None]:
    """Replaces the command's parameter `selection` with the options that select decisions."""
    options = inspect.signature(_filter).parameters
    own = [each for each in inspect.signature(command).parameters.values() if each.name != "selection"]

    def run(**given: Any) -> None:
        chosen = {name: given.pop(name) for name in options}
        command(**given, selection=lambda: _filter(**chosen))

    parameters = [*(each.replace(kind=each.KEYWORD_ONLY) for each in own), *options.values()]
    run.__dict__["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    run.__name__, run.__doc__ = command.__name__, command.__doc__
    return run


def period_of(since: str | None, until: str | None) -> tuple[datetime | None, datetime | None]:
    """Returns a period's start and end. A date stands for its whole day, so one date in both is that day."""
    start, end = _moment(since, days_later=0), _moment(until, days_later=1)
    if start and end and start >= end:
        raise Malformed("the period ends before it starts; check --since and --until")
    return start, end


def _moment(text: str | None, days_later: int) -> datetime | None:
    if text is None or not re.fullmatch("[0-9]{4}-[0-9]{2}-[0-9]{2}", text):
        return None if text is None else times.parse(text)
    try:
        return datetime.combine(date.fromisoformat(text), time(), UTC) + timedelta(days_later)
    except (ValueError, OverflowError) as error:
        raise Malformed(f"{text!r} is not a date such as 2026-05-24") from error


def _field(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise Malformed(f"--field takes a name and a value, such as reference=PAY-0017, and not {text!r}")
    return name, value
