"""
Parsing and path verification for the X.509 certificates of hardware manufacturers.

`cryptography` rejects unsorted names and has announced that it will reject a serial number of 0, but
manufacturers have shipped both. So asn1crypto parses these certificates, and signatures are verified over the
original bytes.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Any, Self

from asn1crypto import parser, pem
from asn1crypto import x509 as asn1
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.asymmetric.types import PublicKeyTypes

from attestation.encoding import times
from attestation.encoding.digests import sha256_hex
from attestation.encoding.keys import MIN_RSA_BITS
from attestation.errors import Malformed, VerificationError

HASHES = {each.name: each for each in (hashes.SHA256(), hashes.SHA384(), hashes.SHA512())}
MIN_CURVE_BITS = 256
UNDERSTOOD = {
    "basic_constraints",
    "key_usage",
    "extended_key_usage",
    "subject_alt_name",
    "certificate_policies",
}


@dataclass(frozen=True)
class X509:
    """A certificate that has been parsed but not verified."""

    der: bytes
    name: str
    common_name: str | None
    issuer_name: str
    subject: bytes
    issuer: bytes
    serial: int
    is_authority: bool
    max_path_length: int | None
    # This is None if the certificate has no extended key usage.
    usages: frozenset[str] | None
    unknown_critical: frozenset[str]
    not_before: datetime
    not_after: datetime
    key: PublicKeyTypes
    extensions: Mapping[str, bytes]
    signed: bytes
    signature: bytes
    scheme: str
    hash: str

    @classmethod
    def read(cls, data: bytes) -> Self:
        """Parses a DER certificate. Trailing bytes are ignored, because a TPM pads its stored certificate."""
        try:
            der = data[: parser.peek(data)]
            parsed, contents = asn1.Certificate.load(der, strict=True), parser.parse(der)[4]
            body, algorithm = parsed["tbs_certificate"], parsed["signature_algorithm"]
            if body["signature"].dump() != algorithm.dump() or parsed["signature_value"].unused_bits:
                raise ValueError(
                    "the certificate has two signature algorithms, or a signature with unused bits"
                )
            if any(each.utcoffset() is None for each in (parsed.not_valid_before, parsed.not_valid_after)):
                raise ValueError("a validity time has no time zone")
            usage, extended = parsed.key_usage_value, parsed.extended_key_usage_value
            common = parsed.subject.native.get("common_name")
            return cls(
                der=der,
                name=_name(parsed.subject),
                common_name=common if isinstance(common, str) else None,
                issuer_name=_name(parsed.issuer),
                subject=parsed.subject.dump(),
                issuer=parsed.issuer.dump(),
                serial=parsed.serial_number,
                is_authority=bool(parsed.ca) and (usage is None or "key_cert_sign" in usage.native),
                max_path_length=parsed.max_path_length,
                usages=None if extended is None else frozenset(each.dotted for each in extended),
                unknown_critical=frozenset(parsed.critical_extensions - UNDERSTOOD),
                not_before=parsed.not_valid_before,
                not_after=parsed.not_valid_after,
                key=serialization.load_der_public_key(parsed.public_key.dump()),
                extensions={each["extn_id"].dotted: bytes(each["extn_value"]) for each in body["extensions"]},
                signed=contents[: parser.peek(contents)],
                signature=parsed.signature,
                scheme=algorithm.signature_algo,
                hash=algorithm.hash_algo,
            )
        except (ValueError, TypeError, LookupError, AttributeError, UnsupportedAlgorithm) as error:
            raise Malformed("a certificate is not X.509") from error

    @property
    def sha256(self) -> str:
        return sha256_hex(self.der)

    @property
    def pem(self) -> bytes:
        return bytes(pem.armor("CERTIFICATE", self.der))

    def is_signed_by(self, issuer: "X509") -> bool:
        key, algorithm = issuer.key, HASHES.get(self.hash)
        if algorithm is None or not is_strong(key):
            return False
        try:
            if isinstance(key, ec.EllipticCurvePublicKey) and self.scheme == "ecdsa":
                key.verify(self.signature, self.signed, ec.ECDSA(algorithm))
            elif isinstance(key, rsa.RSAPublicKey) and self.scheme == "rsassa_pkcs1v15":
                key.verify(self.signature, self.signed, padding.PKCS1v15(), algorithm)
            elif isinstance(key, rsa.RSAPublicKey) and self.scheme == "rsassa_pss":
                key.verify(self.signature, self.signed, pss(algorithm), algorithm)
            else:
                return False
        except InvalidSignature:
            return False
        return True


def certificates_among(blocks: Iterable[bytes]) -> list[X509]:
    """Returns the distinct certificates among the blocks of a PEM file, and skips the other blocks."""
    found = []
    for block in dict.fromkeys(blocks):
        with suppress(Malformed):
            found.append(X509.read(block))
    return found


def leaf_first(blocks: Iterable[bytes]) -> list[X509]:
    """Orders the certificates of one chain from the leaf to the root. The path is not verified."""
    given = [X509.read(each) for each in dict.fromkeys(blocks)]
    if all(_issued(issuer, each) for each, issuer in pairwise(given)):
        return given
    chain = [each for each in given if not any(_issued(each, other) for other in given)][:1]
    while chain and (issuers := [each for each in given if each not in chain and _issued(each, chain[-1])]):
        chain.append(issuers[0])
    if len(chain) != len(given):
        raise Malformed(f"the certificates do not form one chain: {', '.join(each.name for each in given)}")
    return chain


def roots_among(blocks: Iterable[bytes]) -> list[X509]:
    """Returns the top certificate of each chain among the blocks."""
    given = [X509.read(each) for each in dict.fromkeys(blocks)]
    return [
        each
        for each in given
        if each.subject == each.issuer or not any(_issued(other, each) for other in given)
    ]


def _issued(issuer: X509, certificate: X509) -> bool:
    # A name may be encoded in more than one way, in which case the signature shows the issuer.
    return issuer is not certificate and (
        issuer.subject == certificate.issuer or certificate.is_signed_by(issuer)
    )


def is_strong(key: PublicKeyTypes) -> bool:
    if isinstance(key, rsa.RSAPublicKey):
        return key.key_size >= MIN_RSA_BITS
    return isinstance(key, ec.EllipticCurvePublicKey) and key.key_size >= MIN_CURVE_BITS


def pss(algorithm: hashes.HashAlgorithm) -> padding.PSS:
    return padding.PSS(padding.MGF1(algorithm), padding.PSS.AUTO)


def verify_path(path: Sequence[X509], at: datetime) -> None:
    """Verifies a path that runs from a leaf to a root. The caller must already trust the root."""
    for below, (certificate, issuer) in enumerate(pairwise(path)):
        if not issuer.is_authority or (issuer.max_path_length is not None and issuer.max_path_length < below):
            raise VerificationError(f"{issuer.name} is not an authority that may issue {certificate.name}")
        if not certificate.is_signed_by(issuer):
            raise VerificationError(f"{issuer.name} did not sign the certificate {certificate.name}")
    for each in path:
        if each.unknown_critical:
            raise VerificationError(
                f"the certificate {each.name} has the critical extension {min(each.unknown_critical)}, "
                "which this release does not know"
            )
        if not each.not_before <= at <= each.not_after:
            raise VerificationError(
                f"the certificate {each.name} is valid from {times.show(each.not_before)} "
                f"to {times.show(each.not_after)}, not at {times.show(at)}"
            )


def _name(name: Any) -> str:
    """Returns a name to show in messages. An EK certificate may have no subject."""
    return str(name.native.get("common_name") or name.human_friendly or "without a name")
