"""What a kernel needs to deal with peers."""

from dataclasses import dataclass

from appliance.peer.link import Link
from appliance.peer.nonces import NonceStore
from appliance.peer.offer import RgpIssuer
from appliance.peer.settings import PeerSettings, find_peer
from attestation.encoding.keys import Signer


@dataclass(frozen=True)
class PeerParts:
    settings: PeerSettings
    # The one that a peer's ACD Record must cover.
    jurisdiction: str
    rgp: RgpIssuer
    nonces: NonceStore
    signer: Signer

    def link(self, kia: str) -> Link:
        """It blocks. Raises `Denied`."""
        return Link(find_peer(self.settings, kia), self.signer)
