"""gec type."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from appliance.cli import options
from appliance.cli.output import reporting

app = Typer(name="type", help="Work with SO Type declarations.")


@app.command()
def check(
    file: Annotated[Path, Argument(help="The declaration, in JSON.")],
    policy: Annotated[
        Path | None, Option(metavar="FILE", help="A Cedar policy set that must fit it.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Validate a declaration, as the kernel does when it is registered."""
    with reporting(as_json) as report:
        from attestation.encoding import canonical, files
        from attestation.errors import Malformed, VerificationError
        from attestation.rules.cedar import PolicySet
        from attestation.rules.declarations import parse_declaration

        text, rules = files.read_text(file), files.read_text(policy) if policy else None
        canonical.parse(text, str(file))
        # From here on the input was read, so a fault in it is a refusal.
        try:
            declaration = parse_declaration(text, str(file))
            if rules is not None:
                PolicySet(str(policy), rules).check_fits(declaration)
        except Malformed as error:
            raise VerificationError(str(error)) from error
        machine = declaration.state_machine
        report.done(
            "The declaration is valid.",
            so_type_id=declaration.so_type_id,
            states=len(machine.states),
            transitions=len(machine.transitions),
        )
