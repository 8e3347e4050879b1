"""Provides a trust file that lists a kernel whose key the test holds, without starting a kernel."""

import dataclasses
from datetime import timedelta
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from attestation.encoding.keys import Jwk
from attestation.records.identity.kia_revocation import KiaRevocation
from attestation.records.identity.succession import Handover
from attestation.verify import load_trust

DAY = timedelta(days=1)


class ListedKernel:
    """Has the simulated TPM of a stored sample, and a certificate that is valid for a day around `now`."""

    def __init__(self, key, now):
        sample = load_trust(Path(__file__).parents[1] / "released/4/trust.toml")
        self.key, self.public = key, Jwk.of(key.public_key())
        self.certificate = replace(
            sample.kernels[0],
            kernel_key=self.public,
            succession=(),
            not_before=now - DAY,
            not_after=now + DAY,
        )
        self.trust = dataclasses.replace(sample, kernels=[self.certificate])

    def revoked(self, at):
        """Returns the trust file with a revocation of the key from this time on."""
        operator = self.certificate.operator_key
        revocation = KiaRevocation(1, operator, "key", self.public.fingerprint, at, "Stolen")
        return dataclasses.replace(self.trust, revocations=[revocation])

    def retired(self, at, size=1):
        """Returns the trust file with a successor, which took over at this time and log size."""
        successor = Jwk.of(Ed25519PrivateKey.generate().public_key())
        handover = Handover(1, self.public, successor, size, "0" * 64, at)
        later = replace(self.certificate, kernel_key=successor, succession=(handover,))
        return dataclasses.replace(self.trust, kernels=[self.certificate, later])
