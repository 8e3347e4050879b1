"""The operator's appraisal of a new kernel key. Only a key that passes is certified."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from tpm2_pytss.types import TPM2B_PUBLIC, TPMT_PUBLIC, TPMT_SYM_DEF_OBJECT
from tpm2_pytss.utils import make_credential

from appliance.custody.hsm import HsmKey
from appliance.custody.measurements import Measurements
from appliance.custody.settings import TpmSettings
from appliance.custody.tpm import Tpm
from attestation.appraisal.platform import appraise_evidence, appraise_tpm, check_simulation, ek_chain
from attestation.appraisal.trust import Trust
from attestation.encoding import base64url, files, times
from attestation.encoding.keys import Jwk, Signer
from attestation.errors import Malformed, Unavailable, VerificationError
from attestation.platforms.endorsement import parse_chain, parse_pem_certificates
from attestation.records.bundle import PUBLISHERS
from attestation.records.certificate import Certificate, Platform
from attestation.records.evidence import binding

POSSESSION_PREFIX = b"soos-gec enrolment 1\x00"


@dataclass(frozen=True)
class Candidate:
    """The kernel's side. Nothing that it says is believed until it is appraised."""

    key: HsmKey
    tpm: Tpm
    measurements: Measurements
    settings: TpmSettings

    def platform(self) -> Platform:
        chain = [self.tpm.ek_certificate()]
        for path in self.settings.ek_intermediates:
            certificates = parse_pem_certificates(files.read_text(path), str(path))
            chain += [certificate.public_bytes(serialization.Encoding.DER) for certificate in certificates]
        return Platform(
            base64url.encode(self.tpm.attestation_key()),
            tuple(map(base64url.encode, chain)),
            self.key.simulated or self.tpm.is_simulated(),
        )


@dataclass(frozen=True)
class Operator:
    root_key: Signer
    trust: Trust
    publishers: Sequence[Ed25519PublicKey]
    validity: timedelta
    allow_simulated: bool


def enrol(operator: Operator, candidate: Candidate, earlier: Sequence[Certificate], now: datetime) -> str:
    """
    Returns the attestation certificate. `earlier` are certificates that are known beside the trust file's.

    1. The EK certificate chains to a trusted root, and a known kernel key stays with its TPM and operator.
    2. Credential activation shows that the attestation key is in that TPM.
    3. A fresh quote binds the kernel key, and shows approved code.
    4. The token holds the private half of the kernel key.
    """
    trust, root = operator.trust, Jwk.of(operator.root_key.public_key())
    publishers = tuple(Jwk.of(key) for key in operator.publishers)
    if len(publishers) != PUBLISHERS or len(set(publishers)) != PUBLISHERS:
        raise Malformed(f"enrolment needs {PUBLISHERS} different publisher keys")
    if root.key not in trust.operators:
        raise VerificationError("the root key is not among the trust file's operators")
    key, platform = candidate.key.public_key(), candidate.platform()
    # 1
    simulated = appraise_tpm(platform, trust, now)
    check_simulation(simulated, operator.allow_simulated)
    for known in (*earlier, *trust.kernels):
        if known.kernel_key.key == key:
            _check_unmoved(known, platform, root)
    # 2
    _check_activation(candidate, platform)
    # 3
    challenge = binding(secrets.token_bytes(32), key, None)
    appraise_evidence(candidate.measurements.evidence(challenge), platform, challenge, trust)
    # 4. `sign` fails unless the public key verifies what the token made.
    candidate.key.sign(POSSESSION_PREFIX + challenge)

    start = now.replace(microsecond=0) - times.CLOCK_SKEW
    appraised = Platform(platform.attestation_key, platform.ek_chain, simulated)
    certificate = Certificate(1, root, Jwk.of(key), appraised, publishers, start, start + operator.validity)
    return certificate.sign(operator.root_key)


def _check_unmoved(known: Certificate, platform: Platform, root: Jwk) -> None:
    if known.platform.ek_chain[0] != platform.ek_chain[0]:
        raise VerificationError("this kernel key is already enrolled with another TPM")
    if known.operator_key != root:
        raise VerificationError("this kernel key is already enrolled by another operator")


def _check_activation(candidate: Candidate, platform: Platform) -> None:
    """The EK comes from its certificate, and the key's name from the public area that will be certified."""
    endorsement_key = parse_chain(ek_chain(platform))[0].public_key()
    if not isinstance(endorsement_key, rsa.RSAPublicKey):
        raise VerificationError("the EK certificate is not for an RSA key")
    pem = endorsement_key.public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    public = TPM2B_PUBLIC.from_pem(pem, symmetric=TPMT_SYM_DEF_OBJECT.parse("aes128cfb"))
    name = TPMT_PUBLIC.unmarshal(base64url.decode(platform.attestation_key, "the key"))[0].get_name()
    secret = secrets.token_bytes(32)
    credential, seed = make_credential(public, secret, name)
    refused = (
        "credential activation failed: the attestation key is not in the TPM that the EK certificate names"
    )
    try:
        answer = candidate.tpm.activate_credential(bytes(credential), bytes(seed))
    except Unavailable as error:
        raise VerificationError(f"{refused} ({error})") from error
    if not secrets.compare_digest(answer, secret):
        raise VerificationError(refused)
