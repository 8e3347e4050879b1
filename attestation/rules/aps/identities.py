"""Whose key is whose. The time of a signature is that of its entry in the log, not the signer's word."""

from datetime import datetime, timedelta

from attestation.encoding import dids, times
from attestation.encoding.keys import Jwk
from attestation.errors import VerificationError
from attestation.records.aps.identity import Rotation
from attestation.records.aps.passport import Passport
from attestation.records.aps.standing import Standing
from attestation.rules.aps.register import Register

MAX_KEYS = 256
MAX_OVERLAP = timedelta(days=30)


def holder_of(register: Register, fingerprint: str, now: datetime) -> str | None:
    """The DID for which this key signs now."""
    did = register.dids.get(fingerprint)
    keys = register.holders[did].history.in_force(now) if did else []
    return did if any(key.fingerprint == fingerprint for key in keys) else None


def check_signs_for(register: Register, did: str, key: Jwk, now: datetime) -> None:
    if holder_of(register, key.fingerprint, now) != did:
        raise VerificationError(f"the key is not one that {did} has in force; it may be retired")


def check_unclaimed(register: Register, did: str) -> None:
    if (other := register.dids.get(dids.first_key(did).fingerprint, did)) != did:
        raise VerificationError(f"the key in {did} is a later key of {other}")


def check_passport(register: Register, passport: Passport, now: datetime) -> str:
    """Returns its DID. One with a later key of a known identity renews that identity's passport."""
    did = passport.did or register.dids.get(passport.key.fingerprint) or dids.did_of(passport.key.key)
    if known := register.holders.get(did):
        check_signs_for(register, did, passport.key, now)
        if known.owner and passport.owner not in (None, known.owner):
            raise VerificationError("the passport names another owner than the identity's first")
    elif passport.key != dids.first_key(did):
        raise VerificationError("the passport is not signed by the key in its DID")
    check_unclaimed(register, did)
    if not passport.issued_at - now <= times.CLOCK_SKEW or passport.expires_at <= now:
        raise VerificationError("the passport has expired, or is dated ahead")
    return did


def check_standing(register: Register, said: Standing, now: datetime) -> str:
    """Returns its DID. An earlier record, still validly signed, cannot come back."""
    check_unclaimed(register, did := dids.normal(said.did))
    last = register.holders[did].standing if did in register.holders else None
    if said.issued_at - now > times.CLOCK_SKEW or (last and said.issued_at <= last.issued_at):
        raise VerificationError("the standing is dated ahead, or is not later than the one in force")
    return did


def check_rotation(register: Register, did: str, rotation: Rotation, now: datetime) -> datetime:
    """Returns when the old key retires: in an emergency now, and never before now."""
    history = register.holders[did].history
    history.check_rotation(rotation)
    if rotation.keys[1].fingerprint in register.dids:
        raise VerificationError("the new key is, or has been, an identity's")
    planned = times.parse(rotation.activation_time)
    if len(history.keys) >= MAX_KEYS or planned - now > MAX_OVERLAP:
        raise VerificationError(
            f"an identity has up to {MAX_KEYS} keys, which overlap {MAX_OVERLAP.days} days"
        )
    return now if rotation.mode == "emergency" else max(now, planned)
