"""gec aps."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from appliance.cli import options
from appliance.cli.output import Report, reporting
from appliance.cli.remote import Key, calls_kernel, duration, read_token
from attestation.errors import Malformed

if TYPE_CHECKING:
    from appliance.client import Client
    from attestation.encoding.keys import Signer

app = Typer(name="aps", help="Agent passports: identities, delegations and receipts.")
Did = Annotated[str, Argument(help="A did:aps or a did:key.")]
Values = Annotated[list[str] | None, Option("--value", help="A principle's identifier. Repeatable.")]
PassportFile = Annotated[
    Path | None, Option(metavar="FILE", help="The subject's passport, unless the kernel has it.")
]
ForRoot = Annotated[str | None, Option("--object", metavar="ID", help="For a root: your object.")]


@app.command()
def did(file: Annotated[Path, Argument(help="A public key.")], as_json: options.Json = False) -> None:
    """Print the DID of an identity whose first key this is."""
    with reporting(as_json) as report:
        from attestation.encoding import dids, files

        report.done("The key's DID:", did=dids.did_of(files.read_public_key(file)))


@app.command()
def passport(
    key: Key,
    name: Annotated[str, Option(help="The agent's name.")],
    owner: Annotated[str, Option(help="Who answers for it. The log keeps both.")],
    out: options.NewFile,
    lifetime: Annotated[str, Option(help="Such as 8h or 30d.")] = "365d",
    as_json: options.Json = False,
) -> None:
    """Sign an agent's passport with its own key."""
    with reporting(as_json) as report:
        from appliance.client import aps, read_private_key
        from appliance.host import disk

        signer = read_private_key(key)
        signed = aps.issue_passport(signer, name=name, owner=owner, lifetime=duration(lifetime))
        disk.new_line(out, signed)
        report.done(
            "The passport is signed. If its key is a rotated one, the agent keeps its first DID.",
            did=aps.did_of(signer.public_key()),
            path=out,
        )


@app.command()
@calls_kernel
def standing(
    client: "Client",
    report: Report,
    did: Did,
    root_for: Annotated[
        str | None, Option(metavar="PARTY", help="Enrol it as a root of authority for this human principal.")
    ] = None,
    reputation: Annotated[int, Option(min=0, max=100, help="Its score.")] = 0,
    values: Values = None,
    barred: Annotated[bool, Option("--barred", help="Deny all that rests on it.")] = False,
) -> None:
    """As an operator, sign your record of an identity. It replaces the whole of the last one."""
    client.passports.record_standing(
        did, reputation=reputation, values=values or (), root_for=root_for, barred=barred
    )
    report.done(
        "The record is in force.",
        did=did,
        root_for=root_for,
        reputation=reputation,
        values=values or [],
        barred=barred,
    )


@app.command()
@calls_kernel
def delegate(
    client: "Client",
    report: Report,
    to: Annotated[str, Option(metavar="DID", help="The subject.")],
    out: options.NewFile,
    so_id: ForRoot = None,
    parent: Annotated[Path | None, Option(metavar="FILE", help="For a child: your own delegation.")] = None,
    passport: PassportFile = None,
    scope: Annotated[list[str] | None, Option(help="Such as travel:book or travel:*. Repeatable.")] = None,
    lifetime: Annotated[str | None, Option(help="Such as 8h or 30d.")] = None,
    reversibility: Annotated[str | None, Option(help="tentative, compensable or irreversible.")] = None,
    budget: Annotated[
        int | None,
        Option(min=0, help="For all calls together, in whole units. A root without one has no limit."),
    ] = None,
    unit: Annotated[str | None, Option(help="The budget's, such as iso4217:USD:minor.")] = None,
    per_action: Annotated[int | None, Option(min=0, help="For one call.")] = None,
    depth: Annotated[int, Option(min=0, max=255, help="How often it can be passed on.")] = 0,
    reputation: Annotated[int | None, Option(min=0, max=100, help="The most that counts.")] = None,
    values: Values = None,
    issuer: Annotated[str | None, Option(metavar="DID", help="A root's own, if its key is rotated.")] = None,
    *,
    signer: "Signer",
) -> None:
    """Sign and register a delegation. Where you give nothing, a child has its parent's terms but depth."""
    from appliance.client import aps
    from appliance.host import disk
    from attestation.records.aps.delegation import Delegation

    if (so_id is None) == (parent is None):
        raise Malformed("give either --object, for a root delegation, or --parent, for a child")
    above = read_token(parent) if parent else None
    if above is not None and budget is not None and unit is None:
        unit = getattr(Delegation.parse(above).authority.spend, "unit", None)
    if (budget is None) != (unit is None) or (budget is None and per_action is not None):
        raise Malformed("--budget and --unit go together, and --per-action goes with them")
    signed = aps.issue_delegation(
        signer,
        to,
        parent=above,
        scopes=scope or None,
        lifetime=None if lifetime is None else duration(lifetime),
        budget=None if budget is None else aps.Budget(str(unit), budget, per_action),
        depth=depth,
        reputation=reputation,
        values=values or (),
        reversibility=reversibility,
        issuer=issuer,
    )
    with disk.new_file(out, disk.PUBLIC) as file:
        name = client.passports.delegate(
            signed, so_id=so_id, passport=read_token(passport) if passport else None
        )
        file.write(f"{signed}\n".encode())
    report.done(
        "The delegation is registered.", delegation_id=name, path=out, **json.loads(signed)["authority"]
    )


