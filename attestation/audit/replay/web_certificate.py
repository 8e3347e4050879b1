"""Follows the web keys through a whole log, and checks each certificate and manifest against them."""

from attestation.appraisal.web_certificate import check_chain
from attestation.audit.replay.state import ReplayedState
from attestation.errors import VerificationError, checking
from attestation.records import events
from attestation.records.identity.manifest import SignedManifest
from attestation.records.log.header import Header
from attestation.rules.web_keys import WebKeys


class WebCertificates:
    _keys: WebKeys = WebKeys()

    def __init__(self, state: ReplayedState) -> None:
        state.store.keep(self)

    def follow(self, header: Header, event: events.Event) -> None:
        held = self._keys.hashes
        if isinstance(event, events.ManifestIssued):
            if SignedManifest.read(event.manifest).claims.web_keys_sha256 != held:
                raise VerificationError("the manifest's web keys are not those that the log records")
        elif isinstance(event, events.WebEvent):
            if isinstance(event, events.WebCertificateInstalled):
                with checking("the web certificate"):
                    if check_chain(event.certificates(), held, event.name, header.occurred_at) != event:
                        raise VerificationError("the entry does not describe its chain")
            self._keys = self._keys.after(event)
