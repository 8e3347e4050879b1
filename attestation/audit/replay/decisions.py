"""The re-evaluation of a recorded decision on its recorded inputs."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

from attestation.audit.replay.registry import Registry
from attestation.audit.replay.state import ReplayedObject
from attestation.audit.store import Form
from attestation.encoding import canonical
from attestation.errors import Denied, VerificationError
from attestation.records import events
from attestation.records.governance.bundle import PROHIBITIONS
from attestation.records.governance.decision import Actor, CedarDecision
from attestation.records.governance.quorum import Quorum
from attestation.records.governance.so_type import SoType
from attestation.records.log.entry import Entry
from attestation.records.log.statement import Signed
from attestation.rules import machine
from attestation.rules.deny_codes import DenyCode
from attestation.rules.evaluation import Evaluation
from attestation.rules.mandates.constraints import Constraints
from attestation.rules.policies.cedar import Query
from attestation.rules.policies.cedar_schema import (
    ATTACH,
    BUILT_IN,
    CREATE,
    DETACH,
    PEER_ACTIONS,
    READ_ZONE_B,
    is_tool,
)
from attestation.rules.policies.context import ObjectFacts, PeerFacts, of_peer
from attestation.rules.policies.policy import CODE_OF_TIER, TIER_0_SET, Policy

ZONE_B_ACTIONS: dict[type, str] = {
    events.ZoneBAttached: ATTACH,
    events.ZoneBAccessed: READ_ZONE_B,
    events.ZoneBDetached: DETACH,
}
CEDAR_DENY_CODES = (
    *CODE_OF_TIER.values(),
    DenyCode.CONSTITUTIONAL_VIOLATION,
    DenyCode.POLICY_DENY,
    DenyCode.POLICY_ERROR,
)


@dataclass(frozen=True)
class Recorded:
    """A recorded decision, and the Cedar request that it claims to have evaluated."""

    entry: Entry
    decision: CedarDecision
    query: Query
    facts: ObjectFacts
    declaration: SoType

    @classmethod
    def of(cls, entry: Entry, decision: CedarDecision, registry: Registry) -> Self:
        header, event = entry.header, entry.event
        action = ZONE_B_ACTIONS.get(type(event)) or getattr(event, "cedar_action", decision.action)
        if isinstance(event, events.InstructionUsed | events.CreationDenied):
            action = CREATE
        if isinstance(event, events.PeerAuthorized):
            action, facts_given = (
                PEER_ACTIONS[event.side],
                of_peer(PeerFacts(event.peer_kia, event.transaction_class)),
            )
            if decision.context.get("peer") != facts_given["peer"]:
                raise VerificationError(
                    "the peer or transaction class in the policy's context differs from the entry's"
                )
        agent = None if header.agent_id is None else Actor("Agent", header.agent_id)
        actor = decision.principal or agent
        if actor is None or (actor != agent and (agent or actor.type != "Human")):
            raise VerificationError("the decision is about another actor than the entry")
        facts = canonical.convert(decision.context.get("so"), ObjectFacts, "the decision's context")
        # An object whose creation is denied has no stream.
        so_id = facts.so_id if isinstance(event, events.CreationDenied) else header.so_id
        if action is None or facts.so_id != so_id:
            raise VerificationError("the decision is about another action or object than the entry")
        query = Query(actor, action, facts.so_id, decision.context, decision.groups)
        found = cls(entry, decision, query, facts, registry.declaration(facts.so_type_id))
        # Anyone may request a transition with the name of a built-in action, so only permits are checked.
        kind = query.is_transition, query.is_tool_call, isinstance(event, events.CallDecided)
        if found.permits and kind != (
            not (action in BUILT_IN or is_tool(action)),
            is_tool(action),
            is_tool(action),
        ):
            raise VerificationError("the decision's context does not match its kind of request")
        by_call = isinstance(event, events.CallTransitionDecided)
        if (found.permits or by_call) and by_call != (query.is_transition and "call" in query.context):
            raise VerificationError("the decision's context does not match its kind of request")
        return found

    @property
    def permits(self) -> bool:
        if isinstance(self.entry.event, events.CallDecided):
            return self.entry.event.decoded.claims.verdict == "allow"
        if isinstance(self.entry.event, events.CallTransitionDecided):
            return self.entry.event.verdict == "allow"
        return isinstance(
            self.entry.event,
            (events.StateTransitioned, events.PeerAuthorized, events.InstructionUsed, *ZONE_B_ACTIONS),
        )

    @property
    def in_session(self) -> bool:
        return self.entry.header.agent_id is not None and not (self.query.is_tool_call or self.is_creation)

    @property
    def is_creation(self) -> bool:
        return isinstance(self.entry.event, events.InstructionUsed | events.CreationDenied)

    def check_context(self, expected: Mapping[str, object]) -> None:
        """Checks that the policy was given these attributes, which the audit has derived from the log."""
        for name, value in expected.items():
            if not is_same(value, self.query.context.get(name)):
                raise VerificationError(
                    f"the policy was evaluated with a context.{name} that differs from the log"
                )

    def replay(
        self,
        policy: Policy,
        constraints: Collection[Constraints],
        target: ReplayedObject | None,
        check_scope: Callable[[], None] | None,
        *,
        call_running: bool,
    ) -> Evaluation:
        """Evaluates the request again. A permit must pass every step, and a denial only Cedar's."""
        decision, event, now = self.decision, self.entry.event, self.entry.header.occurred_at
        if decision.cap_profile_hash != policy.hash:
            raise VerificationError("the decision specifies another policy bundle than the one in force")
        if self.declaration.cedar_policy_set_uri not in policy.sets:
            raise VerificationError("the bundle in force has no policy set for the object's type")
        position, erasing = (target.position, target.erasing) if target else (self._position(), False)
        evaluation = Evaluation(
            policy,
            self.declaration,
            self.query,
            position,
            self.facts.current_phase,
            now,
            constraints,
            erasing=erasing,
            call_running=call_running,
        )
        denial = None
        if self.permits:
            self._replay_permit(evaluation, check_scope)
        else:
            denial = self._replay_cedar(evaluation)
        again = evaluation.decision
        if again and decision.action not in (None, again.action):
            raise VerificationError("the decision is about another action than the entry")
        code = event.deny_code if isinstance(event, events.Denial) else None
        code = event.decoded.claims.deny_code if isinstance(event, events.CallDecided) else code
        if (
            again is None
            or _outcome(again) != _outcome(decision)
            or (code in CEDAR_DENY_CODES and code != denial)
        ):
            raise VerificationError("Cedar gives another result for the recorded request than the entry has")
        if isinstance(event, events.StateTransitioned):
            self._check_edge(event, position, evaluation.step)
        if (
            isinstance(event, events.CallTransitionDecided)
            and self.permits
            and (event.to_state, event.to_sub_phase) != evaluation.step.target.pairs[0]
        ):
            raise VerificationError(f"{event.cedar_action} does not lead to {event.to_state}")
        return evaluation

    def _replay_permit(self, evaluation: Evaluation, check_scope: Callable[[], None] | None) -> None:
        event = self.entry.event
        if isinstance(event, events.StateTransitioned) and not is_same(
            event.zone_a_update, self.query.context.get("zone_a_update", {})
        ):
            raise VerificationError("the entry's Zone A update differs from the one in the policy's context")
        try:
            evaluation.run(check_scope, must_permit=True)
        except Denied as denied:
            if denied.code not in CEDAR_DENY_CODES or (again := evaluation.decision) is None:
                raise
            by = ", ".join(again.determining_policies) or (
                "an error" if again.errors else "no policy permits it"
            )
            raise VerificationError(
                f"the entry permits {self.query.action}, "
                f"which the policy in force denies: {denied.code} ({by})"
            ) from denied

    def _replay_cedar(self, evaluation: Evaluation) -> str | None:
        """Evaluates the policy sets that the kernel had reached. Returns the deny code, if one denies."""
        try:
            evaluation.check_prohibitions()
            if self.decision.policy_set not in (TIER_0_SET, PROHIBITIONS):
                evaluation.check_policy()
        except Denied as denied:
            return denied.code
        return None

    def _position(self) -> machine.Position:
        """
        Infers the object's position for a package that lacks its history.

        In that case, a suspended object is allowed to resume in any state.
        """
        facts, event = self.facts, self.entry.event
        if not isinstance(event, events.StateTransitioned):
            return machine.Position(facts.current_state, facts.sub_phase)
        after = machine.Position(event.to_state, event.to_sub_phase)
        return machine.position_after(
            self.declaration.state_machine, after, facts.current_state, facts.sub_phase
        )

    def _check_edge(
        self, event: events.StateTransitioned, source: machine.Position, step: machine.Step
    ) -> None:
        taken = event.from_state, event.phase, event.kind, event.to_state, event.to_sub_phase
        if taken != (
            source.state,
            self.facts.current_phase,
            step.kind,
            step.target.state,
            step.target.sub_phase,
        ):
            raise VerificationError(f"{event.cedar_action} leads from {source.state} to {step.target.state}")


