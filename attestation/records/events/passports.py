"""APS events. Identities are in the kernel's own stream, and delegations and calls in an object's stream."""

from collections.abc import Iterable
from functools import cached_property
from typing import Literal

from msgspec import UNSET

from attestation.encoding import canonical
from attestation.encoding.canonical import JsonObject
from attestation.encoding.digests import HexDigest, PrefixedDigest
from attestation.encoding.keys import Jwk
from attestation.encoding.times import Time
from attestation.records.aps import claims, receipts
from attestation.records.aps.carried import CarriedIdentity
from attestation.records.aps.delegation import Delegation
from attestation.records.aps.envelope import Envelope
from attestation.records.aps.identity import Rotation
from attestation.records.aps.receipts import AnyReceipt, Receipt
from attestation.records.events.base import (
    AN_OPERATOR,
    THE_KERNEL,
    Denial,
    Description,
    Event,
    Handling,
    Topic,
    describe_revocation,
    not_described,
    not_indexed,
    withdraws_if,
)
from attestation.records.governance.decision import CedarDecision
from attestation.records.governance.facts import show_spend
from attestation.records.log.header import Header

Concern = Literal["deception", "proportionality", "other", "unavailable"]
MAX_NAME = 64


class IdentityEvent(Event, frozen=True):
    did: str

    def topics(self, header: Header) -> Iterable[Topic]:
        return [("identity", self.did)]


class PassportRegistered(IdentityEvent, frozen=True, tag="APS_PASSPORT_REGISTERED"):
    passport: JsonObject
    owner: str | None
    expires_at: Time

    handling = Handling.ORDINARY
    describe = not_described

    @property
    def agent_name(self) -> str | None:
        """Returns the name in the passport, which the agent has chosen itself."""
        stated = self.passport.get("passport") or self.passport.get("self_asserted")
        name = stated.get("agentName", stated.get("name")) if isinstance(stated, dict) else None
        return name[:MAX_NAME] if isinstance(name, str) else None


class StandingRecorded(IdentityEvent, frozen=True, tag="APS_STANDING_RECORDED"):
    signed_standing: str
    operator_key: Jwk
    barred: bool

    needs_operator = True

    @property
    def handling(self) -> Handling:
        return Handling.ANCHORED | withdraws_if(self.barred)

    def describe(self, header: Header) -> Description:
        verb = "Bars" if self.barred else "Records the standing of"
        return Description(AN_OPERATOR, "human", f"{verb} {self.did}")


class KeyRotated(IdentityEvent, frozen=True, tag="APS_KEY_ROTATED"):
    rotation: Rotation
    retired_at: Time

    @property
    def handling(self) -> Handling:
        return Handling.ANCHORED | withdraws_if(self.rotation.mode == "emergency")

    def describe(self, header: Header) -> Description:
        return Description(self.did, "other", f"Rotates its key ({self.rotation.mode})")


class IdentityTransferred(IdentityEvent, frozen=True, tag="APS_IDENTITY_TRANSFERRED"):
    """
    What another kernel knows about an identity. It comes directly before the arrival of an object.

    It has its own entry, because the audit of any other object that the identity acts for needs it too. There
    is none if the transfer brings nothing new about the identity.
    """

    identity: CarriedIdentity

    handling = Handling.ANCHORED

    def describe(self, header: Header) -> Description:
        return Description(THE_KERNEL, "other", f"Takes over the identity {self.did} from another kernel")


class RevocationKept(IdentityEvent, frozen=True, tag="APS_REVOCATION_KEPT"):
    """A signed revocation of a delegation that is not registered. It counts if `did` is the issuer."""

    delegation_id: PrefixedDigest
    record: JsonObject

    handling = Handling.WITHDRAWS | Handling.ANCHORED

    def describe(self, header: Header) -> Description:
        summary = f"Revokes the delegation {self.delegation_id}, which is not registered"
        return Description(self.did, "other", summary)


class CredentialSet(Event, frozen=True, tag="UPSTREAM_CREDENTIAL_SET"):
    upstream: str
    # The id of the ciphertext, which reveals nothing about the secret. Null removes the credential.
    credential_id: str | None

    needs_operator = True
    topics = not_indexed

    @property
    def handling(self) -> Handling:
        return Handling.ANCHORED | withdraws_if(self.credential_id is None)

    def describe(self, header: Header) -> Description:
        verb = "Sets" if self.credential_id else "Removes"
        return Description(AN_OPERATOR, "human", f"{verb} the credential for the tool server {self.upstream}")


class DelegationRegistered(Event, frozen=True, tag="APS_DELEGATION_REGISTERED"):
    delegation: Delegation

    handling = Handling.ORDINARY
    topics = not_indexed

    def describe(self, header: Header) -> Description:
        given = self.delegation
        scopes = ", ".join(given.authority.scope.grants)
        summary = f"Gives {given.subject} the delegation {given.delegation_id}, for {scopes}"
        return Description(given.issuer, "other" if given.parent_delegation_id else "human", summary)


class DelegationDenied(Denial, frozen=True, tag="APS_DELEGATION_DENIED"):
    delegation: Delegation

    handling = Handling.ORDINARY


