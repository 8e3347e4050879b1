"""An issuer that is named by its certificate authority and its common name."""

from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

from attestation.encoding import base64url, der
from attestation.encoding.digests import sha256
from attestation.errors import Malformed
from attestation.platforms.certificates import X509

PREFIX = "did:x509:"
MAX_CHAIN = 8


def read_chain(path: Path) -> list[X509]:
    return parse_chain(der.read_all(path))


def parse_chain(certificates: Sequence[bytes]) -> list[X509]:
    if not 2 <= len(certificates) <= MAX_CHAIN:
        raise Malformed(f"a did:x509 takes 2 to {MAX_CHAIN} certificates, from the signer's to the root")
    return [X509.read(each) for each in certificates]


def issuer_of(chain: Sequence[X509]) -> str:
    if chain[0].common_name is None:
        raise Malformed("the signer's certificate has no common name")
    # A DID may not hold a tilde, which URIs leave as it is.
    name = quote(chain[0].common_name, safe="").replace("~", "%7E")
    return f"{PREFIX}0:sha256:{base64url.encode(sha256(chain[-1].der))}::subject:CN:{name}"
