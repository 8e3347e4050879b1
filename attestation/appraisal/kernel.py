"""
Appraisal of a kernel, along the chain of trust from the operator's key and hardware roots to the manifest.
"""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Self

from msgspec import Struct

from attestation.appraisal.checklist import Checklist, Finding, Link
from attestation.appraisal.platform import (
    LEVEL_3_LINKS,
    UNPROTECTED_VTPM,
    AppraisalContext,
    appraise_platform,
    check_simulation,
)
from attestation.appraisal.tpm import attestation_key
from attestation.appraisal.trust import Reference, Trust
from attestation.encoding import canonical, times
from attestation.encoding.canonical import JsonObject
from attestation.errors import VerificationError, checking
from attestation.platforms.platform_key import verify_platform_key
from attestation.records.identity.certificate import (
    TPM_ONLY_LEVEL,
    Certificate,
    KeyCustody,
    verify_certificate,
)
from attestation.records.identity.evidence import Evidence, binding, check_nonce, last_measured
from attestation.records.identity.kia_revocation import check_not_revoked
from attestation.records.identity.manifest import PIN_NOT_SEALED, SIMULATED_HARDWARE, Manifest, SignedManifest

UNSEALED_PIN = "the token's PIN is not sealed, so other software may sign with the key"
CUSTODY: dict[KeyCustody, str] = {
    "hsm": "the key was generated in a PKCS#11 token, and cannot be extracted",
    "tpm": "the key is sealed by the TPM to the approved boot, and is in the clear in the kernel's memory",
}


class AttestationResponse(Struct, frozen=True):
    """A kernel's unverified response to an attestation challenge."""

    manifest: JsonObject
    evidence: JsonObject

    @classmethod
    def read(cls, text: bytes | str) -> Self:
        return canonical.decode(text, cls, "the attestation")


@dataclass(frozen=True)
class AttestedKernel:
    """
    A kernel whose evidence has been verified against a trust file.

    The public attributes are `kernel_id`, `level`, `simulated`, `vouched_by`, `key_custody` and `warnings`.
    `level` is 2, or 3 in an attested trusted execution environment (TEE). `vouched_by` says who vouches that
    the TPM is genuine, such as its manufacturer or a cloud provider.
    """

    # The fingerprint of the kernel's signing key.
    kernel_id: str
    # The level that the evidence supports: 2, or 3 for an attested TEE.
    level: int
    # Whether the HSM, the TPM or the TEE is simulated.
    simulated: bool
    certificate: Certificate
    manifest: SignedManifest
    # A description of who vouches that the TPM is genuine, such as its manufacturer or a cloud provider.
    vouched_by: str
    # Sentences about weaknesses that did not cause the verification to fail.
    warnings: tuple[str, ...] = ()

    @property
    def key_custody(self) -> KeyCustody:
        """Returns where the kernel's signing key is kept: "hsm" or "tpm"."""
        return self.certificate.custody

    def check_tls_key(self, spki_hash: str) -> None:
        """
        Checks that a server's TLS key is the one in the attested manifest.

        `spki_hash` is the SHA-256 of the key's SubjectPublicKeyInfo, in hex. Raises `VerificationError` if
        the keys differ.
        """
        if spki_hash != self.manifest.claims.tls_key_sha256:
            raise VerificationError("the server's TLS key is not the one in the attested manifest")


def verify_evidence(
    answer: bytes | str,
    trust: Trust,
    *,
    nonce: bytes,
    at: datetime | None = None,
    allow_simulated: bool = False,
) -> AttestedKernel:
    """
    Verifies a kernel's manifest and evidence against a trust file.

    `answer` is the body of the kernel's response from `/v1/attestation`, and `nonce` is the challenge that
    was sent in the request. `at` is the time of verification, by default the current time. A kernel on
    simulated hardware is accepted only with `allow_simulated`.

    Raises `VerificationError` if a check fails, and `Malformed` if `answer` is not an attestation response or
    the nonce is invalid.
    """
    check_nonce(nonce)
    parsed, context = AttestationResponse.read(answer), AppraisalContext(trust, times.or_now(at), Checklist())
    with checking("the attestation"):
        return appraise_kernel(parsed, nonce, context, allow_simulated)


