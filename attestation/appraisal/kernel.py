"""Appraisal of a kernel: from the operator's key and the TPM's root down to the manifest."""

from dataclasses import dataclass
from datetime import datetime
from typing import Final

from attestation.appraisal.platform import appraise_evidence, appraise_tpm, check_simulation
from attestation.appraisal.trust import Trust
from attestation.encoding.canonical import JsonObject
from attestation.errors import VerificationError
from attestation.records.certificate import Certificate, verify_certificate
from attestation.records.evidence import Evidence, binding, last_measured
from attestation.records.manifest import SIMULATED_HARDWARE, Manifest, SignedManifest

# A TPM shows what runs, but not that the host is shut out. Level 3 takes a TEE report.
TPM_ONLY_LEVEL: Final = 2


@dataclass(frozen=True)
class AttestedKernel:
    """What the evidence showed. Public: `kernel_id`, `level` and `simulated`."""

    kernel_id: str
    level: int
    simulated: bool
    certificate: Certificate
    manifest: SignedManifest

    def check_tls_key(self, spki_hash: str) -> None:
        if spki_hash != self.manifest.claims.tls_key_sha256:
            raise VerificationError("the server's TLS key is not the one that the attested manifest names")


def appraise_kernel(
    manifest_document: JsonObject,
    cmw: JsonObject,
    nonce: bytes,
    trust: Trust,
    at: datetime,
    allow_simulated: bool,
) -> AttestedKernel:
    """
    1. A trusted operator certified the kernel key, and the certificate is valid.
    2. That key signed the manifest, which is fresh and agrees with the certificate.
    3. The TPM's EK certificate chains to a trusted root.
    4. Its attestation key quoted the nonce, the kernel key and the manifest, with approved PCRs.
    5. The manifest and the policy bundle that it names are the last that were measured.
    6. The manifest claims no more than that, and simulated hardware is refused unless allowed.
    """
    manifest = SignedManifest.read(manifest_document)
    claims = manifest.claims
    # 1
    certificate = verify_certificate(claims.attestation_certificate, trust.operators)
    certificate.check_valid(at)
    key = certificate.kernel_key
    if trust.kernels and key not in (listed.kernel_key for listed in trust.kernels):
        raise VerificationError(f"the kernel key {key.fingerprint} is not among the trust file's kernels")
    # 2
    manifest.verify(key.key)
    claims.check_fresh(at)
    _check_agreement(claims, certificate)
    # 3
    simulated = appraise_tpm(certificate.platform, trust, at)
    # 4
    evidence = Evidence.from_cmw(cmw)
    appraise_evidence(evidence, certificate.platform, binding(nonce, key.key, manifest.hash), trust)
    # 5
    if last_measured(evidence.runtime_log, "manifest") != manifest.hash:
        raise VerificationError("the manifest is not the last one that the TPM measured")
    policy = claims.cap_profile_hash and claims.cap_profile_hash.removeprefix("sha256:")
    if policy and last_measured(evidence.runtime_log, "policy") != policy:
        raise VerificationError("the manifest's policy bundle is not the last one that the TPM measured")
    # 6. The manifest's word can lower the result, and never raise it.
    if claims.conformance_level > TPM_ONLY_LEVEL:
        raise VerificationError(f"the manifest claims level {claims.conformance_level} without a TEE report")
    simulated = simulated or not claims.hardware_backed or SIMULATED_HARDWARE in claims.deployment_constraints
    check_simulation(simulated, allow_simulated)
    return AttestedKernel(key.fingerprint, claims.conformance_level, simulated, certificate, manifest)


def _check_agreement(manifest: Manifest, certificate: Certificate) -> None:
    if manifest.kernel_keypair_fingerprint != certificate.kernel_key.fingerprint:
        raise VerificationError("the manifest names another kernel key than its certificate")
    if manifest.operator_identity != certificate.operator_key.fingerprint:
        raise VerificationError("the manifest names another operator than its certificate")
    if manifest.publisher_keys != tuple(key.fingerprint for key in certificate.publisher_keys):
        raise VerificationError("the manifest names other policy publishers than its certificate")
