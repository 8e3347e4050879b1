"""The public functions for verifiers. They need no network, HSM or TPM."""

from attestation.appraisal.disclosure import ValidatedAcd, verify_acd
from attestation.appraisal.kernel import AttestedKernel, verify_evidence
from attestation.appraisal.trust import Trust, load_trust
from attestation.audit.result import AuditResult
from attestation.audit.verifier import verify_audit

__all__ = [
    "AttestedKernel",
    "AuditResult",
    "Trust",
    "ValidatedAcd",
    "load_trust",
    "verify_acd",
    "verify_audit",
    "verify_evidence",
]