@dataclass(frozen=True)
class Replayed:
    """A decision that has been evaluated again."""

    recorded: Recorded
    # Maps each reason why a human must decide to its rationale.
    escalation_reasons: dict[str, str]
    quorums: dict[str, Quorum]

    @classmethod
    def form(cls, registry: Registry) -> Form:
        """Returns how a store saves the decision. All but the result follows from its entry."""

        def load(saved: tuple[Signed, CedarDecision, dict[str, str], dict[str, Quorum]]) -> "Replayed":
            signed, decision, reasons, quorums = saved
            return cls(Recorded.of(Entry.read(signed), decision, registry), reasons, quorums)

        return Form(
            tuple[Signed, CedarDecision, dict[str, str], dict[str, Quorum]],
            lambda it: (it.recorded.entry.signed, it.recorded.decision, it.escalation_reasons, it.quorums),
            load,
        )


def is_same(one: object, other: object) -> bool:
    """Compares two values by their canonical JSON, because Python treats `True` as equal to 1."""
    return _is_identical(one, other) or canonical.encode(one) == canonical.encode(other)


def _is_identical(one: Any, other: Any) -> bool:
    """Returns True only for values of the commonest types that are certain to have one canonical form."""
    kind = type(one)
    if kind is not type(other) or one != other:
        return False
    if kind is str:
        return bool(one.isascii())
    if kind is dict:
        return all(type(k) is str and k.isascii() and _is_identical(v, other[k]) for k, v in one.items())
    return one is None or kind is bool or (kind is int and abs(one) <= canonical.MAX_INTEGER)


def _outcome(decision: CedarDecision) -> tuple[str, set[str], bool]:
    """Returns the parts of a decision to compare. It omits error texts, which Cedar releases may change."""
    return decision.policy_set, set(decision.determining_policies), bool(decision.errors)
