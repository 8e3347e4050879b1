"""The chain from a TPM's endorsement key to its maker."""

from collections.abc import Sequence
from datetime import datetime

from cryptography import x509
from cryptography.x509 import verification

from attestation.errors import Malformed, VerificationError

EK_CERTIFICATE_USAGE = x509.ObjectIdentifier("2.23.133.8.1")


def parse_pem_certificates(pem: str, what: str) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(pem.encode())
    except (ValueError, x509.InvalidVersion) as error:
        raise Malformed(f"{what} is not an X.509 certificate in PEM form") from error


def parse_chain(chain: Sequence[bytes]) -> list[x509.Certificate]:
    try:
        return [x509.load_der_x509_certificate(der) for der in chain]
    except (ValueError, x509.InvalidVersion) as error:
        raise Malformed(f"the EK certificate chain is not strict DER: {error}") from error


def verify_endorsement(
    chain: Sequence[bytes], roots: Sequence[x509.Certificate], at: datetime
) -> x509.Certificate:
    """Returns the root that vouches for the first certificate of the chain."""
    if not roots:
        raise VerificationError("the trust file names no TPM root")
    leaf, *intermediates = parse_chain(chain)
    # The Web PKI's rules for names and usages do not apply to TPMs.
    authority = verification.ExtensionPolicy.permit_all().require_present(
        x509.BasicConstraints, verification.Criticality.AGNOSTIC, None
    )
    end_entity = verification.ExtensionPolicy.permit_all().may_be_present(
        x509.ExtendedKeyUsage, verification.Criticality.AGNOSTIC, _check_usage
    )
    policy = verification.PolicyBuilder().store(verification.Store(list(roots))).time(at)
    verifier = policy.extension_policies(ca_policy=authority, ee_policy=end_entity).build_client_verifier()
    try:
        return verifier.verify(leaf, intermediates).chain[-1]
    except verification.VerificationError as error:
        raise VerificationError(
            f"the TPM's EK certificate does not chain to a trusted root; its last known issuer is "
            f"{[leaf, *intermediates][-1].issuer.rfc4514_string()}, so a root or one of tpm.ek_intermediates "
            f"may be missing ({error})"
        ) from error


def _check_usage(_: verification.Policy, __: x509.Certificate, usage: x509.ExtendedKeyUsage | None) -> None:
    if usage is not None and EK_CERTIFICATE_USAGE not in usage:
        raise ValueError("it is not an EK certificate")
