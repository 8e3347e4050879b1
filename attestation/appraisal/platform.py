"""Appraisal of a TPM and of what it measured. Enrolment and every later challenge use the same checks."""

from collections.abc import Mapping
from datetime import datetime

from attestation.appraisal.trust import Trust
from attestation.encoding import base64url
from attestation.errors import VerificationError
from attestation.platforms.endorsement import verify_endorsement
from attestation.platforms.quote import verify_quote
from attestation.records.certificate import Platform
from attestation.records.evidence import RUNTIME_PCR, Evidence, replay


def appraise_tpm(platform: Platform, trust: Trust, at: datetime) -> bool:
    """Checks the EK certificate's chain, and returns whether the platform is simulated."""
    root = verify_endorsement(ek_chain(platform), list(trust.tpm_roots), at)
    return platform.simulated or trust.tpm_roots[root]


def ek_chain(platform: Platform) -> list[bytes]:
    return [base64url.decode(der, "the EK certificate chain") for der in platform.ek_chain]


def appraise_evidence(evidence: Evidence, platform: Platform, binding: bytes, trust: Trust) -> None:
    key = base64url.decode(platform.attestation_key, "the attestation key")
    verify_quote(key, evidence.quote, evidence.signature, evidence.pcrs, binding)
    _check_reference_values(evidence.pcrs, trust)
    if evidence.pcrs.get(RUNTIME_PCR) != replay(event.digest for event in evidence.runtime_log):
        raise VerificationError(f"the runtime log does not replay to the quoted PCR {RUNTIME_PCR}")


def check_simulation(simulated: bool, allow_simulated: bool) -> None:
    if simulated and not allow_simulated:
        raise VerificationError(
            "the kernel runs on simulated hardware, which protects no key; "
            "to accept that, pass --allow-simulated (in Python, allow_simulated=True)"
        )


def _check_reference_values(pcrs: Mapping[int, bytes], trust: Trust) -> None:
    if not trust.reference_values:
        raise VerificationError("the trust file has no reference values")
    differences = min(
        (
            [index for index, value in values.items() if pcrs.get(index) != value]
            for values in trust.reference_values
        ),
        key=len,
    )
    if differences:
        index = differences[0]
        found = pcrs[index].hex() if index in pcrs else "not quoted"
        raise VerificationError(f"PCR {index} is {found}, which matches no reference value in the trust file")
