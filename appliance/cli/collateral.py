"""The `gec collateral` commands, which get AMD's certificates and Intel's collateral to a kernel."""

from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

from appliance.cli import options
from appliance.cli.output import Report, reporting
from appliance.cli.remote import Key, calling_unattested
from attestation.errors import GecError, Malformed, VerificationError

if TYPE_CHECKING:
    from appliance.identity.collateral import Fetched, Sources

app = Typer(
    name="collateral",
    help="Supply a kernel with AMD's or Intel's certificates. Verifiers need this collateral to check the "
    "kernel's hardware report.",
)

# A function that sends a CollateralService request and returns the response.
Call = Callable[[Any], Any]
TPM_ROOT = "tpm-root.pem"


@app.command()
def fetch(
    address: Annotated[
        str | None,
        Argument(
            metavar="[HOST:PORT]",
            help="The address of a kernel, or of an image that is waiting for enrolment.",
        ),
    ] = None,
    key: Annotated[
        Path | None,
        Option(
            metavar="PEM",
            envvar="GEC_KEY",
            help="An operator's private key, for use with HOST:PORT. An image that is waiting for "
            "enrolment accepts only the root key.",
        ),
    ] = None,
    config: Annotated[
        Path | None,
        Option(
            metavar="FILE", help="The configuration file of a kernel on this machine, instead of HOST:PORT."
        ),
    ] = None,
    hardware_report: Annotated[
        Path | None,
        Option(
            "--report",
            metavar="FILE",
            help="An SEV-SNP report or a TDX quote to fetch collateral for, instead of a kernel. The "
            "collateral is saved to --out and is not delivered.",
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="FOLDER",
            help="Save a copy of the collateral in this folder, along with Google's TPM root certificate "
            "if the machine uses one.",
        ),
    ] = None,
    amd_url: Annotated[
        str | None, Option(metavar="URL", help="A mirror to use instead of AMD's key distribution service.")
    ] = None,
    intel_url: Annotated[
        str | None, Option(metavar="URL", help="A caching service (PCCS) to use instead of Intel's service.")
    ] = None,
    google_url: Annotated[
        str | None,
        Option(metavar="URL", help="A mirror from which to download Google's TPM issuer certificates."),
    ] = None,
    allow_simulated: options.AllowSimulated = False,
    as_json: options.Json = False,
) -> None:
    """
    Download a kernel's collateral and deliver it.

    Asks the kernel which hardware it runs on, downloads the vendor's collateral to this machine, verifies it,
    and sends it to the kernel.
    """
    with reporting(as_json) as report:
        from appliance.identity.collateral import fetch_collateral, signed_part
        from attestation.encoding.files import read_bytes

        sources = _sources(amd=amd_url, intel=intel_url, google=google_url)
        if hardware_report and out and not (address or config):
            found = fetch_collateral(signed_part(read_bytes(hardware_report)), (), sources, datetime.now(UTC))
            report.done("The collateral matches the report.", **_accept(found, out, allow_simulated))
        elif address and key and not (config or hardware_report):
            with calling_unattested(address, key) as call:
                _renew(call, sources, out, allow_simulated, report)
        elif config and not (address or hardware_report):
            _renew(_on_this_machine(config), sources, out, allow_simulated, report)
        else:
            raise Malformed("give HOST:PORT with --key, or --config, or --report with --out")


@app.command()
def deliver(
    address: options.Kernel,
    paths: Annotated[
        list[Path],
        Argument(
            metavar="FILE...",
            help="AMD's certificates in PEM or DER, or one JSON file of Intel's collateral.",
        ),
    ],
    key: Key,
    as_json: options.Json = False,
) -> None:
    """
    Deliver collateral that you already have.

    The kernel accepts it only if it matches the kernel's own hardware report.
    """
    with reporting(as_json) as report:
        from appliance.wire.collateral_pb2 import DeliverCollateralRequest
        from attestation.encoding import der, files
        from attestation.platforms.certificates import certificates_among

        if len(paths) == 1 and paths[0].suffix.lower() == ".json":
            data = files.read_text(paths[0]).encode()
        else:
            # A PEM file may also contain a private key, so only its certificates are sent.
            found = certificates_among(each for path in paths for each in der.read_all(path))
            data = b"".join(each.der for each in found)
        if not data:
            raise Malformed(f"{paths[0]} holds no certificate and no collateral")
        with calling_unattested(address, key) as call:
            reply = call(DeliverCollateralRequest(collateral=data))
        report.done(_delivered(reply), not_after=reply.not_after.ToDatetime(UTC))


