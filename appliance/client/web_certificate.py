"""The calls that manage the certificate which the kernel presents to browsers."""

from dataclasses import dataclass
from datetime import UTC, datetime

from appliance.client.connection import Connection
from appliance.wire import web_certificate_pb2 as wire


@dataclass(frozen=True)
class SigningRequest:
    """
    A request for a certificate authority to sign.

    `pem` is the PKCS#10 request for the host `name`. `key_sha256` is the hash of its key, which the kernel's
    manifest lists in `web_keys_sha256`.
    """

    pem: str
    name: str
    key_sha256: str


@dataclass(frozen=True)
class InstalledCertificate:
    """
    The certificate that the kernel now presents under the host `name`.

    `not_after` is the earliest expiry time of any certificate in its chain. `authority` issued the chain's
    last certificate, so browsers must trust it.
    """

    name: str
    key_sha256: str
    not_after: datetime
    authority: str


class WebCertificate:
    """The calls with which an operator manages the certificate for browsers, as `Client.web_certificate`."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def request(self, *, new_key: bool = False, rsa: bool = False) -> SigningRequest:
        """
        Returns a signing request for the host in the kernel's `public_url`, and for its newest TLS key for
        browsers (its *web key*).

        The kernel creates an ECDSA P-256 key if it has none or if `new_key` is set, and an RSA-3072 key if
        `rsa` is set. It serves the installed certificate until another is installed.
        """
        reply = self._connection.call(wire.RequestCertificateRequest(new_key=new_key, rsa=rsa))
        return SigningRequest(reply.request_pem, reply.name, reply.key_sha256)

    def install(self, chain: bytes) -> InstalledCertificate:
        """
        Has the kernel serve a certificate with its chain, given in any order as PEM, DER or PKCS#7.

        Raises `Malformed`, and changes nothing, unless the certificate is for a web key of the kernel and for
        its public name, is valid now, and may be used by a server.
        """
        reply = self._connection.call(wire.InstallCertificateRequest(chain=chain))
        return InstalledCertificate(
            reply.name, reply.key_sha256, reply.not_after.ToDatetime(UTC), reply.authority
        )

    def remove(self) -> None:
        """Has the kernel destroy its web keys, and present its self-signed certificate to browsers again."""
        self._connection.call(wire.RemoveCertificateRequest(), withdraws=True)
