"""The replay of the controls that span objects. Only a whole log has everything that they depend on."""

from attestation.audit.replay.decisions import Recorded
from attestation.audit.replay.depth import Depth
from attestation.audit.replay.halts import Halts
from attestation.audit.replay.instructions import Instructions
from attestation.audit.replay.registry import Registry
from attestation.audit.replay.state import ReplayedState, caller_of
from attestation.errors import VerificationError
from attestation.records import events
from attestation.records.governance.party import Role
from attestation.records.identity.certificate import Certificate
from attestation.records.log.header import Header
from attestation.rules.controls import counters, groups, halts, pauses, requests, unique
from attestation.rules.controls.apply import apply


class ReplayedControls:
    def __init__(self, depth: Depth, state: ReplayedState, registry: Registry) -> None:
        self._depth, self._state, self._registry = depth, state, registry
        self._instructions = Instructions(state, registry)
        self._halts = Halts(state, registry)

    def follow(self, header: Header, event: events.Event, certificate: Certificate) -> None:
        if self._depth == Depth.LOG:
            self._check_caller(header, event, certificate)
        if self._depth >= Depth.SESSION:
            self._instructions.check(header, event)
            if isinstance(event, events.SoCreated) or (
                isinstance(event, events.GecTransitioned) and event.dossier
            ):
                target = self._state.object_of(header)
                unique.check_unique(self._state.controls, target.declaration, target.so_id, target.zone_a)
            profile = self._registry.profile if self._depth == Depth.LOG else None
            apply(self._state, profile, header, event)
        if self._depth == Depth.LOG and self._state.rules_revision >= halts.FIRST_REVISION:
            self._halts.follow(header, event)

    def _check_caller(self, header: Header, event: events.Event, certificate: Certificate) -> None:
        match event:
            case events.PauseStarted(cause="DENIALS" | "TIER_0A"):
                pass
            case events.PauseEvent(principal_id=None):
                self._registry.check_operator(caller_of(header), certificate)
            case events.PauseEvent():
                self._registry.check_caller(header, str(event.principal_id), Role.HUMAN_PRINCIPAL)
                pauses.check_principal(self._state, event)

    def check_query(self, recorded: Recorded) -> None:
        """Checks what the policy was told about the controls."""
        state, query, policy = self._state, recorded.query, self._registry.policy
        now, profile = recorded.entry.header.occurred_at, policy.profile
        if self._depth >= Depth.SESSION and query.groups != groups.seen_by_policy(
            state, profile, query.actor
        ):
            raise VerificationError("the policy was evaluated with groups that differ from the log")
        # No earlier release gave a policy the time.
        expected = requests.time_for(policy, now) if state.rules_revision else {}
        if self._depth == Depth.LOG and profile.counters and query.is_counted:
            agents = requests.counted_against(state, query.actor.id, state.authority_of(recorded.entry))
            expected["counters"] = counters.totals_for(state.controls, profile, query, agents, now)
        recorded.check_context(expected)