def _renew(call: Call, sources: "Sources", out: Path | None, allow_simulated: bool, report: Report) -> None:
    from appliance.host import disk, vendors
    from appliance.identity.collateral import fetch_collateral, fetch_tpm_issuers
    from appliance.wire import collateral_pb2 as wire
    from attestation.encoding import der
    from attestation.records.identity.certificate import TDX_KINDS

    machine = call(wire.DescribeHardwareRequest())
    known = list(machine.host_certificates)
    if machine.collateral and machine.tee not in TDX_KINDS:
        known += der.parse_all(machine.collateral, "the machine's certificates")
    found = fetch_collateral(
        machine.report, known, sources, datetime.now(UTC), allow_simulated=allow_simulated
    )
    facts = {"tee": machine.tee, **_accept(found, out, allow_simulated)}
    # A machine that waits for collateral stops listening once it has it, so one call delivers everything.
    request = wire.DeliverCollateralRequest(collateral=found.data)
    if machine.tpm_certificate:
        try:
            *issuers, root = fetch_tpm_issuers(machine.tpm_certificate, sources)
        except GecError:
            # The collateral expires, so an outage at Google must not hold it back.
            call(request)
            raise
        request.tpm_issuers.extend(each.der for each in issuers)
        if root.sha256 not in vendors.GOOGLE_ROOTS and not allow_simulated:
            facts["tpm_root"] = (
                f"NOT SAVED: {root.sha256} is not one of the Google roots that this release knows"
            )
        elif out:
            disk.write_file(out / TPM_ROOT, root.pem)
            facts["tpm_root"] = out / TPM_ROOT
    reply = call(request)
    report.done(_delivered(reply), **facts | {"not_after": reply.not_after.ToDatetime(UTC)})


def _accept(found: "Fetched", out: Path | None, allow_simulated: bool) -> dict[str, object]:
    """Saves a copy of the collateral if `out` is set, and returns the fields to report."""
    from appliance.host import disk

    if found.simulated and not allow_simulated:
        raise VerificationError(
            "the report is signed under a root that is neither AMD's nor Intel's; "
            "to accept that, pass --allow-simulated"
        )
    facts = {**found.facts, "simulated": found.simulated, "not_after": found.not_after}
    if out:
        disk.make_folder(out)
        disk.write_file(out / found.file_name, found.data)
        facts["path"] = out / found.file_name
    return facts


def _delivered(reply: Any) -> str:
    warning = (
        f" Verifiers refuse the kernel unless they accept that {reply.warning}." if reply.warning else ""
    )
    return f"The collateral is delivered, and in use.{warning}"


def _sources(**given: str | None) -> "Sources":
    from appliance.host.remote import check_url
    from appliance.identity.collateral import Sources

    named = {name: url for name, url in given.items() if url is not None}
    for name, url in named.items():
        try:
            check_url(url)
        except ValueError as error:
            raise Malformed(f"--{name}-{error}") from error
    return Sources(**named)


def _on_this_machine(path: Path) -> Call:
    from appliance.api.grpc.attestation import deliver_collateral, describe_hardware
    from appliance.custody.tpm import Tpm
    from appliance.runtime.config import load_config
    from appliance.runtime.custody import open_tee
    from appliance.wire.collateral_pb2 import DescribeHardwareRequest

    config = load_config(path)
    tee = open_tee(config, tpm := Tpm(config.tpm))

    def call(request: Any) -> Any:
        if isinstance(request, DescribeHardwareRequest):
            return describe_hardware(tee, tpm)
        return deliver_collateral(tee, tpm, request)

    return call
