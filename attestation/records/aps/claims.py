"""The `result` of each type of receipt, in this project's profile of APS §5.3."""

from typing import Annotated, ClassVar, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from attestation.encoding import dids
from attestation.encoding.digests import HexDigest, PrefixedDigest
from attestation.encoding.ids import Name
from attestation.records.aps.catalogue import ToolName
from attestation.records.aps.delegation import Authority, Dimension, Quantity, ScopeName

PROFILE = "soos-gec/1"

Verdict = Literal["allow", "deny", "escalate"]
Outcome = Literal["success", "error", "unknown", "not_executed"]
Disposition = Literal["open", "upheld", "dismissed"]


class Spend(Struct, frozen=True, forbid_unknown_fields=True):
    unit: str
    amount: Quantity


class Claims(Struct, frozen=True, forbid_unknown_fields=True):
    """The base of all receipt claims. A `result` contains these members, plus `profile` and `proves`."""

    TYPE: ClassVar[str]
    PROVES: ClassVar[str]


class ByParty(Claims, frozen=True):
    # The signing key, in multibase form. After a rotation, it differs from the key in the DID.
    key: Name


class Intent(ByParty, frozen=True):
    TYPE = "aps:action-intent"
    PROVES = "The agent asked for this call."

    aud: HexDigest
    tool: ToolName
    scopes: Annotated[tuple[ScopeName, ...], Meta(max_length=16)]
    arguments_sha256: HexDigest
    nonce: dids.Nonce
    # The earlier intent that this call resumes, after a human approved it.
    resumes: HexDigest | None
    # The hash of the arguments that `aps-action-ref-v2` covers. Only an intent in `aps-receipt-v1` has it.
    payload_ref: HexDigest | UnsetType = UNSET

    @property
    def is_v1(self) -> bool:
        """Whether the call's receipts are in `aps-receipt-v1`."""
        return self.payload_ref is not UNSET


class Decision(Claims, frozen=True):
    TYPE = "aps:policy-decision"
    PROVES = "The gateway reached this verdict on the intent."

    verdict: Verdict
    deny_code: str | None
    cap_profile_hash: PrefixedDigest
    # Null when the call was denied before it reached Cedar.
    context_sha256: HexDigest | None
    # The amount that an allowed call has reserved.
    spend: Spend | None
    # The escalation that this decision raises, whose approval it uses, or that a repeated call still awaits.
    hem_id: str | None


class Boundary(Claims, frozen=True):
    TYPE = "aps:authority-boundary"
    PROVES = "The agent's delegation gave this authority, and the call exceeded these dimensions of it."

    authority: Authority
    # The delegation ids, starting with the root.
    chain: tuple[PrefixedDigest, ...]
    # The score that was applied to the call.
    reputation: int
    exceeded: tuple[Dimension, ...]


class Action(Claims, frozen=True):
    TYPE = "aps:action"
    PROVES = "The gateway observed this outcome of the call."

    outcome: Outcome
    result_sha256: HexDigest | None
    # The reason that the call was not executed, if it was not.
    deny_code: str | None


class Completion(Claims, frozen=True):
    TYPE = "aps:completion"
    PROVES = "The gateway closed the authorization, and settled or released what it had reserved."

    authorized_by: HexDigest
    spend: Spend | None
    settlement: Literal["settled", "released"]


class ByTwo(ByParty, frozen=True):
    counterparty: Name
    counterparty_key: Name
    counterparty_sig: dids.HexSignature
    nonce: dids.Nonce


class Bilateral(ByTwo, frozen=True):
    TYPE = "aps:bilateral"
    PROVES = "Both agents observed content with this hash."

    interaction_sha256: HexDigest


class Custody(ByTwo, frozen=True):
    TYPE = "aps:custody"
    PROVES = "The issuer handed on its responsibility for the resource, and the counterparty took it."

    resource: Name


class Contest(ByParty, frozen=True):
    TYPE = "aps:contestability"
    PROVES = "The issuer challenged the decision or, as the root of its authority, disposed of a challenge."

    process: Literal["root-decides"]
    disposition: Disposition
    grounds: Annotated[str, Meta(min_length=1, max_length=1000)]


KINDS: dict[str, type[Claims]] = {
    kind.TYPE: kind for kind in (Intent, Decision, Boundary, Action, Completion, Bilateral, Custody, Contest)
}
# The types of receipt that `prev` may refer to, for each type that has a `prev`.
FOLLOWS: dict[type[Claims], tuple[type[Claims], ...]] = {
    Decision: (Intent,),
    Boundary: (Decision,),
    Action: (Decision,),
    Completion: (Action,),
    Contest: (Decision, Contest),
}
