"""An entry of the Party Registry."""

from enum import StrEnum

from msgspec import Struct

from attestation.encoding import canonical
from attestation.encoding.digests import sha256_hex
from attestation.encoding.ids import Name
from attestation.encoding.keys import Jwk


class Role(StrEnum):
    OPERATOR = "OPERATOR"
    HUMAN_PRINCIPAL = "HUMAN_PRINCIPAL"
    AGENT = "AGENT"
    AUDITOR = "AUDITOR"


class Party(Struct, frozen=True):
    party_id: Name
    public_key: Jwk
    roles: tuple[Role, ...]

    @property
    def hash(self) -> str:
        """An input of the XPID (KIA §6.2), so a field added here must be left out when it is unset."""
        return sha256_hex(canonical.encode(self))
