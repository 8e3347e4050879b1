"""The `gec verify kernel` and `evidence` commands, which report an appraisal as a checklist and an EAR."""

import secrets
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from appliance.cli import options
from appliance.cli.output import REFUSED, Report, reporting, verified
from attestation.encoding import base64url, times
from attestation.errors import VerificationError, checking

if TYPE_CHECKING:
    from attestation.appraisal.kernel import AttestedKernel
    from attestation.appraisal.platform import AppraisalContext

app = Typer()

EarKey = Annotated[
    Path | None,
    Option(
        metavar="PEM", help="Your Ed25519 private key. Signs the result as an EAT Attestation Result (EAR)."
    ),
]


@app.command()
def kernel(
    address: options.Kernel,
    trust: options.Trust,
    allow_simulated: options.AllowSimulated = False,
    at: options.At = None,
    ear_key: EarKey = None,
    as_json: options.Json = False,
) -> None:
    """
    Verify a running kernel's hardware and software.

    Requests fresh evidence from the kernel, and checks it against your trust file.
    """
    with reporting(as_json) as report:
        from appliance.client.connection import attest
        from appliance.client.pinning import NONCE_BYTES
        from appliance.wire.address import Address

        nonce, target = secrets.token_bytes(NONCE_BYTES), Address.parse(address)

        def appraise(context: "AppraisalContext") -> "AttestedKernel":
            found = attest(target, context, nonce, allow_simulated, options.TIMEOUT_SECONDS)
            found.channel.close()
            return found.kernel

        _report_appraisal(report, appraise, nonce, trust, at, ear_key)


@app.command()
def evidence(
    file: Annotated[Path, Argument(help="A saved response from the kernel's /v1/attestation route.")],
    trust: options.Trust,
    nonce: Annotated[str, Option(metavar="BASE64URL", help="The nonce that was sent in the request.")],
    allow_simulated: options.AllowSimulated = False,
    at: options.At = None,
    ear_key: EarKey = None,
    as_json: options.Json = False,
) -> None:
    """Verify a kernel's saved attestation evidence offline."""
    with reporting(as_json) as report:
        from attestation.appraisal.kernel import AttestationResponse, appraise_kernel
        from attestation.encoding.files import read_text
        from attestation.records.identity.evidence import check_nonce

        answer, nonce_bytes = AttestationResponse.read(read_text(file)), base64url.decode(nonce, "the nonce")
        check_nonce(nonce_bytes)

        def appraise(context: "AppraisalContext") -> "AttestedKernel":
            with checking(str(file)):
                return appraise_kernel(answer, nonce_bytes, context, allow_simulated)

        _report_appraisal(report, appraise, nonce_bytes, trust, at, ear_key)


def _report_appraisal(
    report: Report,
    appraise: Callable[["AppraisalContext"], "AttestedKernel"],
    nonce: bytes,
    trust: Path,
    at: str | None,
    ear_key: Path | None,
) -> None:
    from attestation.appraisal.checklist import Checklist
    from attestation.appraisal.ear import ear_claims
    from attestation.appraisal.platform import AppraisalContext
    from attestation.encoding import files, jose
    from attestation.verify import load_trust

    signer = files.read_private_key(ear_key) if ear_key else None
    context = AppraisalContext(load_trust(trust), times.or_now(options.time_of(at)), Checklist())

    def result(found: "AttestedKernel | None") -> dict[str, object]:
        findings, ear = context.checklist.findings, ear_claims(context.checklist, found, nonce, context.at)
        signed = {"ear_jwt": jose.sign(ear, signer, "JWT")} if signer else {}
        if report.as_json:
            return {
                "checklist": {str(link): asdict(each) for link, each in findings.items()},
                "ear": ear,
                **signed,
            }
        return {
            **{str(link): f"{each.status:12}  {each.detail}".strip() for link, each in findings.items()},
            **signed,
        }

    try:
        found = appraise(context)
    except VerificationError as error:
        raise report.failed(str(error), REFUSED, **result(None)) from error
    facts: dict[str, object] = {
        "kernel_id": found.kernel_id,
        "level": found.level,
        "simulated": found.simulated,
        "key_custody": found.key_custody,
        "vouched_by": found.vouched_by,
        "cap_profile_hash": found.manifest.claims.cap_profile_hash,
        "manifest_hash": found.manifest.hash,
        "tls_key_sha256": found.manifest.claims.tls_key_sha256,
    }
    if web_keys := found.manifest.claims.web_keys_sha256:
        facts["web_keys_sha256"] = web_keys if report.as_json else " ".join(web_keys)
    if report.as_json:
        facts["warnings"] = found.warnings
    report.done(
        " ".join([verified("The kernel", found.simulated), *found.warnings]), **facts, **result(found)
    )
