"""did:x509 issuers, which are identified by their certificate authority and their common name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path
from urllib.parse import quote

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from attestation.encoding import base64url, der
from attestation.encoding.cose import SigningKey
from attestation.encoding.digests import sha256
from attestation.errors import Malformed
from attestation.platforms.certificates import X509, leaf_first
from attestation.records.log.statement import Signed

PREFIX = "did:x509:"
MAX_CHAIN = 8
LIFETIME = timedelta(days=20 * 365)


@dataclass(frozen=True)
class Issuer:
    """An issuer that signs a kernel's checkpoints under a did:x509."""

    chain: Sequence[X509]
    key: SigningKey
    # The kernel key's authorisation of an ES256 key, or None if the kernel key itself signs.
    authorization: list[bytes] | None = None
    # Returns the time that an ES256 statement is dated with.
    now: Callable[[], datetime] = field(default=lambda: datetime.now(UTC))

    @property
    def did(self) -> str:
        return issuer_of(self.chain)

    def restate(self, checkpoint: Signed) -> bytes:
        chain = [each.der for each in self.chain]
        if self.authorization is None:
            return checkpoint.restate(self.did, chain, self.key)
        return checkpoint.restate_es256(self.did, chain, self.key, self.authorization, self.now())


def make_chain(key: ec.EllipticCurvePublicKey, name: str, now: datetime) -> list[X509]:
    """
    Certifies the key under a new root, with the extensions that strict X.509 validation demands.

    The root's private key is dropped, so no other key can ever sign under the same DID.
    """
    root_key, root_name = ec.generate_private_key(ec.SECP256R1()), f"{name}-root"

    def certify(subject: str, public: ec.EllipticCurvePublicKey, *, authority: bool) -> X509:
        names = (
            x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, each)]) for each in (root_name, subject)
        )
        issuer_name, subject_name = names
        usage = x509.KeyUsage(
            digital_signature=not authority,
            content_commitment=False,
            key_encipherment=False,
            data_encipherment=False,
            key_agreement=False,
            key_cert_sign=authority,
            crl_sign=authority,
            encipher_only=False,
            decipher_only=False,
        )
        certificate = (
            x509.CertificateBuilder(
                issuer_name,
                subject_name,
                public,
                x509.random_serial_number(),
                now - timedelta(days=1),
                now + LIFETIME,
            )
            .add_extension(x509.BasicConstraints(authority, 0 if authority else None), critical=True)
            .add_extension(usage, critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
            .add_extension(
                x509.AuthorityKeyIdentifier.from_issuer_public_key(root_key.public_key()), critical=False
            )
            .sign(root_key, hashes.SHA256())
        )
        return X509.read(certificate.public_bytes(Encoding.DER))

    return [certify(name, key, authority=False), certify(root_name, root_key.public_key(), authority=True)]


def read_chain(path: Path) -> list[X509]:
    return parse_chain([each.der for each in leaf_first(der.read_all(path))])


def parse_chain(certificates: Sequence[bytes]) -> list[X509]:
    if not 2 <= len(certificates) <= MAX_CHAIN:
        raise Malformed(
            f"a did:x509 chain must have 2 to {MAX_CHAIN} certificates, from the signer's to the root"
        )
    return [X509.read(each) for each in certificates]


def issuer_of(chain: Sequence[X509]) -> str:
    if chain[0].common_name is None:
        raise Malformed("the signer's certificate has no common name")
    # A DID must not contain a tilde, which URI quoting leaves unescaped.
    name = quote(chain[0].common_name, safe="").replace("~", "%7E")
    return f"{PREFIX}0:sha256:{base64url.encode(sha256(chain[-1].der))}::subject:CN:{name}"
