"""The calls for kernel-signed mandates, endorsed outcomes and the revocation registry."""

import secrets
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import UTC, datetime, timedelta

from msgspec import structs

from appliance.client.connection import Connection
from appliance.client.lookup import HeldAuthority, list_authority
from appliance.client.outcomes import require_outcome
from appliance.client.results import (
    Endorsement,
    RevocationStatus,
    SovereignObject,
    optional_time,
    read_entry,
    require_object,
)
from appliance.wire import lookup_pb2, session_pb2
from appliance.wire import mandate_pb2 as wire
from attestation.encoding import canonical, ids, jose
from attestation.encoding.keys import Signer
from attestation.errors import Malformed
from attestation.records.governance import outcome
from attestation.records.governance.consent import ConsentScope
from attestation.records.governance.grant import INSTRUCTION_TYP, Instruction, Terms
from attestation.records.governance.mandate import PresentedMandate


@dataclass(frozen=True)
class Grant:
    """
    The terms of a mandate that the kernel signs, for `Mandates.issue` or `Mandates.delegate`.

    - `agent_id` is the party id of the registered agent that will hold the mandate.
    - `actions` are the Cedar actions that the agent may request.
    - `lifetime` counts from `not_before`, or from now if that is None. A root mandate requires it.
    - `permitted_states` and `permitted_phases` restrict the mandate to times when the object is in one of
      those states and phases.
    - `mission_ref` is a name that you choose for the agent's task. The kernel denies an intent under this
      mandate unless it has the same `mission_ref`.
    - `zone_b_read` lets the agent read attachments, and `zone_b_write` lets it attach and detach them.
    - `max_delegation_depth` is the number of levels of children that may be delegated below this mandate.
      With 0, its holder cannot delegate. A child's must be smaller than its parent's.
    - `consent_scope` is the data subject's consent. The agent needs it for the actions that the policy bundle
      lists under `consent`. For a child, pass `consent_of(parent).narrowed(...)`. If you pass none, a child
      gets its parent's consent only if that consent has the `sub_agent_scope` INHERIT, and `inherit_consent`
      is true.
    - `purpose_code` lists the mandate's purposes. It can use its consent only for those.

    In a child mandate, any other field that is None is inherited from the parent, and the depth is reduced
    by one.
    """

    _: KW_ONLY
    agent_id: str
    actions: Sequence[str]
    lifetime: timedelta | None = None
    not_before: datetime | None = None
    permitted_states: Sequence[str] | None = None
    permitted_phases: Sequence[str] | None = None
    mission_ref: str | None = None
    zone_b_read: bool = False
    zone_b_write: bool = False
    max_delegation_depth: int | None = None
    consent_scope: ConsentScope | None = None
    purpose_code: Sequence[str] | None = None
    inherit_consent: bool = True


@dataclass(frozen=True)
class ConsentWithdrawal:
    """
    The kernel's record that a consent is withdrawn.

    - `withdrawn_at` is the time at which the kernel first recorded that.
    - `was_granted` is false if no mandate or standing instruction at this kernel has had the consent. Check
      the spelling of the reference then.
    - `other_kernels` are the kernels that may have a mandate with the consent, because a transfer of its
      object to them was started. This withdrawal does not reach them, so repeat it at each.
    - `used_by_others` is true if other principals have granted a mandate or a standing instruction with the
      consent, and can still use the consent. In that case, have an operator withdraw it.
    """

    withdrawn_at: datetime
    was_granted: bool
    other_kernels: tuple[str, ...]
    used_by_others: bool = False


def mandate_id(mandate: str) -> str:
    """
    Returns the id (`jti`) of a Mandate JWT, which `Client.revoke_mandate` takes.

    It does not verify the signature. Raises `Malformed` if the token cannot be parsed.
    """
    return PresentedMandate.parse(mandate).claims.jti


def consent_of(mandate: str) -> ConsentScope:
    """
    Returns the consent in a Mandate JWT. Narrow it with `ConsentScope.narrowed` for a child mandate.

    It does not verify the signature. Raises `Malformed` if the token cannot be parsed or has no consent.
    """
    if (consent := PresentedMandate.parse(mandate).claims.consent_scope) is None:
        raise Malformed("the mandate has no consent_scope")
    return consent


