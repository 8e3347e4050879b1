"""Loads the certificate and key with which a TLS client or server identifies itself."""

import secrets
import ssl
import tempfile
from contextlib import suppress
from pathlib import Path

from cryptography.hazmat.primitives.serialization import BestAvailableEncryption, Encoding, PrivateFormat

from attestation.encoding import der, files
from attestation.encoding.files import FilePath
from attestation.errors import Malformed
from attestation.platforms.certificates import certificates_among


def load_identity(context: ssl.SSLContext, certificates: FilePath, key: FilePath, *, prompt: bool) -> None:
    """Gives a context its own certificate chain and private key, in any form that the commands accept."""
    # An empty password stops OpenSSL from prompting. Files that it can use need no temporary copy.
    with suppress(OSError):
        context.load_cert_chain(certificates, key, password="")
        return
    private = files.read_any_private_key(key, prompt=prompt)
    given = certificates_among(der.read_all(certificates))
    # TLS 1.3 requires only that the key's own certificate comes first (RFC 8446 §4.4.2).
    chain = sorted(given, key=lambda each: each.key != private.public_key())
    if not chain or chain[0].key != private.public_key():
        raise Malformed(f"{certificates} has no certificate for the key in {key}")
    # The ssl module loads a key only from a file, so the copy is encrypted with a password that is not kept.
    password = secrets.token_hex(32).encode()
    copy = private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, BestAvailableEncryption(password))
    try:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "tls.pem")).write_bytes(copy + b"".join(each.pem for each in chain))
            context.load_cert_chain(path, password=password)
    except OSError as error:
        raise Malformed(f"cannot use the certificate {certificates} with the key {key}: {error}") from error
