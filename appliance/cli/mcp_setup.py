"""The `gec mcp init` and `gec mcp catalogue` commands, which join the group in gateway.py."""

import os
import shlex
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from appliance.cli import options
from appliance.cli.gateway import app
from appliance.cli.output import REFUSED, UNUSABLE, Report, invalid_as_refusal, own_name, reporting
from appliance.cli.remote import calls_kernel
from attestation.errors import Malformed

if TYPE_CHECKING:
    from appliance.authoring.tools.catalogue import Catalogue, Change
    from appliance.client import Client
    from appliance.dev.mcp_entries import Entry

CLAIM = "The read-only mark is each server's own claim, which nothing verifies."


@app.command()
def init(
    folder: Annotated[Path, Option("--dir", metavar="FOLDER", help="The folder to prepare for `gec dev`.")],
    command: Annotated[
        list[str] | None, Argument(metavar="COMMAND", help="A server's program and its arguments, after --.")
    ] = None,
    url: Annotated[str | None, Option(help="The address of a streamable HTTP server.")] = None,
    client_file: Annotated[
        Path | None, Option("--from", metavar="FILE", help="A client's JSON file with `mcpServers`.")
    ] = None,
    name: Annotated[str | None, Option(help="The server's name. The default comes from its package.")] = None,
    env: Annotated[
        list[str] | None,
        Option(
            metavar="NAME[=VALUE]",
            help="A variable for the program. Without a value, it has its present one. Repeatable.",
        ),
    ] = None,
    header: Annotated[
        str | None,
        Option(
            metavar="'NAME: VALUE'",
            help="The credential header for --url. Write ${NAME} in single quotes to use a variable.",
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """
    Put your MCP servers behind a development kernel.

    Starts each server once to list its tools, and writes the keys, the delegation, the tool catalogue and a
    starter policy. Tools that their server marks as read-only run at once, and all others wait for a human.
    Then run `gec dev --dir FOLDER`. Run this command again to add a server. It keeps your edits.
    """
    with reporting(as_json) as report:
        from appliance.dev import mcp_entries, mcp_init
        from appliance.dev.layout import DevFolder

        if sum(map(bool, (command, url, client_file))) != 1:
            raise Malformed("give one of -- COMMAND, --url and --from")
        if (env and not command) or (header and not url) or (name and client_file):
            raise Malformed("--env goes with a command, --header with --url, and --name with either")
        if name is not None and name != mcp_entries.upstream_name(name):
            raise Malformed(
                f"--name takes up to 32 of a-z, 0-9, _ and -, as in {mcp_entries.upstream_name(name)}"
            )
        if client_file:
            entries = mcp_entries.read_client_file(client_file)
        else:
            entry = _entry(command, env or [], url, header)
            entries = {name or mcp_entries.suggested_name(entry): entry}
        done = mcp_init.prepare(layout := DevFolder(folder), entries)
        left_out = {name: f"{name} is left out: {why}" for name, why in done.left_out.items()}
        report.warn(done.warnings)
        for each, text in left_out.items():
            report.warn([text], done.error_output.get(each, "").splitlines())
        if not done.servers:
            facts = asdict(done) if as_json else {}
            reason = (
                "; ".join(left_out.values()) if as_json else "no server can be used, so nothing is written"
            )
            raise report.failed(reason, UNUSABLE, **facts)
        if as_json:
            report.done("", dir=layout.path, policy=layout.policy, **asdict(done))
            return
        report.done(f"{folder} is ready for {', '.join(done.servers)}.")
        _show_tools(report, done.run_at_once, done.wait_for_a_human)
        report.done(f"The policy is in {folder / layout.policy.name}, and you can edit it.")
        start = "Restart" if layout.ready.exists() else "Start"
        report.done(f"{start} the kernel with: {own_name()} dev --dir {shlex.quote(str(folder))}")


@app.command()
@calls_kernel
def catalogue(
    client: "Client",
    report: Report,
    folder: Annotated[
        Path, Option("--policy", metavar="FOLDER", help="The bundle's source folder, which may be new.")
    ],
    upstreams: Annotated[
        list[str] | None,
        Argument(help="Upstreams in the kernel's configuration. The default is those in the catalogue."),
    ] = None,
    accept: Annotated[
        str | None,
        Option(metavar="SHA256", help="Pin the changes that an earlier run showed with this hash."),
    ] = None,
    skip_new: Annotated[
        bool, Option("--skip-new", help="Leave the new tools out of the catalogue, also in later runs.")
    ] = False,
) -> None:
    """
    Write upstreams' tools into a policy folder (operators only).

    For a new upstream, adds its tools to the catalogue with a type and a starter policy, as `gec mcp init`
    does. If a known upstream has new or changed tools, shows the differences, writes nothing and exits with
    code 1, until you pass --accept. It keeps your edits, and changes nothing on the kernel.
    """
    from appliance.authoring.tools.catalogue import Catalogue, digest_of_changes
    from appliance.authoring.tools.differences import describe_left_out
    from appliance.authoring.tools.entries import Offered

    draft = Catalogue(folder)
    if not (names := upstreams or draft.upstreams):
        raise Malformed(f"{folder} has no tools yet; name an upstream after HOST:PORT")
    offered = {}
    for name in names:
        listing = client.upstreams.listing(name)
        offered[name] = [
            Offered(each.name, each.definition_sha256, each.definition) for each in listing.tools
        ]
        draft.warnings += describe_left_out(name, listing.left_out)
    changes = [change for name, tools in offered.items() for change in draft.review(name, tools)]
    if changes and accept != (digest := digest_of_changes(changes)):
        _show_changes(report, changes)
        state = "These are not the changes that you accepted" if accept else "Nothing is pinned yet"
        facts = {"changes": [*map(asdict, changes)], "accept": digest} if report.as_json else {}
        raise report.failed(
            f"{state}. To pin them, repeat this command with --accept {digest}", REFUSED, **facts
        )
    for name, tools in offered.items():
        draft.pin(name, tools, skip_new=skip_new)
    with invalid_as_refusal():
        draft.check()
    changed = draft.save(int(client.kernel.manifest.claims.ptd_current_version or 0))
    warnings, steps = _remaining(client, draft, folder) if changed else ([], [])
    facts = {"run_at_once": draft.reads, "wait_for_a_human": draft.held, "pinned_again": draft.pinned_again}
    if report.as_json:
        report.done("", changed=changed, **facts, warnings=draft.warnings + warnings, next_steps=steps)
        return
    report.warn(draft.warnings + warnings)
    report.done(f"{folder} is written, but is not in force yet." if changed else f"{folder} is up to date.")
    if draft.pinned_again:
        report.done(f"  Pinned again:      {', '.join(draft.pinned_again)}")
    _show_tools(report, draft.reads, draft.held)
    for line in steps:
        report.done(line)


def _entry(command: list[str] | None, env: list[str], url: str | None, header: str | None) -> "Entry":
    from appliance.dev.mcp_entries import Entry, expand

    if not command:
        name, colon, value = (header or "").partition(":")
        if header and not colon:
            raise Malformed("--header takes a name and a value, as in 'Authorization: Bearer ${TOKEN}'")
        return Entry(url=url, headers={name.strip(): expand(value)} if header else {})
    variables: dict[str, str | int | bool] = {}
    for name, equals, value in (each.partition("=") for each in env):
        if not equals and name not in os.environ:
            raise Malformed("--env takes NAME=VALUE, or the name of a variable that is set")
        variables[name] = value if equals else os.environ[name]
    return Entry(command[0], command[1:], variables)


def _show_tools(report: Report, reads: list[str], held: list[str]) -> None:
    if reads:
        report.done(f"  Run at once:       {', '.join(reads)}")
    if held:
        report.done(f"  Wait for a human:  {', '.join(held)}")
    if reads:
        report.done(CLAIM)


def _show_changes(report: Report, changes: "list[Change]") -> None:
    for change in () if report.as_json else changes:
        state = "is new" if change.kind == "new" else "has changed"
        report.done(f"The tool {change.tool} of {change.upstream} {state}:")
        for line in *change.differences, *(f"Note: {each}." for each in change.notes):
            report.done(f"  {line}")


def _remaining(client: "Client", draft: "Catalogue", folder: Path) -> tuple[list[str], list[str]]:
    """Returns what would stop the kernel from loading the bundle, and the steps that put it in force."""
    from appliance.authoring.tools import starter
    from appliance.dev import folders
    from attestation.rules.declarations import parse_declaration

    index, path = draft.index, shlex.quote(str(folder))
    types = [parse_declaration(each, "a registered type") for each in client.list_types()]
    if folders.is_claimed(parent := folder.parent, "mcp-init"):
        return [], [
            "To put it in force:",
            f"  gec policy load-dev {path} --dir {shlex.quote(str(parent))}",
        ]
    warnings = [
        f"the kernel will refuse this bundle until it has the policy set {each.cedar_policy_set_uri} of the "
        f"registered type {each.so_type_id}; add it, or use the folder of the bundle in force"
        for each in types
        if each.cedar_policy_set_uri not in index.policy_sets
    ]
    steps = [
        "Review the folder. Then build the bundle, have two publishers sign it, and load it:",
        f"  gec policy build {path} --out bundle.json",
        "  gec policy sign bundle.json --key PUBLISHER.pem",
        "  gec policy load HOST:PORT bundle.json --key OPERATOR.pem",
    ]
    if starter.POLICY_URI in index.policy_sets and starter.TYPE_ID not in (each.so_type_id for each in types):
        steps.append(
            f"  gec type register HOST:PORT {shlex.quote(str(folder / starter.TYPE_FILE))} --key OPERATOR.pem"
        )
    if draft.added_to:
        scopes = " ".join(f"--scope {starter.SCOPE}:{each}" for each in draft.added_to)
        steps += [
            "An agent needs a delegation with the tools' scopes. `gec aps did KEY.pub.pem` prints a DID:",
            "  gec aps standing HOST:PORT PRINCIPAL_DID --root-for PRINCIPAL_ID --key OPERATOR.pem",
            f"""  gec object create HOST:PORT {starter.TYPE_ID} --zone-a '{{"name": "NAME"}}' """
            "--key PRINCIPAL.pem",
            "  gec aps passport --name NAME --owner OWNER --out passport.json --key AGENT.pem",
            f"  gec aps delegate HOST:PORT --object OBJECT_ID --to AGENT_DID --passport passport.json "
            f"{scopes} --reversibility irreversible --lifetime 30d --out delegation.json --key PRINCIPAL.pem",
        ]
    return warnings, steps