class Mandates:
    """The calls that issue, delegate, endorse and check mandates, available as `Client.mandates`."""

    def __init__(self, connection: Connection, key: Signer) -> None:
        self._connection = connection
        self._key = key

    def issue(self, target: SovereignObject, grant: Grant) -> str:
        """
        Has the kernel issue a root mandate for the object `target`, and returns the Mandate JWT.

        The caller must be the object's principal. The client signs the request with the principal's key. The
        kernel logs that request, then signs the mandate and binds it, so you do not need to call
        `Client.bind_mandate`. The kernel rejects a grant with an unknown agent, action or state.

        `target` is the result of `Client.create_object` or `Client.get_object`. Raises `TypeError` if it is
        an id.
        """
        require_object(target)
        now = datetime.now(UTC)
        fields = {
            "version": 1,
            "iss": target.human_principal_id,
            "aud": self._connection.kernel.kernel_id,
            "jti": ids.uuid7(now, secrets.token_bytes(10)),
            "iat": int(now.timestamp()),
            "so_id": target.so_id,
            "terms": terms_of(grant),
        }
        signed = jose.sign(canonical.convert(fields, Instruction, "the grant"), self._key, INSTRUCTION_TYP)
        return str(self._connection.call(wire.IssueMandateRequest(signed_instruction=signed)).mandate_jwt)

    def delegate(self, parent: str, grant: Grant) -> str:
        """
        Has the kernel issue and bind a child of the mandate `parent`, and returns the child's Mandate JWT.

        The caller must hold `parent`. Raises `Denied` if the parent cannot be used or the grant exceeds it.
        """
        terms = canonical.encode(terms_of(grant)).decode()
        reply = self._connection.call(wire.DelegateRequest(parent_mandate_jwt=parent, terms_json=terms))
        require_outcome(reply, "mandate_jwt")
        return str(reply.mandate_jwt)

    def endorse(
        self,
        mandate_id: str,
        *,
        target_state: str,
        confidence: float,
        rationale: str,
        plan_b_state: str | None = None,
        success_conditions: Sequence[str] = (),
        failure_conditions: Sequence[str] = (),
    ) -> Endorsement:
        """
        Signs the outcome that the principal expects under a mandate, and has the kernel endorse it.

        `target_state` is the state that the agent is expected to reach, and `plan_b_state` is an optional
        fallback. `confidence` is from 0 to 1. The result reports whether the mandate allows the agent to
        reach those states, and has the `endorsed_eod_id` that the agent passes to `Client.open_session`.
        """
        plan_b = {"plan_b_id": str(uuid.uuid4()), "plan_b_target_state": plan_b_state}
        fields = {
            "eod_id": str(uuid.uuid4()),
            "eod_version": "1.0",
            "submitted_at": datetime.now(UTC),
            "submitter_mjwt_id": mandate_id,
            "primary_outcome": {
                "target_state": target_state,
                "confidence": confidence,
                "rationale": rationale,
            },
            "acceptance_envelope": {
                "success_conditions": success_conditions,
                "failure_conditions": failure_conditions,
            },
            "plan_b": None if plan_b_state is None else plan_b,
        }
        expected = canonical.convert(fields, outcome.ExpectedOutcome, "the outcome")
        signed = jose.sign(expected, self._key, outcome.TYP)
        reply = self._connection.call(session_pb2.EndorseOutcomeRequest(signed_eod=signed))
        return Endorsement(reply.endorsed_eod_id, reply.scope_status, read_entry(reply.entry))

    def of_object(self, so_id: str, *, without_ended: bool = False) -> Iterator[HeldAuthority]:
        """
        Returns an object's mandates and then its delegations, each newest first, with their present states.

        `without_ended` omits those that are expired or revoked. The caller must be an auditor, or a human who
        may read the object.
        """
        request = lookup_pb2.ListAuthorityRequest(so_id=so_id, without_ended=without_ended)
        return list_authority(self._connection, request)

    def reinstate(self, mandate_id: str) -> None:
        """
        Reactivates a mandate that was suspended when the log was restored from a backup.

        The kernel suspends mandates after a restore because the backup may lack their revocations.

        The caller must be the object's principal. Reinstate a parent before its children. Reinstating a
        mandate does not reinstate its children.
        """
        self._connection.call(wire.ReinstateMandateRequest(mandate_id=mandate_id))

    def revocation(self, mandate_id: str) -> RevocationStatus:
        """Returns whether a mandate is revoked or suspended. The caller must be an auditor or a kernel."""
        reply = self._connection.call(wire.GetRevocationRequest(mandate_id=mandate_id))
        at, root = optional_time(reply, "revoked_at"), reply.cascade_root_jti or None
        return RevocationStatus(reply.directly_revoked, reply.cascade_revoked, at, root, reply.suspended)

    def withdraw_consent(self, consent_reference: str) -> ConsentWithdrawal:
        """
        Permanently records that a data subject has withdrawn the consent with this reference.

        From then on, no mandate at this kernel can use the consent, and no new one can carry it. The mandates
        stay in force for actions that need no consent. Repeating the call changes nothing.

        The caller must be an operator, or a principal who has granted a mandate or a standing instruction
        with the consent. A principal's withdrawal reaches only its own mandates.
        """
        request = wire.WithdrawConsentRequest(consent_reference=consent_reference)
        reply = self._connection.call(request, withdraws=True)
        return ConsentWithdrawal(
            reply.withdrawn_at.ToDatetime(UTC),
            reply.was_granted,
            (*reply.other_kernels,),
            reply.used_by_others,
        )

    def confirm_consents(self) -> None:
        """
        Ends the suspension that a restore of the log placed on the consents that were given before it.

        The caller must be an operator, who must first repeat each withdrawal that the backup may lack.
        """
        self._connection.call(wire.ConfirmConsentsRequest())


def consent_claims(consent: ConsentScope | None, purpose_code: Sequence[str] | None) -> dict[str, object]:
    """Returns the claims as plain values, so that their conversion validates the caller's `ConsentScope`."""
    fields = structs.asdict(consent) if isinstance(consent, ConsentScope) else consent
    scope = canonical.convert(fields, ConsentScope, "the consent").sub_agent_scope if consent else None
    return {"consent_scope": fields, "sub_agent_scope": scope, "purpose_code": purpose_code}


def terms_of(grant: Grant) -> Terms:
    start = grant.not_before or datetime.now(UTC)
    fields = {
        "sub": grant.agent_id,
        "cedar_actions": grant.actions,
        "exp": None if grant.lifetime is None else int(start.timestamp() + grant.lifetime.total_seconds()),
        "nbf": int(start.timestamp()) if grant.not_before else None,
        "permitted_states": grant.permitted_states,
        "permitted_phases": grant.permitted_phases,
        "mission_ref": grant.mission_ref,
        "zone_b_read": grant.zone_b_read,
        "zone_b_write": grant.zone_b_write,
        "max_delegation_depth": grant.max_delegation_depth,
        **consent_claims(grant.consent_scope, grant.purpose_code),
    }
    if not (grant.consent_scope or grant.inherit_consent):
        fields["sub_agent_scope"] = "NONE"
    return canonical.convert(fields, Terms, "the grant")
