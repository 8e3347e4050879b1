"""The replay of the changes to the parties' keys."""

from attestation.audit.replay.depth import Depth
from attestation.audit.replay.state import ReplayedState, caller_of
from attestation.audit.result import KeyReplacement
from attestation.errors import VerificationError
from attestation.records import events
from attestation.records.identity.certificate import Certificate
from attestation.records.log.header import Header
from attestation.rules import confirmation, party_keys
from attestation.rules.aps.register import Register


class KeyChanges:
    replacements: list[KeyReplacement]

    def __init__(self, depth: Depth, state: ReplayedState, identities: Register) -> None:
        self.replacements = []
        self._whole_log, self._state, self._identities = depth == Depth.LOG, state, identities
        state.store.keep(self)

    def follow(self, header: Header, event: events.Event, certificate: Certificate) -> None:
        state = self._state
        # A sign-out has just removed the key that makes the call. `ReplayedSignIns` has checked that key.
        if not (isinstance(event, events.SignInEnded) and event.key_fingerprint == caller_of(header)):
            party_keys.check_not_removed(state, [caller_of(header)])
        match event:
            case events.PartyRegistered(party=party):
                # A log without a revision of the rules may predate some of these checks.
                if state.rules_revision:
                    party_keys.check_new_key(self._change(header, certificate), party, party.public_key)
                state.keyring.apply(header, event)
            case events.PartyKeyAdded() | events.PartyKeyRemoved() | events.PartyKeyReplaced():
                if isinstance(event, events.PartyKeyReplaced):
                    party_keys.check_replacement_signed(state, event)
                    self.replacements.append(_reported(header, event))
                # Part of a log has a party's registration only if it also has the party's later entries.
                if self._whole_log or event.party_id in state.parties:
                    self._check(self._change(header, certificate), event)
                    state.keyring.apply(header, event)
                    confirmation.extend_suspension(state, state.unconfirmed_parties, event.party_id)

    def _check(self, change: party_keys.Change, event: events.Event) -> None:
        expected = event
        match event:
            case events.PartyKeyAdded():
                expected = party_keys.addition(change, event.signed_request, event.signed_approval)
            case events.PartyKeyRemoved():
                expected = party_keys.removal(change, event.signed_removal, every_party=self._whole_log)
            case events.PartyKeyReplaced() if self._whole_log:
                approvals = event.operator_approval, event.human_approval
                expected = party_keys.replacement(change, event.signed_request, *approvals)
        if expected != event:
            raise VerificationError("the entry differs from the signed change of keys, or from the log")

    def _change(self, header: Header, certificate: Certificate) -> party_keys.Change:
        root = certificate.operator_key.fingerprint
        return party_keys.Change(self._state, self._identities, root, caller_of(header), header.occurred_at)


def _reported(header: Header, event: events.PartyKeyReplaced) -> KeyReplacement:
    return KeyReplacement(
        log_index=header.log_index,
        at=header.occurred_at,
        party_id=event.party_id,
        key_fingerprint=event.public_key.fingerprint,
        reason=event.reason,
        operator_id=event.operator_id,
        second_human_id=event.second_human_id,
        second_human_since=event.second_human_since,
    )
