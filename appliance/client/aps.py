"""What agents and roots of authority sign on their own machines. Each returns JSON; none calls a kernel."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from attestation.encoding import canonical, dids, times
from attestation.encoding.dids import did_of
from attestation.encoding.keys import Jwk, Signer
from attestation.errors import Malformed
from attestation.records.aps.delegation import Authority, Delegation, covers
from attestation.records.aps.identity import Rotation
from attestation.rules.aps.narrowing import widened

__all__ = ["Budget", "did_of", "issue_delegation", "issue_passport", "sign_rotation"]


@dataclass(frozen=True)
class Budget:
    """In whole units, such as cents of `iso4217:USD:minor`. Without `per_action`, one call may take all."""

    unit: str
    cumulative: int
    per_action: int | None = None


def issue_passport(key: Signer, *, name: str, owner: str, lifetime: timedelta) -> str:
    """In the form that both reference SDKs read. The log keeps it for good, so keep personal data out."""
    now = datetime.now(UTC)
    passport = {
        "version": "1.0.0",
        "agentId": name,
        "agentName": name,
        "ownerAlias": owner,
        "publicKey": key.public_key().public_bytes_raw().hex(),
        "capabilities": [],
        "createdAt": (at := times.show_exactly(now)),
        "expiresAt": times.show_exactly(now + lifetime),
    }
    signature = key.sign(canonical.encode(passport)).hex()
    return canonical.encode({"passport": passport, "signature": signature, "signedAt": at}).decode()


def issue_delegation(
    key: Signer,
    subject: str,
    *,
    parent: str | None = None,
    scopes: Sequence[str] | None = None,
    lifetime: timedelta | None = None,
    budget: Budget | None = None,
    depth: int = 0,
    reputation: int | None = None,
    values: Sequence[str] = (),
    reversibility: str | None = None,
    issuer: str | None = None,
) -> str:
    """
    A child keeps what its `parent` has, but for `depth`, wherever nothing is given. `values` add to its.

    A root needs `scopes`, `lifetime` and `reversibility`, and without a `budget` may spend any amount. It
    needs `issuer`, its own DID, only once its key has been rotated.
    """
    above, now = None if parent is None else Delegation.parse(parent), datetime.now(UTC)
    if above is None and None in (scopes, lifetime, reversibility):
        raise Malformed("a root delegation needs scopes, a lifetime and a reversibility")
    if isinstance(scopes, str) or isinstance(values, str):
        raise Malformed("scopes and values are lists")
    if above and not above.authority.depth.remaining:
        raise Malformed("the parent has a depth of 0, so it cannot be passed on")
    dids.first_key(subject)
    start = times.show_exactly(now)
    authority: dict[str, Any] = canonical.to_object(above.authority) if above else _unlimited(start)
    authority["depth"] = {"remaining": depth}
    authority["time"]["not_before"] = start = max(start, authority["time"]["not_before"])
    authority["values"]["required"] = sorted({*authority["values"]["required"], *values})
    given = {
        ("scope", "grants"): None if scopes is None else _minimal(scopes),
        ("time", "not_after"): None if lifetime is None else times.show_exactly(now + lifetime),
        ("reputation", "ceiling"): reputation,
        ("reversibility", "ceiling"): reversibility,
    }
    for (dimension, member), value in given.items():
        if value is not None:
            authority[dimension][member] = value
    if budget:
        authority["spend"] = _bounded(budget, authority["spend"])
    if above and (
        wider := widened(above.authority, canonical.convert(authority, Authority, "the delegation"))
    ):
        raise Malformed(f"the delegation would be wider than its parent in: {', '.join(wider)}")
    issuer = above.subject if above else issuer or did_of(key.public_key())
    body = {
        "record_type": "aps:authority-delegation:v1",
        "version": "1.0",
        "parent_delegation_id": above.delegation_id if above else None,
        "issuer": issuer,
        "subject": subject,
        "verification_method": f"{issuer}#{dids.multibase(Jwk.of(key.public_key()))}",
        "issued_at": start,
        "nonce": secrets.token_hex(16),
        "authority": authority,
    }
    return canonical.encode(Delegation.sign(body, key)).decode()


def sign_rotation(old_key: Signer, new_key: Ed25519PublicKey, *, overlap: timedelta | None) -> str:
    """Both keys serve during the `overlap`. Without one it is an emergency, and the old key ends at once."""
    fields = {
        "previousKey": old_key.public_key().public_bytes_raw().hex(),
        "newKey": new_key.public_bytes_raw().hex(),
        "mode": "emergency" if overlap is None else "planned",
        "activationTime": times.show_exactly(datetime.now(UTC) + (overlap or timedelta())),
    }
    signed = fields | {"rotationSignature": old_key.sign(canonical.encode(fields)).hex()}
    return canonical.encode(canonical.convert(signed, Rotation, "the rotation")).decode()


def _unlimited(start: str) -> dict[str, Any]:
    return {
        "scope": {"profile": "aps-hierarchical-v1"},
        "spend": {"mode": "unbounded"},
        "time": {"not_before": start},
        "reputation": {"profile": "aps-score-0-100-v1", "ceiling": 100},
        "values": {"profile": "aps-values-identifiers-v1", "required": ()},
        "reversibility": {"profile": "aps-tci-v1"},
    }


def _bounded(budget: Budget, above: dict[str, str]) -> dict[str, str]:
    total = canonical.convert(budget.cumulative, int, "the budget")
    each = min(total, int(above.get("per_action", total))) if budget.per_action is None else budget.per_action
    return {"mode": "bounded", "unit": budget.unit, "per_action": str(each), "cumulative": str(total)}


def _minimal(scopes: Sequence[str]) -> list[str]:
    return sorted(one for one in {*scopes} if not any(covers(other, one) for other in scopes if other != one))
