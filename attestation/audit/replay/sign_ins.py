"""The replay of company sign-in, as far as the log alone shows it. `audit/id_tokens.py` checks the tokens."""

from attestation.audit.replay.depth import Depth
from attestation.audit.replay.state import ReplayedState, caller_of
from attestation.errors import VerificationError
from attestation.records import events
from attestation.records.governance.party import Party, Role
from attestation.records.identity.certificate import Certificate
from attestation.records.identity.sign_in import is_pseudonym
from attestation.records.log.header import Header
from attestation.rules import party_keys
from attestation.rules.sign_in import checks

_DECISIONS = (events.HemApproved, events.HemResolved, events.HemDeferred)


class ReplayedSignIns:
    # The person that the last entry registered. Its first sign-in must be the next entry.
    _newcomer: Party | None = None

    def __init__(self, depth: Depth, state: ReplayedState) -> None:
        self._depth, self._state = depth, state
        state.store.keep(self)

    def follow(self, header: Header, event: events.Event, certificate: Certificate) -> None:
        state, newcomer, self._newcomer = self._state, self._newcomer, None
        self._check_call(header, event)
        if newcomer and not (isinstance(event, events.SignedIn) and event.party_id == newcomer.party_id):
            raise VerificationError(f"{newcomer.party_id} was registered without a sign-in")
        # Part of a log has a party's registration only if it also has the party's later entries.
        if isinstance(event, events.SignedIn | events.SignInEnded | events.GroupMemberAdded) and not (
            self._depth == Depth.LOG or event.party_id in state.parties
        ):
            return
        match event:
            case events.PartyRegistered(party=party) if is_pseudonym(party.party_id):
                self._newcomer = party
            case events.SignInProviderSet():
                checks.check_pseudonym_key(state, event.pseudonym_key_sha256)
            case events.SignedIn():
                self._check_sign_in(header, event, certificate, newcomer)
            case events.GroupMemberAdded():
                checks.check_joins(state, event.party_id, event.group)
            case events.SignInEnded(key_fingerprint=None):
                self._check_groups(event.party_id, ())
            # Every export has the links, but may lack the end of the person's sign-in.
            case events.PersonLinked(registered_party_id=str()) if (
                self._depth == Depth.LOG and event.party_id in state.sign_ins.active
            ):
                raise VerificationError(f"{event.party_id} is a registered party, and is still signed in")
        for key in state.sign_ins.apply(state.keyring, header, event):
            state.unconfirmed_parties.pop(key, None)

    def _check_call(self, header: Header, event: events.Event) -> None:
        state, now = self._state, header.occurred_at
        # `_check_sign_in` checks the key that a sign-in adds.
        if (request := header.request) and not isinstance(event, events.SignedIn):
            checks.check_key(state, request.caller, now)
            checks.check_method(state, request.caller, request.method)
        if isinstance(event, _DECISIONS) and event.principal_id and (late := checks.overdue(state, now)):
            raise VerificationError(f"a sign-in of {late[0]} had ended, and the log does not record that")

    def _check_sign_in(
        self, header: Header, event: events.SignedIn, certificate: Certificate, newcomer: Party | None
    ) -> None:
        state, name, key = self._state, event.party_id, event.public_key
        if not is_pseudonym(name) or name not in state.parties:
            raise VerificationError(f"{name} is not the pseudonym of a person who signs in")
        if caller_of(header) != key.fingerprint:
            raise VerificationError("the key that signs in must also make the call")
        if newcomer is None:
            root = certificate.operator_key.fingerprint
            change = party_keys.Change(state, state.aps, root, key.fingerprint, header.occurred_at)
            party_keys.check_new_key(change, state.parties[name], key)
            party_keys.check_room(state, name)
        elif newcomer != Party(name, key, (Role.HUMAN_PRINCIPAL,)):
            raise VerificationError(f"{name} was registered with another key or role than its sign-in gives")
        checks.check_person(state, name)
        checks.check_terms(state, event, header.occurred_at)
        self._check_groups(name, event.groups)

    def _check_groups(self, party_id: str, allowed: tuple[str, ...]) -> None:
        if kept := sorted({*self._state.controls.groups.get(party_id, ())} - {*allowed}):
            raise VerificationError(f"{party_id} keeps the group {kept[0]}, which no sign-in gives any more")
