"""The replay of the controls that span objects. Only a whole log has everything that they depend on."""

from attestation.audit.replay.decisions import Recorded
from attestation.audit.replay.depth import Depth
from attestation.audit.replay.registry import Registry
from attestation.audit.replay.state import ReplayedState, caller_of
from attestation.errors import VerificationError
from attestation.records import events
from attestation.records.identity.certificate import Certificate
from attestation.records.log.header import Header
from attestation.rules.controls import groups
from attestation.rules.controls.apply import apply


class ReplayedControls:
    def __init__(self, depth: Depth, state: ReplayedState, registry: Registry) -> None:
        self._depth, self._state, self._registry = depth, state, registry

    def follow(self, header: Header, event: events.Event, certificate: Certificate) -> None:
        if self._depth == Depth.LOG and isinstance(event, events.MembershipEvent):
            self._registry.check_operator(caller_of(header), certificate)
        if self._depth >= Depth.SESSION:
            apply(self._state, header, event)

    def check_query(self, recorded: Recorded) -> None:
        """Checks what the policy was told about the controls."""
        query, profile = recorded.query, self._registry.policy.profile
        if self._depth >= Depth.SESSION and query.groups != groups.seen_by_policy(
            self._state, profile, query.actor
        ):
            raise VerificationError("the policy was evaluated with groups that differ from the log")
