"""Which web keys a kernel holds after each entry."""

from dataclasses import dataclass

from attestation.records import events


@dataclass(frozen=True)
class WebKeys:
    """The installed certificate, and the hash of a key that awaits its first certificate."""

    installed: events.WebCertificateInstalled | None = None
    pending: str | None = None

    @property
    def hashes(self) -> tuple[str, ...]:
        """The keys as the manifest lists them, with the newest last."""
        return tuple(filter(None, [self.installed.key_sha256 if self.installed else None, self.pending]))

    def after(self, event: events.WebEvent) -> "WebKeys":
        if isinstance(event, events.WebKeyCreated):
            return WebKeys(self.installed, event.key_sha256)
        if isinstance(event, events.WebCertificateInstalled):
            return WebKeys(event, None if event.key_sha256 == self.pending else self.pending)
        return WebKeys()
