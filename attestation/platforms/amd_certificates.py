"""
The chain from the key that signs SEV-SNP reports to AMD's root.

A VCEK has the serial number 0, which RFC 5280 forbids and `cryptography` has said it will refuse. So
asn1crypto reads these, and signatures are verified over their original bytes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Self

from asn1crypto import x509 as asn1
from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes

from attestation.encoding import times
from attestation.encoding.digests import sha256_hex
from attestation.errors import Malformed, VerificationError

# From the SHA-256 of each ARK certificate to its product line.
AMD_ROOTS = {
    "69d063b45344d26a2e94e1f4210de49ef555308287d4c174445c95639a540bcd": "milan",
    "4c6598d19c18719c5dfd4a7d335f674e5bfe1d8f800cea2cf270c10d103db2f1": "genoa",
    "1f084161a44bb6d93778a904877d4819cafa5d05ef4193b2ded9dd9c73dd3f6a": "turin",
}
PSS = padding.PSS(padding.MGF1(hashes.SHA384()), hashes.SHA384.digest_size)


@dataclass(frozen=True)
class AmdCertificate:
    """Read, and not yet verified."""

    sha256: str
    name: str
    serial: int
    is_authority: bool
    not_before: datetime
    not_after: datetime
    key: PublicKeyTypes
    extensions: Mapping[str, bytes]
    signed: bytes
    signature: bytes

    @classmethod
    def read(cls, der: bytes) -> Self:
        try:
            parsed = asn1.Certificate.load(der, strict=True)
            body = parsed["tbs_certificate"]
            if body["signature"].dump() != parsed["signature_algorithm"].dump():
                raise ValueError("it names two signature algorithms")
            return cls(
                sha256=sha256_hex(der),
                name=str(parsed.subject.native.get("common_name")),
                serial=parsed.serial_number,
                is_authority=bool(parsed.ca),
                not_before=parsed.not_valid_before,
                not_after=parsed.not_valid_after,
                key=serialization.load_der_public_key(parsed.public_key.dump()),
                extensions={each["extn_id"].dotted: bytes(each["extn_value"]) for each in body["extensions"]},
                signed=body.dump(),
                signature=parsed.signature,
            )
        except (ValueError, TypeError, LookupError, AttributeError, UnsupportedAlgorithm) as error:
            raise Malformed("a certificate is not X.509") from error


def verify_chain(
    leaf: AmdCertificate,
    chain: Sequence[AmdCertificate],
    roots: Mapping[str, str],
    at: datetime,
    revocation_list: bytes | None,
) -> str:
    """`chain` is the intermediate and the root, in either order. Returns the root's product line."""
    if len(chain) != 2:
        raise Malformed(
            f"the chain must hold the ASK or ASVK and the ARK, and holds {len(chain)} certificates"
        )
    intermediate, root = sorted(chain, key=lambda each: each.sha256 in roots)
    if root.sha256 not in roots:
        raise VerificationError("the chain does not end in one of AMD's roots for Milan, Genoa or Turin")
    _check_signed(intermediate, root)
    _check_signed(leaf, intermediate)
    for each in leaf, intermediate, root:
        if not each.not_before <= at <= each.not_after:
            raise VerificationError(
                f"the certificate {each.name} is valid from {times.show(each.not_before)} "
                f"to {times.show(each.not_after)}, not at {times.show(at)}"
            )
    if revocation_list is not None:
        _check_not_revoked(intermediate, root, revocation_list, at)
    return roots[root.sha256]


def _check_signed(certificate: AmdCertificate, issuer: AmdCertificate) -> None:
    try:
        _signing_key(issuer).verify(certificate.signature, certificate.signed, PSS, hashes.SHA384())
    except InvalidSignature as error:
        raise VerificationError(f"{issuer.name} did not sign the certificate {certificate.name}") from error


def _signing_key(issuer: AmdCertificate) -> rsa.RSAPublicKey:
    if not (issuer.is_authority and isinstance(issuer.key, rsa.RSAPublicKey)):
        raise VerificationError(f"{issuer.name} is not an authority with an RSA key")
    return issuer.key


def _check_not_revoked(intermediate: AmdCertificate, root: AmdCertificate, der: bytes, at: datetime) -> None:
    """The root's list names intermediates. A VCEK has no serial of its own: a minimum TCB retires it."""
    try:
        revoked = x509.load_der_x509_crl(der)
        genuine = revoked.is_signature_valid(_signing_key(root))
    except (ValueError, x509.InvalidVersion, UnsupportedAlgorithm) as error:
        raise Malformed("the revocation list is not an X.509 CRL") from error
    if not genuine:
        raise VerificationError(f"{root.name} did not sign the revocation list")
    if revoked.next_update_utc is None or not revoked.last_update_utc <= at <= revoked.next_update_utc:
        raise VerificationError(f"the revocation list is not the one in force at {times.show(at)}")
    if revoked.get_revoked_certificate_by_serial_number(intermediate.serial):
        raise VerificationError(f"the certificate {intermediate.name} is revoked")
