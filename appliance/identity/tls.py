"""
The kernel's TLS key, which is generated at each start, is never stored, and is identified in the manifest.
"""

import os
import ssl
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from appliance.host.client_hello import Choice, ChoosingContext
from appliance.host.tls import read_authorities
from appliance.wire.address import TLS_NAME, ip_address
from attestation.encoding.keys import private_pem, spki_hash
from attestation.errors import Malformed

# Freshness comes from the manifest, so the certificate's dates do not depend on the system clock. The end is
# the one for a certificate that does not expire (RFC 5280 §4.1.2.5).
NOT_BEFORE, NOT_AFTER = datetime(2000, 1, 1, tzinfo=UTC), datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)


@dataclass(frozen=True)
class TlsIdentity:
    key_pem: bytes
    certificate_pem: bytes
    key_hash: str

    @classmethod
    def generate(cls, host: str) -> Self:
        key = ec.generate_private_key(ec.SECP256R1())
        name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, TLS_NAME)])
        address = ip_address(host)
        names = [x509.DNSName(TLS_NAME), x509.IPAddress(address) if address else x509.DNSName(host)]
        certificate = (
            x509.CertificateBuilder(
                name,
                name,
                key.public_key(),
                x509.random_serial_number(),
                NOT_BEFORE,
                NOT_AFTER,
            )
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
            .sign(key, hashes.SHA256())
        )
        pem = certificate.public_bytes(serialization.Encoding.PEM)
        return cls(private_pem(key).encode(), pem, spki_hash(key.public_key()))

    def server_context(self, client_roots: Sequence[Path], choose: Choice | None = None) -> ssl.SSLContext:
        """
        Returns a TLS 1.3-only context (ACD §7.1).

        A client may present a certificate under one of the roots. `choose` may select another context.
        """
        context = ChoosingContext(ssl.PROTOCOL_TLS_SERVER)
        context.choose = choose
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        for path in client_roots:
            context.verify_mode = ssl.CERT_OPTIONAL
            try:
                context.load_verify_locations(cadata=read_authorities(path))
            except ssl.SSLError as error:
                raise Malformed(f"{path} contains no CA certificate") from error
        # The ssl module loads keys only from a path, so the key goes in an in-memory file.
        with os.fdopen(os.memfd_create("tls"), "wb") as file:
            file.write(self.key_pem + self.certificate_pem)
            file.flush()
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
        return context
