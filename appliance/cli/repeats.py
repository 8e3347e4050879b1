"""Warns when an option that takes one value is repeated, because Typer silently keeps only the last."""

import sys
from collections import Counter
from typing import Any


def warn_of_repeats(command: Any) -> None:
    """Adds the warning to a command. It is no error, because a script may override an option."""
    parse = command.parse_args

    def parse_and_warn(ctx: Any, args: list[str]) -> Any:
        given = [] if ctx.resilient_parsing else command.make_parser(ctx).parse_args(list(args))[2]
        for option, count in Counter(given).items():
            if count > 1 and not (option.multiple or option.is_flag):
                print(
                    f"warning: {option.opts[0]} takes one value, so only the last one is used",
                    file=sys.stderr,
                )
        return parse(ctx, args)

    command.parse_args = parse_and_warn
