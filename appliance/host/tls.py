"""TLS settings for connecting to a configured server."""

import ssl
from pathlib import Path

from attestation.encoding import der
from attestation.errors import Malformed


def client_context(ca_file: Path | None) -> ssl.SSLContext:
    """Returns a client context that trusts the CAs in `ca_file`, or the system's CAs if it is None."""
    try:
        return ssl.create_default_context(cadata=b"".join(der.read_all(ca_file)) if ca_file else None)
    except (OSError, Malformed) as error:
        raise Malformed(f"cannot read certificates from {ca_file}: {error}") from error
