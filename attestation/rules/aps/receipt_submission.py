"""The rules for submitting a supporting receipt (APS §5.3.2) to the log."""

from datetime import datetime

from attestation.encoding import times
from attestation.errors import VerificationError
from attestation.records.aps import claims
from attestation.records.aps.receipts import Receipt
from attestation.records.governance import proof
from attestation.rules.aps import chains, identities
from attestation.rules.aps.entities import Delegated
from attestation.rules.aps.register import Register

MAX_RECEIPTS_OF_A_CALL = 64


def check_timely(register: Register, receipt: Receipt[claims.ByParty], now: datetime) -> None:
    """Checks that a receipt or an intent is recent, is not yet in the log, and is signed by current keys."""
    for did, key in receipt.signers:
        identities.check_signs_for(register, did, key, now)
    age = now - times.parse(receipt.envelope.issued_at)
    if not -times.CLOCK_SKEW <= age <= proof.MAX_AGE:
        raise VerificationError(
            f"the receipt is too old or dated in the future; the time is {times.show(now)}"
        )
    if receipt.id in register.submitted or receipt.id in register.calls:
        raise VerificationError("the receipt is already in the log")


def check_submitted(
    register: Register, receipt: Receipt[claims.ByParty], principal: str, now: datetime
) -> None:
    """Checks a submitted receipt. Raises `VerificationError`, or `Denied` if its delegation is invalid."""
    check_timely(register, receipt, now)
    body, delegated = receipt.claims, register.delegations[receipt.envelope.delegation_ref]
    issuer, *others = (did for did, _ in receipt.signers)
    for did in issuer, *others:
        chains.check_not_barred(register, did)
    if isinstance(body, claims.Contest):
        _check_contest(register, receipt, body, register.chain(delegated))
        return
    if not isinstance(body, claims.ByTwo) or issuer != delegated.subject:
        raise VerificationError(
            "the receipt is not a supporting receipt, or its issuer does not hold the delegation"
        )
    chains.check_chain_valid(register, delegated, principal, now)
    root = register.chain(delegated)[0]
    tree = (register.delegations[name] for name in register.of_object[root.so_id])
    if not (held := [each for each in tree if each.subject == others[0]]):
        raise VerificationError("the counterparty has no delegation for the same object")
    if isinstance(body, claims.Custody):
        # Under each root delegation, its subject has custody of a resource until the first handover.
        if register.custodians.get((root.id, body.resource), root.subject) != issuer:
            raise VerificationError(f"the receipt's issuer does not have custody of {body.resource}")
        live = (each for each in held if register.is_current(each, now) and not register.revoked_link(each))
        if not any(each.lineage[0] == root.id for each in live):
            raise VerificationError("the counterparty holds no delegation under the same root")


def _check_contest(
    register: Register, receipt: Receipt[claims.ByParty], body: claims.Contest, chain: list[Delegated]
) -> None:
    """Checks a challenge or its disposition. A revoked agent can still challenge the resulting denial."""
    prev, issuer = str(receipt.envelope.prev), receipt.signers[0][0]
    call = register.calls.get(register.call_of.get(prev, ""))
    if call is None or call.about != receipt.references:
        raise VerificationError("the receipt does not refer to a call in the log")
    if body.disposition != "open":
        if issuer != chain[0].issuer or not register.submitted.get(prev):
            raise VerificationError("only the chain's root may resolve a challenge, and only once")
    elif prev != call.decision_id or issuer not in (chain[-1].subject, *(link.issuer for link in chain)):
        raise VerificationError("a decision is challenged only by its agent, or by an issuer in its chain")
    elif len(call.log_indexes) >= MAX_RECEIPTS_OF_A_CALL:
        raise VerificationError("the call has been challenged too often")
