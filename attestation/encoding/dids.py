"""did:aps and did:key (APS §2.2), and the signatures in hex that APS records carry."""

import re
from functools import lru_cache
from typing import Annotated

import base58
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from attestation.encoding import ed25519
from attestation.encoding.canonical import matching
from attestation.encoding.keys import Jwk
from attestation.errors import Malformed, VerificationError

HexSignature = Annotated[str, matching(r"^[0-9a-f]{128}\Z", "128 hex digits in lower case")]
Nonce = Annotated[str, matching(r"^[0-9a-f]{32}\Z", "32 hex digits in lower case")]

# The multicodec prefix of an Ed25519 public key. The draft's text omits it, but its example includes it.
ED25519 = b"\xed\x01"
_MULTIBASE = re.compile(r"z6Mk[1-9A-HJ-NP-Za-km-z]{44}")
# Early releases of the reference SDK write the key in hex.
_IN_HEX = re.compile(r"did:aps:z?([0-9a-f]{64})")


@lru_cache(maxsize=4096)
def multibase(key: Jwk) -> str:
    return "z" + base58.b58encode(ED25519 + key.key.public_bytes_raw()).decode()


@lru_cache(maxsize=4096)
def from_multibase(text: str) -> Jwk:
    raw = base58.b58decode(text[1:]) if _MULTIBASE.fullmatch(text) else b""
    if not raw.startswith(ED25519):
        raise Malformed(f"{text[:80]!r} is not an Ed25519 key in multibase form, which starts with z6Mk")
    return Jwk.from_raw(raw.removeprefix(ED25519))


def did_of(key: Ed25519PublicKey) -> str:
    """Returns the decentralised identifier (`did:aps:…`) of the identity whose first key is `key`."""
    return f"did:aps:{multibase(Jwk.of(key))}"


def first_key(did: str) -> Jwk:
    if found := _IN_HEX.fullmatch(did):
        return Jwk.from_raw(bytes.fromhex(found[1]))
    if not did.startswith(("did:aps:", "did:key:")):
        raise Malformed(f"{did[:80]!r} is neither a did:aps nor a did:key")
    return from_multibase(did.split(":", 2)[2])


@lru_cache(maxsize=4096)
def normalise(did: str) -> str:
    """Returns the normalised form of a DID. Data that is hashed or signed must keep the original form."""
    return did_of(first_key(did).key)


def check_signature(key: Jwk, signature: str, data: bytes, what: str) -> None:
    try:
        ed25519.verify(key.key, bytes.fromhex(signature), data)
    except (InvalidSignature, ValueError) as error:
        raise VerificationError(f"the signature of {what} does not verify") from error
