"""The records of company sign-in with OpenID Connect. See docs/sign-in.md."""

import hmac
import re
from datetime import timedelta
from typing import Annotated, Final, Literal

from msgspec import Meta, Struct

from attestation.encoding import canonical
from attestation.encoding.digests import HexDigest, sha256_hex
from attestation.encoding.ids import Name

MAX_TOKEN_LENGTH: Final = 32 << 10
_PSEUDONYM = re.compile(r"gec-person-[0-9a-f]{32}")

ProviderGroup = Annotated[str, Meta(min_length=1, max_length=512)]


class Provider(Struct, frozen=True, forbid_unknown_fields=True):
    """The OpenID provider that the operator accepts, and what a sign-in there gives."""

    issuer: Name
    client_id: Name
    # Maps each of the provider's groups to the kernel's groups that its members join.
    groups: Annotated[dict[ProviderGroup, tuple[Name, ...]], Meta(min_length=1, max_length=64)]
    groups_claim: Name = "groups"
    lifetime_seconds: Annotated[int, Meta(ge=60, le=24 * 3600)] = 8 * 3600

    @property
    def lifetime(self) -> timedelta:
        return timedelta(seconds=self.lifetime_seconds)


class SignInEvidence(Struct, frozen=True, forbid_unknown_fields=True):
    """What proves one sign-in. It is personal data, so it is stored and exported apart from the log."""

    version: Literal[1]
    id_token: Annotated[str, Meta(max_length=MAX_TOKEN_LENGTH)]
    # The kernel id and the random value from which the browser made the token's nonce.
    kernel_id: HexDigest
    salt: HexDigest
    pseudonym_key: HexDigest

    @property
    def token_sha256(self) -> str:
        return sha256_hex(f"{self.salt}:{self.id_token}".encode())

    def nonce_for(self, key_fingerprint: str) -> str:
        return nonce_for(self.kernel_id, key_fingerprint, self.salt)


class SignInLine(Struct, frozen=True, forbid_unknown_fields=True):
    """A line of sign-ins.jsonl in an audit package."""

    log_index: int
    evidence: SignInEvidence


def nonce_for(kernel_id: str, key_fingerprint: str, salt: str) -> str:
    """Returns the nonce with which the provider's signature binds a key to a person, for one kernel."""
    return sha256_hex(f"soos-gec sign-in 1:{kernel_id}:{key_fingerprint}:{salt}".encode())


def pseudonym(pseudonym_key: str, issuer: str, subject: str) -> str:
    """Returns a person's party id. The hash has a secret key, because subjects are often easy to guess."""
    digest = hmac.digest(bytes.fromhex(pseudonym_key), canonical.encode([issuer, subject]), "sha256")
    return f"gec-person-{digest[:16].hex()}"


def is_pseudonym(party_id: str) -> bool:
    return _PSEUDONYM.fullmatch(party_id) is not None
