"""A policy bundle: the CAP Profile and its publishers' signatures."""

from collections.abc import Sequence
from typing import Annotated, Literal

from msgspec import Meta, Struct

from attestation.encoding import canonical, jose
from attestation.encoding.digests import sha256_prefixed
from attestation.encoding.ids import Name
from attestation.encoding.keys import Jwk, Signer
from attestation.errors import VerificationError

TYP = "soos-cap-profile+jws"
PUBLISHERS, QUORUM = 3, 2


class CapProfile(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The hash is of the canonical form without defaults, so a field added here needs a default."""

    version: Literal[1]
    cap_profile_id: Name
    # Rises with each bundle, so that an old one, still validly signed, cannot be loaded again.
    serial: Annotated[int, Meta(ge=1)]
    policy_sets: dict[Name, str]
    # The prohibition classes that each action falls under.
    action_labels: dict[Name, tuple[Name, ...]]

    @property
    def hash(self) -> str:
        return sha256_prefixed(canonical.encode(self))

    @property
    def cedar_policy_hash(self) -> str:
        return sha256_prefixed(canonical.encode(self.policy_sets))

    def sign(self, publisher: Signer) -> str:
        return jose.sign_detached(self, publisher, TYP)


class Bundle(Struct, frozen=True, forbid_unknown_fields=True):
    profile: CapProfile
    signatures: Annotated[tuple[str, ...], Meta(max_length=PUBLISHERS)]

    def verify(self, publishers: Sequence[Jwk]) -> None:
        """KEE §4.4: two different publishers of the three."""
        known = {publisher.fingerprint: publisher for publisher in publishers}
        signers = set()
        for detached in self.signatures:
            signature = jose.attach(detached, self.profile, "the policy bundle")
            publisher = known.get(str(signature.header.get("kid")))
            if publisher is None:
                raise VerificationError("the policy bundle is signed by a key that is not a publisher's")
            signature.verify(publisher.key, TYP)
            signers.add(publisher)
        if len(signers) < QUORUM:
            raise VerificationError(
                f"the policy bundle needs {QUORUM} publishers' signatures and has {len(signers)}"
            )
