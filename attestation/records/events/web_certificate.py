"""The events about the certificate that the kernel presents to browsers, and its key."""

from attestation.encoding import base64url, times
from attestation.encoding.digests import HexDigest
from attestation.encoding.times import Time
from attestation.records.events.base import AN_OPERATOR, Description, Event, Handling, not_indexed
from attestation.records.log.header import Header


class WebEvent(Event, frozen=True):
    # A rollback would bring back a key that the operator has replaced.
    needs_operator = True
    handling = Handling.ANCHORED
    topics = not_indexed


class WebKeyCreated(WebEvent, frozen=True, tag="WEB_KEY_CREATED"):
    """A new web key. It replaces any key that still awaits a certificate."""

    key_sha256: HexDigest

    def describe(self, header: Header) -> Description:
        return Description(AN_OPERATOR, "human", f"Has the kernel create the web key {self.key_sha256}")


class WebCertificateInstalled(WebEvent, frozen=True, tag="WEB_CERTIFICATE_INSTALLED"):
    key_sha256: HexDigest
    name: str
    # The certificates in DER and base64url, starting with the kernel's own.
    chain: tuple[str, ...]
    # The earliest end of validity in the chain.
    not_after: Time

    def certificates(self) -> list[bytes]:
        return [base64url.decode(each, "a certificate") for each in self.chain]

    def describe(self, header: Header) -> Description:
        summary = f"Installs a web certificate for {self.name}, valid until {times.show(self.not_after)}"
        return Description(AN_OPERATOR, "human", summary)


class WebCertificateRemoved(WebEvent, frozen=True, tag="WEB_CERTIFICATE_REMOVED"):
    handling = Handling.ANCHORED | Handling.WITHDRAWS

    def describe(self, header: Header) -> Description:
        return Description(AN_OPERATOR, "human", "Removes the web certificate and its keys")
