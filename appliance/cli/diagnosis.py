"""The `gec status` and `gec doctor` commands."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option, Typer

from appliance.cli import options
from appliance.cli.output import REFUSED, Report, reporting
from appliance.cli.remote import calls_kernel
from attestation.encoding import times

if TYPE_CHECKING:
    from appliance.client import Client

app = Typer()


@app.command()
@calls_kernel
def status(client: "Client", report: Report) -> None:
    """
    Show the health of a running kernel (operators only).

    Attests the kernel and lists the status of its components. Exits with code 1 if the kernel is not serving.
    """
    found, kernel = client.get_status(), client.kernel
    claims = kernel.manifest.claims
    facts: dict[str, object] = {
        "kernel_id": kernel.kernel_id,
        "level": kernel.level,
        "simulated": kernel.simulated,
        "key_custody": kernel.key_custody,
        "version": claims.kernel_version,
        "tls_key_sha256": claims.tls_key_sha256,
        "cap_profile_id": claims.cap_profile_id,
        "signing": claims.signing,
        "entries": found.entries,
        "open_escalations": found.open_escalations,
        "certificate_not_after": times.show(found.certificate_not_after),
    }
    if found.collateral_not_after:
        facts["collateral_not_after"] = times.show(found.collateral_not_after)
    if found.web_certificate_not_after:
        facts["web_certificate_not_after"] = times.show(found.web_certificate_not_after)
    if found.issuer:
        facts |= {"issuer": found.issuer, **({"issuer_chain": found.issuer_chain} if report.as_json else {})}
    if report.as_json:
        facts["parts"] = list(map(asdict, found.parts))
    else:
        for number, part in enumerate(found.parts):
            same = sum(each.kind == part.kind for each in found.parts[:number])
            behind = f"; {part.backlog} entries behind" if part.backlog else ""
            facts[f"{part.kind} {same + 1}" if same else part.kind] = (
                f"{part.condition:8}  {part.detail}{behind}"
            )
    if not found.serving:
        raise report.failed("the kernel is not serving", REFUSED, **facts)
    report.done("The kernel is serving.", **facts)


@app.command()
def doctor(
    config: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="The kernel configuration to check. If omitted, the prerequisites of `gec demo` and `gec "
            "dev` are checked.",
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """
    Check this host and a configuration, and suggest fixes.

    The command changes nothing.
    """
    with reporting(as_json) as report:
        from appliance.doctor import examine

        found, facts = examine(config), dict[str, object]()
        if as_json:
            facts["findings"] = list(map(asdict, found))
        else:
            facts |= {
                each.name: f"{each.status:7}  {each.detail}" + (each.fix and f". {each.fix}")
                for each in found
            }
        if failed := [each.name for each in found if each.status == "failed"]:
            raise report.failed(f"fix these first: {', '.join(failed)}", REFUSED, **facts)
        report.done("No check failed.", **facts)