def appraise_kernel(
    answer: AttestationResponse, nonce: bytes, context: AppraisalContext, allow_simulated: bool
) -> AttestedKernel:
    """Checks each link in the checklist's order, and stops at the first that fails."""
    trust, at, checklist = context.trust, context.at, context.checklist
    with checklist.at(Link.KERNEL_KEY) as finding:
        manifest = SignedManifest.read(answer.manifest)
        claims = manifest.claims
        certificate = verify_certificate(claims.attestation_certificate, trust.operators)
        certificate.check_valid(at)
        if certificate.shadow_of:
            raise VerificationError("the certificate belongs to a shadow that has not been promoted")
        trust.check_kernel(certificate, at)
        key = certificate.kernel_key
        finding.holds(f"certified by operator {certificate.operator_key.fingerprint}")
    with checklist.at(Link.KEY_CUSTODY) as finding:
        trust.check_custody(certificate.custody)
        finding.holds(f"{certificate.custody}: {CUSTODY[certificate.custody]}")
    with checklist.at(Link.MANIFEST) as finding:
        manifest.verify(key.key)
        if not context.defer_freshness:
            claims.check_fresh(at)
        elif claims.attestation_timestamp > at:
            # The verifier's clock may be the wrong one, and that must not hide a revocation.
            check_not_revoked(trust.revocations, key.fingerprint, manifest.hash, claims.attestation_timestamp)
        _check_agreement(claims, certificate)
        check_not_revoked(trust.revocations, key.fingerprint, manifest.hash, at)
        finding.holds(f"signed by the kernel key at {times.show(claims.attestation_timestamp)}")
    with checklist.at(Link.QUOTE):
        evidence = Evidence.from_cmw(answer.evidence)
        bound = binding(evidence.quoted_nonce(nonce), key.key, manifest.hash)
    if certificate.platform.tee is None:
        # Credential activation can take a TPM several seconds, and without a TEE it cannot raise the level.
        context = replace(context, activate=None)
    context = replace(context, operator=certificate.operator_key.key)
    platform = appraise_platform(evidence, certificate.platform, bound, context)
    with checklist.at(Link.RUNTIME_LOG) as finding:
        _check_measured(manifest, evidence)
        finding.holds("the log ends with this manifest and its policy bundle")
    with checklist.at(Link.PLATFORM_KEY) as finding:
        _appraise_platform_key(claims, certificate, platform.reference, finding)
    with checklist.at(Link.SEALED_PIN) as finding:
        _appraise_sealing(claims, finding)
    with checklist.at(Link.LEVEL) as finding:
        level = _derive_level(
            claims, checklist.gaps(*LEVEL_3_LINKS, Link.PLATFORM_KEY, Link.SEALED_PIN), trust
        )
        (finding.holds if level > TPM_ONLY_LEVEL else finding.falls_short)(
            f"the evidence shows level {level}"
        )
    with checklist.at(Link.HARDWARE) as finding:
        check_simulation(simulated := platform.simulated or _declares_simulation(claims), allow_simulated)
        if simulated:
            finding.falls_short("the HSM, the TPM or the TEE is SIMULATED")
        else:
            finding.holds("no part is known to be simulated")
    reference = platform.reference
    exceptions = (
        platform.tee and platform.tee.warning,
        reference.until and f"the release {reference.release}, until {reference.until}",
    )
    warnings = tuple(exception_warning(each) for each in exceptions if each)
    return AttestedKernel(
        key.fingerprint, level, simulated, certificate, manifest, platform.vouched_by, warnings
    )


def exception_warning(accepted: str) -> str:
    """Returns the warning about something that passed only because the trust file makes an exception."""
    return f"Accepted only under a temporary exception in the trust file: {accepted}."


def _check_agreement(manifest: Manifest, certificate: Certificate) -> None:
    if manifest.kernel_keypair_fingerprint != certificate.kernel_key.fingerprint:
        raise VerificationError("the manifest and its certificate specify different kernel keys")
    if manifest.operator_identity != certificate.operator_key.fingerprint:
        raise VerificationError("the manifest and its certificate specify different operators")
    if manifest.publisher_keys != tuple(key.fingerprint for key in certificate.publisher_keys):
        raise VerificationError("the manifest and its certificate specify different policy publishers")
    if (manifest.key_custody or "hsm") != certificate.custody:
        raise VerificationError("the manifest and its certificate specify different key custody")


def _appraise_sealing(manifest: Manifest, finding: Finding) -> None:
    if PIN_NOT_SEALED in manifest.deployment_constraints:
        finding.falls_short(UNSEALED_PIN)
    elif manifest.key_custody == "tpm":
        finding.holds("there is no PIN: the key itself is sealed")
    else:
        finding.holds("the kernel got the token's PIN from the TPM")


def _declares_simulation(manifest: Manifest) -> bool:
    """
    Returns whether the manifest declares simulated hardware.

    With TPM custody, `hardware_backed` is no sign of simulation: below Level 3 it is false on real hardware
    too, because the host can read the kernel's memory.
    """
    unbacked = not manifest.hardware_backed and manifest.key_custody != "tpm"
    return unbacked or SIMULATED_HARDWARE in manifest.deployment_constraints


def _check_measured(manifest: SignedManifest, evidence: Evidence) -> None:
    if last_measured(evidence.runtime_log, "manifest") != manifest.hash:
        raise VerificationError("the manifest is not the last one that the TPM measured")
    policy = manifest.claims.cap_profile_hash
    if policy and last_measured(evidence.runtime_log, "policy") != policy.removeprefix("sha256:"):
        raise VerificationError("the manifest's policy bundle is not the last one that the TPM measured")


def _appraise_platform_key(
    manifest: Manifest, certificate: Certificate, reference: Reference, finding: Finding
) -> None:
    if manifest.platform_key is None:
        finding.falls_short("the manifest has no platform key")
        return
    verify_platform_key(manifest.platform_key, attestation_key(certificate.platform))
    policy = manifest.platform_key.pcr_values
    for index, value in reference.pcrs.items():
        if index not in reference.registers.changing and policy.get(index) != value:
            raise VerificationError(f"the platform key is not tied to the approved value of PCR {index}")
    finding.holds("the key signs only in this TPM, under the approved PCR values")


def _derive_level(manifest: Manifest, gaps: list[str], trust: Trust) -> int:
    """
    Returns the level that the evidence supports, and rejects a manifest that claims a higher one.

    Two gaps lower the level without causing a rejection. The first is an unprotected vTPM, because each
    verifier decides for itself whether an SVSM protects its vTPM. The second is an unsealed PIN in a manifest
    without `key_custody`, because the releases that wrote such manifests claimed Level 3 in that case.
    """
    level = TPM_ONLY_LEVEL if gaps else 3
    excused = {UNPROTECTED_VTPM, *([] if manifest.key_custody else [UNSEALED_PIN])}
    claimed = level if excused.issuperset(gaps) else manifest.conformance_level
    for who, least in ("the manifest claims", claimed), ("the trust file requires", trust.minimum_level):
        if least > level:
            raise VerificationError(f"{who} level {least}, but the evidence shows {level}: {'; '.join(gaps)}")
    return level
