"""Verification of a TPM quote."""

from collections.abc import Mapping

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa

from attestation.encoding.digests import sha256
from attestation.errors import VerificationError
from attestation.platforms.tpm_structures import PublicArea, parse_public, parse_quote, parse_signature

FIXED_TPM, FIXED_PARENT, SENSITIVE_DATA_ORIGIN = 0x2, 0x10, 0x20
RESTRICTED, DECRYPT, SIGN = 0x10000, 0x20000, 0x40000
ATTESTATION_KEY = FIXED_TPM | FIXED_PARENT | SENSITIVE_DATA_ORIGIN | RESTRICTED | SIGN
MIN_RSA_BITS = 2048


def verify_quote(
    attestation_key: bytes, quote: bytes, signature: bytes, pcrs: Mapping[int, bytes], qualifying_data: bytes
) -> None:
    """Once this has returned, `pcrs` is what the TPM that holds the key held."""
    public = parse_public(attestation_key)
    _check_key(public)
    _check_signature(public, quote, parse_signature(signature))
    info = parse_quote(quote)
    if info.qualifying_data != qualifying_data:
        raise VerificationError("the quote was made for another nonce, kernel key or manifest")
    # The digest alone does not say which PCR a value came from.
    if sorted(pcrs) != info.selection:
        raise VerificationError(f"the quote covers PCRs {info.selection}, but values came for {sorted(pcrs)}")
    if sha256(b"".join(pcrs[index] for index in info.selection)) != info.pcr_digest:
        raise VerificationError("the PCR values are not the ones that the TPM signed")


def _check_key(public: PublicArea) -> None:
    if public.attributes & (ATTESTATION_KEY | DECRYPT) != ATTESTATION_KEY:
        raise VerificationError(
            "the attestation key is not a restricted signing key that is fixed to its TPM"
        )
    if isinstance(public.key, rsa.RSAPublicKey) and public.key.key_size < MIN_RSA_BITS:
        raise VerificationError(f"the attestation key has fewer than {MIN_RSA_BITS} bits")


def _check_signature(public: PublicArea, quote: bytes, signature: bytes) -> None:
    try:
        if isinstance(public.key, rsa.RSAPublicKey):
            public.key.verify(signature, quote, padding.PKCS1v15(), hashes.SHA256())
        else:
            public.key.verify(signature, quote, ec.ECDSA(hashes.SHA256()))
    except InvalidSignature as error:
        raise VerificationError("the quote is not signed by the attestation key") from error
