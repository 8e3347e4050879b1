"""The `gec verify bootlog`, `snp` and `tdx` commands, which each check one piece of hardware evidence."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from appliance.cli import options
from appliance.cli.output import reporting
from attestation.encoding import times
from attestation.errors import Malformed

app = Typer()


@app.command()
def bootlog(
    file: Annotated[Path, Argument(help="A boot log in the TCG event log format.")],
    as_json: options.Json = False,
) -> None:
    """
    Compute the TPM register (PCR) values from a boot log.

    A boot log is not signed, so compare the result with a TPM quote.
    """
    with reporting(as_json) as report:
        from attestation.encoding import files
        from attestation.platforms.boot_log import replay_boot_log

        facts = asdict(replay_boot_log(files.read_bytes(file)))
        banks = {
            name: {str(n): value.hex() for n, value in bank.items()}
            for name, bank in facts.pop("pcrs").items()
        }
        flat = {f"{name}:{index}": value for name, bank in banks.items() for index, value in bank.items()}
        report.done("The log replays to these values.", **facts, **({"pcrs": banks} if as_json else flat))


@app.command()
def snp(
    file: Annotated[
        Path, Argument(metavar="REPORT", help="An SEV-SNP attestation report, or Azure's HCL report.")
    ],
    cert: Annotated[
        Path,
        Option(
            metavar="FILE",
            help="A PEM or DER file with the certificate of the key that signed the report (VCEK or VLEK).",
        ),
    ],
    chain: Annotated[
        list[Path] | None,
        Option(
            metavar="FILE",
            help="A file with AMD's intermediate (ASK or ASVK) and root (ARK) certificates, if --cert "
            "lacks them. Repeatable.",
        ),
    ] = None,
    crl: Annotated[Path | None, Option(metavar="FILE", help="AMD's revocation list, in PEM or DER.")] = None,
    min_tcb: Annotated[
        list[str] | None,
        Option(
            metavar="PART=N", help="The minimum version of a firmware component, such as snp=24. Repeatable."
        ),
    ] = None,
    vmpl: Annotated[
        int | None, Option(min=0, max=3, help="The VM privilege level (VMPL) that the report must come from.")
    ] = None,
    at: options.At = None,
    as_json: options.Json = False,
) -> None:
    """Verify an SEV-SNP report against AMD's roots, offline."""
    with reporting(as_json) as report:
        from attestation.encoding import der, files
        from attestation.encoding.keys import spki_hash
        from attestation.platforms import azure
        from attestation.platforms.certificates import certificates_among
        from attestation.platforms.snp import SnpPolicy, is_signed_by, verify_snp_report

        policy = SnpPolicy(
            minimum_tcb=options.minimums(min_tcb, "--min-tcb", "snp=24"),
            vmpl=vmpl,
            revocation_list=der.parse_revocation_list(files.read_bytes(crl), crl) if crl else None,
        )
        when = times.or_now(options.time_of(at))
        data = files.read_bytes(file)
        hcl = azure.read_hcl_report(data) if data.startswith(azure.MAGIC) else None
        signed = hcl.snp_report if hcl else data
        given = certificates_among(each for path in (cert, *(chain or ())) for each in der.read_all(path))
        if not given:
            raise Malformed(f"{cert} holds no X.509 certificate")
        signer = next((each for each in given if is_signed_by(signed, each)), given[0])
        found = verify_snp_report(
            signed, signer.der, [each.der for each in given if each != signer], policy, when
        )
        facts = _in_hex(asdict(found)) | {"policy": hex(found.policy), "revocation_checked": bool(crl)}
        if hcl:
            claims = hcl.verified_claims(found.report_data)
            facts |= {
                "user_data": claims.user_data.hex(),
                "ak_spki_sha256": spki_hash(claims.attestation_key),
            }
        report.done("The report is genuine. Compare its measurement with the value that you expect.", **facts)


@app.command()
def tdx(
    file: Annotated[Path, Argument(metavar="QUOTE", help="A TDX quote.")],
    collateral: Annotated[
        Path, Option(metavar="FILE", help="Intel's collateral, in the JSON format of dcap-qvl.")
    ],
    ccel: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="An event log (CCEL) that must reproduce the quote's measurement registers (RTMRs).",
        ),
    ] = None,
    at: options.At = None,
    as_json: options.Json = False,
) -> None:
    """Verify a TDX quote against Intel's root, offline."""
    with reporting(as_json) as report:
        from attestation.encoding import files
        from attestation.platforms.tdx import check_event_log, verify_tdx_quote

        when = times.or_now(options.time_of(at))
        claims = verify_tdx_quote(files.read_bytes(file), files.read_text(collateral), when).claims
        if ccel:
            check_event_log(claims, files.read_bytes(ccel))
        facts = _in_hex(asdict(claims)) | {"rtmr": [each.hex() for each in claims.rtmr]}
        report.done(
            "The quote is genuine, and its TCB is up to date. Compare its measurements with the values "
            "that you expect.",
            **facts,
        )


def _in_hex(facts: dict[str, object]) -> dict[str, object]:
    return {name: value.hex() if isinstance(value, bytes) else value for name, value in facts.items()}
