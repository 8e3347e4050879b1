"""The trust file: all that a verifier believes before it has seen any evidence."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from msgspec import Struct

from attestation.encoding import files, keys
from attestation.encoding.digests import HexDigest
from attestation.errors import Malformed, checking
from attestation.platforms.endorsement import parse_pem_certificates
from attestation.records.certificate import Certificate, verify_certificate
from attestation.records.evidence import CODE_PCR, PcrIndex


class KeyAnchor(Struct, frozen=True, forbid_unknown_fields=True):
    key: str


class TpmRoot(Struct, frozen=True, forbid_unknown_fields=True):
    certificate: str
    simulated: bool


class ReferenceValues(Struct, frozen=True, forbid_unknown_fields=True):
    pcrs: dict[PcrIndex, HexDigest]

    def __post_init__(self) -> None:
        if str(CODE_PCR) not in self.pcrs:
            raise ValueError(f"PCR {CODE_PCR}, the kernel's code, is missing")


class KernelAnchor(Struct, frozen=True, forbid_unknown_fields=True):
    certificate: str


class TrustFile(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    version: Literal[1]
    operators: tuple[KeyAnchor, ...]
    tpm_roots: tuple[TpmRoot, ...]
    reference_values: tuple[ReferenceValues, ...] = ()
    transparency_services: tuple[KeyAnchor, ...] = ()
    kernels: tuple[KernelAnchor, ...] = ()


@dataclass(frozen=True)
class Trust:
    """A trust file, parsed. Get one from `load_trust`; its fields are not public."""

    operators: list[Ed25519PublicKey]
    # Whether each root is one of simulated TPMs.
    tpm_roots: dict[x509.Certificate, bool]
    reference_values: list[dict[int, bytes]]
    transparency_services: list[Ed25519PublicKey]
    # Where any are listed, no other kernel is accepted.
    kernels: list[Certificate]


def load_trust(path: files.FilePath) -> Trust:
    """Reads a trust file. Raises `Malformed`."""
    document = files.read_toml(path, TrustFile)

    def text(value: str) -> str:
        """PEM or a JWS stands for itself. Anything else names a file."""
        inline = value.lstrip().startswith(("-----BEGIN", "eyJ"))
        return (value if inline else files.read_text(Path(path).parent / value)).strip()

    with checking(str(path), Malformed):
        operators = [
            keys.parse_public(text(anchor.key), "an operator's key") for anchor in document.operators
        ]
        roots: dict[x509.Certificate, bool] = {}
        for root in document.tpm_roots:
            for certificate in parse_pem_certificates(text(root.certificate), "a TPM root"):
                roots[certificate] = root.simulated or roots.get(certificate, False)
        return Trust(
            operators,
            roots,
            [
                {int(index): bytes.fromhex(value) for index, value in values.pcrs.items()}
                for values in document.reference_values
            ],
            [
                keys.parse_public(text(anchor.key), "a transparency service's key")
                for anchor in document.transparency_services
            ],
            [verify_certificate(text(kernel.certificate), operators) for kernel in document.kernels],
        )
