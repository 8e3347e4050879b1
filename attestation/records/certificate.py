"""The GEC Attestation Certificate: the operator's word that it appraised a kernel's key (KIA §4.1)."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Literal

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from msgspec import Meta, Struct

from attestation.encoding import canonical, jose, times
from attestation.encoding.keys import Jwk, Signer
from attestation.encoding.times import Time
from attestation.errors import VerificationError
from attestation.records.bundle import PUBLISHERS

TYP = "soos-gec-certificate+jws"
WHAT = "the attestation certificate"


class Platform(Struct, frozen=True):
    # The TPMT_PUBLIC of the attestation key, in base64url.
    attestation_key: str
    # The EK certificate and then its intermediates, each DER in base64url.
    ek_chain: Annotated[tuple[str, ...], Meta(min_length=1, max_length=8)]
    simulated: bool


class Certificate(Struct, frozen=True):
    version: Literal[1]
    operator_key: Jwk
    kernel_key: Jwk
    platform: Platform
    publisher_keys: Annotated[tuple[Jwk, ...], Meta(min_length=PUBLISHERS, max_length=PUBLISHERS)]
    not_before: Time
    not_after: Time

    def sign(self, operator: Signer) -> str:
        return jose.sign(self, operator, TYP)

    def check_valid(self, at: datetime) -> None:
        if not self.not_before <= at < self.not_after:
            raise VerificationError(
                f"{WHAT} is valid from {times.show(self.not_before)} to {times.show(self.not_after)}, "
                f"not at {times.show(at)}"
            )


def read_certificate(token: str) -> Certificate:
    """Without verifying it: for a token that was verified before it was recorded."""
    return canonical.convert(jose.parse(token, WHAT).claims, Certificate, WHAT)


def verify_certificate(token: str, operators: Sequence[Ed25519PublicKey]) -> Certificate:
    certificate = read_certificate(token)
    if certificate.operator_key.key not in operators:
        raise VerificationError(
            f"{WHAT} is from operator {certificate.operator_key.fingerprint}, who is not trusted"
        )
    jose.parse(token, WHAT).verify(certificate.operator_key.key, TYP)
    return certificate
