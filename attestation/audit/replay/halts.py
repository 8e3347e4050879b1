"""Checks that each denial which must halt an agent is followed by the entries that do."""

from attestation.audit.replay.registry import Registry
from attestation.audit.replay.state import ReplayedState
from attestation.errors import VerificationError
from attestation.records import events
from attestation.records.log.header import Header, Request
from attestation.rules.controls import halts
from attestation.rules.mandates import mandate_steps


class Halts:
    # The call of the latest denial, and what must still be recorded for it.
    _call: Request | None = None
    _pauses: list[events.PauseStarted]
    _unreported: str | None = None
    _to_revoke: str | None = None

    def __init__(self, state: ReplayedState, registry: Registry) -> None:
        self._state, self._registry = state, registry
        self._pauses = []
        state.store.keep(self)

    def follow(self, header: Header, event: events.Event) -> None:
        if header.request != self._call:
            self._check_finished()
        match event:
            case events.PauseStarted(cause="DENIALS" | "TIER_0A"):
                if event not in self._pauses:
                    raise VerificationError("no denial called for this pause")
                self._pauses.remove(event)
            case events.HemEscalated(trigger_class=halts.TIER_0_INCIDENT) if header.so_id == self._unreported:
                self._unreported = None
        if denial := halts.agent_denial_in(self._state, event, header.mandate_id):
            profile, self._call = self._registry.policy.profile, header.request
            self._pauses += halts.pauses_due(self._state.controls, profile, denial, header.occurred_at)
            if denial.tier_0a_class:
                self._unreported, self._to_revoke = header.so_id, denial.authority

    def _check_finished(self) -> None:
        for each in self._pauses:
            raise VerificationError(f"{each.agent} had to be paused before this entry, because {each.reason}")
        if self._unreported:
            raise VerificationError("no human was told of the Tier 0-A attempt before this entry")
        state, authority, self._to_revoke = self._state, self._to_revoke, None
        if authority is None:
            return
        delegated = state.aps.delegations.get(authority)
        if not (
            state.aps.revoked_link(delegated) if delegated else mandate_steps.is_revoked(state, authority)
        ):
            raise VerificationError(
                "the agent kept its authority after the Tier 0-A attempt before this entry"
            )
