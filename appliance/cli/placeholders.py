"""Replaces the Python types that Typer shows in help, such as `<list[str]>`, with plain placeholders."""

from functools import partial
from typing import Any

from typer.core import TyperGroup

from appliance.cli.repeats import warn_of_repeats

BY_TYPE = {"int": "N", "float": "NUMBER", "path": "PATH"}


class RootGroup(TyperGroup):
    """The top-level command, which sets the placeholders and warnings of all commands below it."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        _prepare(self)


def _prepare(command: Any) -> None:
    if not isinstance(command, TyperGroup):
        warn_of_repeats(command)
    for parameter in command.params:
        # Typer has no setting for this: it shows an argument's type even if the argument has a metavar.
        parameter.display_type_rich = partial(_placeholder, parameter)
    for each in getattr(command, "commands", {}).values():
        _prepare(each)


def _placeholder(parameter: Any, ctx: object) -> str | None:
    """Returns the text that follows an option in help. An argument needs none, because it has a name."""
    if parameter.param_type_name != "option":
        return None
    if parameter.metavar:
        return str(parameter.metavar)
    shown: str = parameter.display_type(ctx).strip("<>").removeprefix("list[").removesuffix("]")
    if "|" in shown:
        return shown
    return BY_TYPE.get(shown.split()[0].lower(), parameter.opts[0].lstrip("-").upper())
