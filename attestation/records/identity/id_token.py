"""An OpenID provider's keys, and the validation of its ID tokens (OpenID Connect Core §3.1.3.7)."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Annotated, Final, Self

import jwt
from msgspec import Meta, Struct

from attestation.encoding import base64url, canonical, jose, times
from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import sha256
from attestation.errors import Malformed, VerificationError, checking
from attestation.records.identity.sign_in import MAX_TOKEN_LENGTH

WHAT: Final = "the ID token"
# The kernel gets a token straight from the provider, so an older one is a replay.
MAX_AGE: Final = timedelta(minutes=5)
MAX_KEYS: Final = 256
MIN_RSA_BITS: Final = 2048
# The key type and the curve of each algorithm. The HMAC algorithms are absent, because the kernel and the
# operator know the client secret and could forge a token with it.
ALGORITHMS: Final = {
    **{f"{family}{bits}": ("RSA", None) for family in ("RS", "PS") for bits in (256, 384, 512)},
    "ES256": ("EC", "P-256"),
    "ES384": ("EC", "P-384"),
    "ES512": ("EC", "P-521"),
    "EdDSA": ("OKP", "Ed25519"),
}
_MEMBERS: Final = {"RSA": ("e", "n"), "EC": ("crv", "x", "y"), "OKP": ("crv", "x")}


class UnknownKey(VerificationError):
    """No known key of the provider has signed the token."""


class ProviderKey(Struct, frozen=True, omit_defaults=True):
    """The public members of a JWK."""

    kty: str
    kid: str | None = None
    use: str = "sig"
    alg: str | None = None
    crv: str | None = None
    n: str | None = None
    e: str | None = None
    x: str | None = None
    y: str | None = None

    @property
    def members(self) -> JsonObject:
        return {name: getattr(self, name) for name in ("kty", *_MEMBERS[self.kty])}

    @property
    def thumbprint(self) -> str:
        """Returns the JWK thumbprint of RFC 7638."""
        return base64url.encode(sha256(canonical.encode(self.members)))

    def check_complete(self, what: str) -> None:
        """Raises `Malformed` if the key is damaged. A key on an unsupported curve is not parsed."""
        if missing := [name for name, value in self.members.items() if not value]:
            raise Malformed(f"{what} lacks the member `{missing[0]}`")
        if algorithms := [name for name, kind in ALGORITHMS.items() if kind == (self.kty, self.crv)]:
            try:
                jwt.PyJWK(self.members, algorithms[0])
            except (jwt.PyJWTError, ValueError, TypeError) as error:
                raise Malformed(f"{what} is not a valid {self.kty} public key") from error

    def has_signed(self, jws: jose.UnverifiedJws) -> bool:
        algorithm = str(jws.header["alg"])
        if (self.kty, self.crv) != ALGORITHMS[algorithm] or self.alg not in (None, algorithm):
            return False
        if self.kid is not None and jws.header.get("kid", self.kid) != self.kid:
            return False
        with suppress(jwt.PyJWTError, ValueError, TypeError):
            key = jwt.PyJWK(self.members, algorithm)
            if self.kty != "RSA" or key.key.key_size >= MIN_RSA_BITS:
                jwt.PyJWS().decode(jws.token, key, [algorithm])
                return True
        return False


class _KeySet(Struct, frozen=True):
    keys: Annotated[tuple[ProviderKey, ...], Meta(max_length=MAX_KEYS)]


def read_key_set(data: bytes | str, what: str) -> tuple[ProviderKey, ...]:
    """Returns the signing keys of a JWK Set (RFC 7517 §5), and ignores keys of other kinds."""
    keys = canonical.decode(data, _KeySet, what).keys
    if not (usable := tuple(each for each in keys if each.use == "sig" and each.kty in _MEMBERS)):
        raise Malformed(f"{what} has no RSA, EC or OKP key for signatures")
    return usable


class _Claims(Struct, frozen=True):
    iss: str
    sub: Annotated[str, Meta(min_length=1, max_length=255)]
    aud: str | tuple[str, ...]
    exp: float
    iat: float
    nonce: str
    azp: str | None = None
    nbf: float | None = None


@dataclass(frozen=True)
class IdToken:
    """An ID token that has passed validation. No error quotes a claim that could identify the person."""

    subject: str = field(repr=False)
    issued_at: int
    key_thumbprint: str
    claims: JsonObject = field(repr=False)

    @classmethod
    def verified(
        cls, token: str, keys: Iterable[ProviderKey], issuer: str, client_id: str, nonce: str, now: datetime
    ) -> Self:
        """Validates a token. Raises `UnknownKey` if none of the keys signed it, or `VerificationError`."""
        with checking(f"{WHAT} is not readable", VerificationError):
            jws = jose.parse(token, WHAT, MAX_TOKEN_LENGTH)
        _check_header(jws.header)
        if (signer := next((each for each in keys if each.has_signed(jws)), None)) is None:
            raise UnknownKey(f"{WHAT} is not signed by a known key of {issuer}")
        with checking(f"{WHAT} is not readable", VerificationError):
            claims = canonical.convert(jws.claims, _Claims, WHAT)
        _check_addressed(claims, issuer, client_id)
        _check_times(claims, now)
        _check_nonce(claims, nonce)
        return cls(claims.sub, int(claims.iat), signer.thumbprint, jws.claims)


def _check_header(header: JsonObject) -> None:
    if not isinstance(algorithm := header.get("alg"), str) or algorithm not in ALGORITHMS:
        raise VerificationError(f"{WHAT} must be signed with one of {', '.join(ALGORITHMS)}")
    # The provider signs access tokens and logout tokens with the same keys.
    if str(header.get("typ", "JWT")).lower() not in ("jwt", "application/jwt"):
        raise VerificationError(f"{WHAT} has the JOSE type of another kind of token")
    if "crit" in header or "b64" in header:
        raise VerificationError(f"{WHAT} has a JOSE extension, and none is supported")


def _check_addressed(claims: _Claims, issuer: str, client_id: str) -> None:
    if claims.iss != issuer:
        raise VerificationError(f"{WHAT} has another issuer than {issuer}")
    if claims.aud not in (client_id, (client_id,)) or claims.azp not in (None, client_id):
        raise VerificationError(f"{WHAT} is not for the client {client_id} alone")


def _check_times(claims: _Claims, now: datetime) -> None:
    earliest, latest = (now - MAX_AGE).timestamp(), (now + times.CLOCK_SKEW).timestamp()
    if claims.exp <= now.timestamp() or not earliest <= claims.iat <= latest or (claims.nbf or 0) > latest:
        raise VerificationError(
            f"{WHAT} is too old or not yet valid at {times.show(now)}; check the provider's clock"
        )


def _check_nonce(claims: _Claims, nonce: str) -> None:
    if claims.nonce != nonce:
        raise VerificationError(f"{WHAT} was issued for another key or another kernel")


@dataclass(frozen=True)
class Person:
    """
    The person behind the pseudonymous `party_id`, according to their ID token.

    `subject` is the provider's identifier for the person. `name` and `email` are empty if the token has none.
    """

    party_id: str
    subject: str
    name: str
    email: str

    @classmethod
    def of(cls, party_id: str, token: str) -> Self:
        """Reads a token that has already been validated."""
        claims = jose.parse(token, WHAT).claims
        text = {name: value[:255] for name, value in claims.items() if isinstance(value, str)}
        name = text.get("name") or text.get("preferred_username", "")
        return cls(party_id, text["sub"], name, text.get("email", ""))
