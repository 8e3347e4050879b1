"""The `gec type` commands."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from appliance.cli import options
from appliance.cli.output import Report, invalid_as_refusal, reporting
from appliance.cli.remote import calls_kernel

if TYPE_CHECKING:
    from appliance.client import Client

app = Typer(name="type", help="Check, register and list object types (SO Types).")
Declaration = Annotated[Path, Argument(help="The type's declaration, as a JSON file.")]


@app.command()
def check(
    file: Declaration,
    policy: Annotated[
        Path | None, Option(metavar="FILE", help="A Cedar policy file to validate against the type.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """
    Validate a type declaration without a kernel.

    Runs the checks that the kernel runs when the type is registered.
    """
    with reporting(as_json) as report:
        from attestation.encoding import canonical, files
        from attestation.rules.declarations import parse_declaration
        from attestation.rules.policies.cedar import PolicySet
        from attestation.rules.policies.cedar_schema import PEER, ZONE_B, BundleInputs
        from attestation.rules.policies.cedar_syntax import check_size
        from attestation.rules.policies.type_policy import TypePolicy
        from attestation.rules.policies.vocabulary import declared_by

        text, rules = files.read_text(file), files.read_text(policy) if policy else None
        canonical.parse(text, str(file))
        with invalid_as_refusal():
            declaration = parse_declaration(text, str(file))
            if rules is not None:
                check_size(str(policy), rules)
                type_policy = TypePolicy(PolicySet.parse(str(policy), rules))
                type_policy.check_annotations(rationales=None)
                # Without a bundle, any tool and any counter that the policies read is taken to exist.
                # Likewise, any action may be one that depends on consent.
                actions = *declaration.actions, *ZONE_B, *PEER
                supplied = BundleInputs(None, type_policy.policies.counters_read, time=True, consent=actions)
                type_policy.check_fits(declaration, supplied, declared_by([declaration], {}))
        machine = declaration.state_machine
        report.done(
            "The declaration is valid.",
            so_type_id=declaration.so_type_id,
            states=len(machine.states),
            transitions=len(machine.transitions),
        )


@app.command()
@calls_kernel
def register(client: "Client", report: Report, file: Declaration) -> None:
    """
    Register an object type (operators only).

    The active policy bundle must contain the type's policy set.
    """
    from attestation.encoding import files

    report.done("The type is registered.", so_type_id=client.register_type(files.read_text(file)))


@app.command("list")
@calls_kernel
def list_types(client: "Client", report: Report) -> None:
    """
    List the registered types.

    With --json, prints their complete declarations.
    """
    report.listing("types", map(json.loads, client.list_types()), ("so_type_id", "so_type_name"))
