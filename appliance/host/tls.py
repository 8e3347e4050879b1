"""TLS settings for connecting to a configured server."""

import ssl
from pathlib import Path

from attestation.encoding import der
from attestation.errors import Malformed


def read_authorities(path: Path) -> str:
    """
    Returns a file's certificates as PEM, for the `cadata` argument of the ssl module.

    After reading DER, that module reports any earlier error in the thread's OpenSSL queue as its own, and
    a PKCS#11 module such as SoftHSM leaves one there. Reading PEM is not affected.
    """
    return "".join(map(ssl.DER_cert_to_PEM_cert, der.read_all(path)))


def client_context(ca_file: Path | None) -> ssl.SSLContext:
    """Returns a client context that trusts the CAs in `ca_file`, or the system's CAs if it is None."""
    try:
        return ssl.create_default_context(cadata=read_authorities(ca_file) if ca_file else None)
    except (OSError, Malformed) as error:
        raise Malformed(f"cannot read certificates from {ca_file}: {error}") from error