@app.command()
@calls_kernel
def register(
    client: "Client",
    report: Report,
    delegation: Annotated[Path | None, Option(metavar="FILE", help="An AuthorityDelegationV1.")] = None,
    passport: PassportFile = None,
    so_id: ForRoot = None,
) -> None:
    """Register a delegation that was signed elsewhere, or a passport alone, as to renew it."""
    text = read_token(passport) if passport else None
    if delegation:
        name = client.passports.delegate(read_token(delegation), so_id=so_id, passport=text)
        report.done("The delegation is registered.", delegation_id=name)
    elif text is not None and not so_id:
        report.done("The passport is registered.", did=client.passports.register(text))
    else:
        raise Malformed("give --delegation, or --passport alone")


@app.command()
@calls_kernel
def revoke(
    client: "Client",
    report: Report,
    delegation_id: Annotated[str, Argument(help="sha256: and its hash.")],
    reason: Annotated[str, Option(help="For the log.")],
) -> None:
    """Revoke a delegation and all that derive from it, for good."""
    client.passports.revoke(delegation_id, reason)
    report.done("The delegation is revoked.", delegation_id=delegation_id)


@app.command("list")
@calls_kernel
def list_delegations(
    client: "Client",
    report: Report,
    so_id: Annotated[
        str | None, Option("--object", metavar="ID", help="Without it, your own chains.")
    ] = None,
) -> None:
    """Print delegations, with what each has spent."""
    rows = [asdict(each) for each in client.passports.delegations(so_id)]
    report.listing("delegations", ({"delegation": json.loads(row.pop("json")), **row} for row in rows))


@app.command()
@calls_kernel
def rotate(
    client: "Client",
    report: Report,
    old_key: Annotated[Path, Option(metavar="PEM", help="The private key to retire. --key is the new one.")],
    overlap: Annotated[str | None, Option(help="How long both serve, such as 24h.")] = None,
    emergency: Annotated[bool, Option("--emergency", help="The old key ends at once.")] = False,
    *,
    signer: "Signer",
) -> None:
    """Give an identity a new key. Its DID, its passport and its delegations stay."""
    from appliance.client import aps, read_private_key

    if emergency == (overlap is not None):
        raise Malformed("give either --overlap or --emergency")
    lasts = None if overlap is None else duration(overlap)
    rotation = aps.sign_rotation(read_private_key(old_key), signer.public_key(), overlap=lasts)
    report.done("The key is rotated.", did=client.passports.rotate(rotation))


@app.command()
@calls_kernel
def resolve(client: "Client", report: Report, did: Did, out: options.NewFile) -> None:
    """Write an identity's DID document, with its key history."""
    from appliance.host import disk

    disk.new_line(out, client.passports.resolve(did))
    report.done("The DID document is written.", path=out)


@app.command()
@calls_kernel
def call(
    client: "Client", report: Report, call_id: Annotated[str, Argument(help="The receipt_id of its intent.")]
) -> None:
    """Print how a tool call stands, and what its receipts say."""
    found = client.passports.call(call_id)
    said = {each["receipt_type"]: each["result"] for each in map(json.loads, found.receipts)}
    report.done(f"The call is {found.state}.", state=found.state, **said)


@app.command()
@calls_kernel
def receipts(client: "Client", report: Report, so_id: options.SoId, out: options.NewFile) -> None:
    """Write all receipts of an object, one on each line."""
    from appliance.host import disk

    with disk.new_file(out) as file:
        count = sum(bool(file.write(f"{line}\n".encode())) for line in client.passports.receipts(so_id))
    report.done("The receipts are written.", receipts=count, path=out)
