"""
The state disk's key. The TPM derives it, and only for software that the operator has approved.

A sealed blob would not do: anyone can seal to a policy, so a host could bring a disk whose key it knows.
"""

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from tpm2_pytss.constants import ESYS_TR, TPM2_ALG
from tpm2_pytss.types import TPM2B_PUBLIC

from appliance.custody.approved_policy import ApprovedPolicy, storage_key
from appliance.custody.nv import GENERATION
from appliance.custody.tpm import Tpm
from attestation.platforms import tpm_structures as tpm2

# Without userWithAuth, only the policy lets it work.
ATTRIBUTES = tpm2.RESIDENT | tpm2.SIGN | tpm2.NO_DA
CONTEXT = b"soos-gec state 1"
KEY_BYTES, CHECK_BYTES = 64, 32


def derive_disk_key(tpm: Tpm, policy: ApprovedPolicy, salt: bytes) -> tuple[bytes, bytes]:
    """The key for AES-256-XTS, and a public value by which to know it again."""
    with tpm.connected() as use:
        generation = GENERATION.start(use)
    approval = policy.fitting(generation, "the state disk")
    template = TPM2B_PUBLIC.parse("hmac:sha256", ATTRIBUTES, authPolicy=policy.digest)
    with tpm.connected() as use:
        session = policy.meet(use, approval, storage_key(use))
        secret = use.esapi.hmac(use.primary(template, ESYS_TR.OWNER), salt, TPM2_ALG.SHA256, session1=session)
    both = HKDF(hashes.SHA256(), KEY_BYTES + CHECK_BYTES, None, CONTEXT).derive(bytes(secret))
    return both[:KEY_BYTES], both[KEY_BYTES:]