class DelegationRevoked(Event, frozen=True, omit_defaults=True, tag="APS_DELEGATION_REVOKED"):
    """A revocation. It also revokes every descendant, so a crash cannot leave a cascade incomplete."""

    delegation_id: PrefixedDigest
    revoked_by: str
    revocation_reason: str
    # The issuer's signed record, if the revocation was submitted as one. The caller can then be anyone.
    record: JsonObject | None = None

    handling = Handling.WITHDRAWS | Handling.ANCHORED
    topics = not_indexed

    def describe(self, header: Header) -> Description:
        summary = f"Revokes the delegation {self.delegation_id} and all delegations derived from it"
        return describe_revocation(self.revoked_by, summary, self.revocation_reason)


class DelegationReinstated(Event, frozen=True, tag="APS_DELEGATION_REINSTATED"):
    delegation_id: PrefixedDigest
    reinstating_principal: str

    handling = Handling.ORDINARY
    topics = not_indexed

    def describe(self, header: Header) -> Description:
        return Description(
            self.reinstating_principal, "human", f"Reinstates the delegation {self.delegation_id}"
        )


class WithEvidence(Event, frozen=True, kw_only=True):
    # The claims of the entry's receipt, if it is in `aps-receipt-v1` and has only their hash.
    evidence: receipts.Evidence = UNSET


class ReceiptEvent(WithEvidence, frozen=True, dict=True):
    """An entry that holds an APS receipt. `receipt` is the signed form, and `decoded` the typed one."""

    receipt: Envelope

    topics = not_indexed

    @property
    def documents(self) -> JsonObject:
        """Returns the entry's `receipt` and any `evidence` as JSON."""
        evidence = {} if self.evidence is UNSET else {"evidence": self.evidence}
        return {"receipt": canonical.to_object(self.receipt)} | evidence

    @property
    def decoded(self) -> AnyReceipt:
        """Returns the receipt with typed claims. It is decoded once, and is not verified."""
        raise NotImplementedError


class CallIntended(ReceiptEvent, frozen=True, tag="APS_INTENT_RECORDED"):
    handling = Handling.ORDINARY

    def describe(self, header: Header) -> Description:
        return Description(self.actor(header), "other", f"Asks for the tool {self.decoded.claims.tool}")

    @cached_property
    def decoded(self) -> Receipt[claims.Intent]:
        return receipts.read(self.receipt, claims.Intent, self.evidence)


class CallDecided(ReceiptEvent, frozen=True, tag="APS_CALL_DECIDED"):
    reason: str | None
    decision: CedarDecision | None
    # The responses of the upstream and the advisor. Neither is asked about a call that is already denied.
    definition_sha256: HexDigest | None
    concern: Concern | None
    # The time after which an allowed call's outcome is recorded as unknown.
    ends_by: Time | None
    # The end of the retention period of the call's arguments and result, if the catalogue keeps them.
    kept_until: Time | None = None

    handling = Handling.ORDINARY

    def describe(self, header: Header) -> Description | None:
        decided = self.decoded.claims
        if decided.verdict == "allow":
            spend = decided.spend
            cost = f", and reserves {show_spend(int(spend.amount), spend.unit)}" if spend else ""
            return Description(self.actor(header), "permit", f"The call is allowed{cost}")
        if decided.verdict == "deny":
            return Description(self.actor(header), "denial", f"{decided.deny_code}, {self.reason}")
        return None

    @cached_property
    def decoded(self) -> Receipt[claims.Decision]:
        return receipts.read(self.receipt, claims.Decision, self.evidence)


class CallBounded(ReceiptEvent, frozen=True, tag="APS_BOUNDARY_RECORDED"):
    handling = Handling.ORDINARY
    describe = not_described

    @cached_property
    def decoded(self) -> Receipt[claims.Boundary]:
        return receipts.read(self.receipt, claims.Boundary, self.evidence)


class CallEnded(ReceiptEvent, frozen=True, tag="APS_ACTION_RECORDED"):
    handling = Handling.WITHDRAWS

    def describe(self, header: Header) -> Description:
        summary = f"The outcome of a call by {self.actor(header)}: {self.decoded.claims.outcome}"
        return Description(THE_KERNEL, "other", summary)

    @cached_property
    def decoded(self) -> Receipt[claims.Action]:
        return receipts.read(self.receipt, claims.Action, self.evidence)


class CallSettled(ReceiptEvent, frozen=True, tag="APS_COMPLETION_RECORDED"):
    handling = Handling.WITHDRAWS
    describe = not_described

    @cached_property
    def decoded(self) -> Receipt[claims.Completion]:
        return receipts.read(self.receipt, claims.Completion, self.evidence)


class ReceiptSubmitted(ReceiptEvent, frozen=True, tag="APS_RECEIPT_LODGED"):
    """A Bilateral, Custody or Contestability Receipt that a party submitted."""

    handling = Handling.ORDINARY

    def describe(self, header: Header) -> Description | None:
        actor, found = self.actor(header), self.decoded.claims
        if isinstance(found, claims.Custody):
            return Description(actor, "other", f"Hands custody of {found.resource} to {found.counterparty}")
        if isinstance(found, claims.Contest):
            return Description(
                actor, "other", f"A challenge to a decision is {found.disposition}", found.grounds
            )
        return None

    @cached_property
    def decoded(self) -> Receipt[claims.ByParty]:
        return receipts.read(self.receipt, claims.ByParty, self.evidence)
