"""The commands that put a bundle in force on a kernel."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option, Typer

from appliance.cli import options
from appliance.cli.output import Report, invalid_as_refusal, reporting
from appliance.cli.policy.bundles import BundleFile, Folder, read_bundle_text
from appliance.cli.remote import calls_kernel

if TYPE_CHECKING:
    from appliance.client import Client

app = Typer()


@app.command()
@calls_kernel
def load(client: "Client", report: Report, file: BundleFile) -> None:
    """
    Activate a signed bundle on a kernel (operators only).

    Its serial must be higher than that of the bundle in force, and it must have the policy set of every
    registered type. Register its new types afterwards, with `gec type register`.
    """
    report.done("The bundle is in force.", cap_profile_hash=client.load_policy(read_bundle_text(file)))


@app.command()
def load_dev(
    folder: Folder,
    appliance: Annotated[
        Path, Option("--dir", metavar="FOLDER", help="The folder in which `gec dev` is running.")
    ],
    as_json: options.Json = False,
) -> None:
    """
    Put a source folder in force on a running `gec dev`.

    Builds the bundle with the next serial, signs it with the development keys, loads it, and registers its
    types. Run it again after each edit.

    The example booking type keeps its policy. Any other registered type for which the folder has no policy
    set gets one that permits nothing.
    """
    with reporting(as_json) as report:
        from appliance.authoring.folder import read_folder
        from appliance.dev import policy_loading
        from appliance.dev.layout import DevFolder

        source = read_folder(folder)
        with invalid_as_refusal():
            loaded = policy_loading.load(DevFolder(appliance), source)
        headline = f"The bundle {'is' if loaded.changed else 'was already'} in force."
        if loaded.without_policy:
            headline += f" It permits no action on {', '.join(loaded.without_policy)}."
        facts = asdict(loaded)
        if not as_json:
            report.warn(f"{each}; see docs/tools.md#inputs" for each in facts.pop("warnings"))
        report.done(headline, **facts)
