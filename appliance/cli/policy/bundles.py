"""The arguments, the reading of bundles and the output that the `gec policy` commands share."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from appliance.cli.output import Report, invalid_as_refusal
from attestation.errors import Malformed

if TYPE_CHECKING:
    from attestation.records.governance.bundle import Bundle
    from attestation.rules.policies.policy import Policy

Folder = Annotated[Path, Argument(help="The bundle's source folder, which contains bundle.toml.")]
BundleFile = Annotated[Path, Argument(help="A bundle file from `gec policy build`.")]
FolderOrFile = Annotated[
    Path, Argument(help="A source folder that contains bundle.toml, or a built bundle file.")
]
# The number of requests that a replay shows for each policy or reason.
EXAMPLES = 3


def build_folder(folder: Path) -> "Policy":
    from appliance.authoring.folder import read_folder

    source = read_folder(folder)
    with invalid_as_refusal():
        return source.build()[0]


def read_bundle_text(file: Path) -> str:
    from attestation.encoding import files

    if files.is_folder(file) or file.name == "bundle.toml":
        folder = shlex.quote(str(file if files.is_folder(file) else file.parent))
        raise Malformed(
            f"{file} is not a built bundle; run `gec policy build {folder} --out bundle.json`, and pass that "
            "file. Two publishers must sign it with `gec policy sign` before it can be loaded. "
            f"On `gec dev`, `gec policy load-dev {folder}` does all of that"
        )
    return files.read_text(file)


def read_bundle(file: Path) -> "Bundle":
    from attestation.encoding import canonical
    from attestation.records.governance.bundle import Bundle

    return canonical.decode(read_bundle_text(file), Bundle, str(file))


def policy_facts(policy: "Policy") -> dict[str, object]:
    return {
        "cap_profile_id": policy.profile.cap_profile_id,
        "serial": policy.profile.serial,
        "cap_profile_hash": policy.hash,
        "prohibitions": policy.prohibitions.summary,
        "clearances": len(policy.profile.clearances),
        "tools": len(policy.profile.tools),
        "needs_countersignatures": policy.prohibitions.need_countersignatures,
    }


def signature_facts(bundle: "Bundle") -> dict[str, object]:
    return {"signatures": len(bundle.signatures), "countersignatures": len(bundle.countersignatures)}


def replay_facts(report: Report, policy: "Policy", *, checked: bool) -> dict[str, object]:
    """Returns the facts about the bundle's replay, if it has one."""
    if (summary := policy.profile.replay) is None:
        return {}
    if report.as_json:
        return {"replay": summary, "replay_checked": checked}
    from appliance.authoring.replay_output import describe_summary

    caveat = "" if checked else " This was not computed again; `gec policy sign --audit` does that."
    return {"replay": describe_summary(summary) + caveat}


def warning_facts(report: Report, policy: "Policy") -> dict[str, object]:
    """Prints the bundle's warnings, or returns them for the JSON output."""
    from appliance.authoring.warnings import warnings_for

    if report.as_json:
        return {"warnings": warnings_for(policy)}
    report.warn(f"{each}; see docs/tools.md#inputs" for each in warnings_for(policy))
    return {}
