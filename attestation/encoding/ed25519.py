"""
Ed25519 verification. OpenSSL decides which signatures are valid, and libsodium confirms most of them faster.

Both check the equation of RFC 8032 §5.1.7 without the cofactor, and reject an S that is not reduced.
libsodium also rejects keys and R values of small order, and keys that are not canonically encoded. So
whatever it accepts is valid, and OpenSSL decides the rest.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from nacl.bindings import crypto_sign_open
from nacl.exceptions import BadSignatureError

SIGNATURE_BYTES = 64
# A key and its signature of the empty message, which only a verifier that multiplies by the cofactor accepts.
_COFACTORED_KEY = bytes.fromhex("b862409fb5c4c4123df2abf7462b88f041ad36dd6864ce872fd5472be363c5b1")
_COFACTORED_SIGNATURE = bytes.fromhex(
    "dac8fc953cd270cf2ba763c3e3a6a7ed31f000bf1c8390a56854dec0ce7d6f52"
    "ce9518425ee9fd9d91bd69eca014fc9a0d9b0a1f3fe0d97f3afd5353bb855b06"
)


# A raw key, a signature and a message.
Signature = tuple[bytes, bytes, bytes]
MAX_WANTED_KEYS = 256


class VerifiedAhead:
    """Signatures that an audit's worker process has verified, which `verify` need not verify again."""

    def __init__(self) -> None:
        self.valid: Collection[Signature] = ()
        # The keys of signatures that were not among them. A worker cannot find these keys by itself.
        self.wanted_keys: set[bytes] = set()

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Applies these signatures in the current thread, for the length of the block."""
        token = _ahead.set(self)
        try:
            yield
        finally:
            _ahead.reset(token)


_ahead = ContextVar[VerifiedAhead | None]("verified ahead", default=None)


def verify(key: Ed25519PublicKey, signature: bytes, message: bytes) -> None:
    """Raises `InvalidSignature` exactly when `key.verify` does."""
    raw = key.public_bytes_raw()
    if ahead := _ahead.get():
        if (raw, signature, message) in ahead.valid:
            return
        if len(ahead.wanted_keys) < MAX_WANTED_KEYS:
            ahead.wanted_keys.add(raw)
    if not (_SODIUM_IS_STRICT and _sodium_accepts(raw, signature, message)):
        key.verify(signature, message)


def _sodium_accepts(key: bytes, signature: bytes, message: bytes) -> bool:
    # libsodium takes the two as one string, so bytes could otherwise move between them.
    if len(signature) != SIGNATURE_BYTES:
        return False
    try:
        crypto_sign_open(signature + message, key)
    except BadSignatureError:
        return False
    return True


# Some versions of libsodium use the cofactor, and so accept more than OpenSSL. Such a version is not used.
_SODIUM_IS_STRICT = not _sodium_accepts(_COFACTORED_KEY, _COFACTORED_SIGNATURE, b"")
