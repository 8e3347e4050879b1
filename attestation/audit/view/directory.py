"""Maps a log's ids to parties and objects. It accepts any part of a log, and leaves out what that lacks."""

from collections.abc import Callable, Iterable, Mapping, MutableMapping
from datetime import datetime
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from attestation.encoding import dids, jose
from attestation.records import events
from attestation.records.aps.delegation import Delegation
from attestation.records.governance.bundle import Bundle, CapProfile
from attestation.records.governance.facts import Display
from attestation.records.governance.mandate import Mandate, PresentedMandate
from attestation.records.governance.so_type import ACTIVE, Phase, SoType, ZoneValue
from attestation.records.log.header import Header
from attestation.rules import facts
from attestation.rules.sign_in.accounts import Accounts

# A factory that creates or opens the table with this name, key type and value type. Values are immutable.
Tables = Callable[[str, Any, Any], MutableMapping[Any, Any]]


def in_memory(*_: object) -> dict[Any, Any]:
    return {}


class KnownParty(Struct, frozen=True):
    keys: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    # The party's approvals before this log index do not count, because it was revoked or lost its keys.
    void_before: int = 0


class KnownIdentity(Struct, frozen=True):
    keys: tuple[str, ...] = ()
    # The name in the passport, which the agent has chosen itself.
    name: str | None = None


class KnownObject(Struct, frozen=True):
    so_id: str
    so_type_id: str
    principal: str
    created_at: datetime
    state: str
    phase: Phase
    zone_a: dict[str, ZoneValue]


class Chain(Struct, frozen=True):
    """A standing instruction, a mandate or a delegation, with everything that it derives from."""

    ids: tuple[str, ...] = ()
    holders: tuple[str, ...] = ()
    keys: tuple[str, ...] = ()

    def extended(self, name: str, holders: Iterable[str], keys: Iterable[str]) -> "Chain":
        return Chain((*self.ids, name), (*self.holders, *holders), tuple(dict.fromkeys((*self.keys, *keys))))


class Directory:
    def __init__(self, tables: Tables = in_memory) -> None:
        self.parties: MutableMapping[str, KnownParty] = tables("parties", str, KnownParty)
        self.identities: MutableMapping[str, KnownIdentity] = tables("identities", str, KnownIdentity)
        self.types: MutableMapping[str, SoType] = tables("types", str, SoType)
        self.objects: MutableMapping[str, KnownObject] = tables("objects", str, KnownObject)
        self.chains: MutableMapping[str, Chain] = tables("chains", str, Chain)
        self.accounts = Accounts(tables("accounts", str, str), tables("sign_in_client", str, str))
        self._party_of_key: MutableMapping[str, str] = tables("party_of_key", str, str)
        # The only row has the bundle in force, and the keys that signed it.
        self._bundle: MutableMapping[str, tuple[CapProfile, tuple[str, ...]]] = tables(
            "bundle", str, tuple[CapProfile, tuple[str, ...]]
        )

    @property
    def profile(self) -> CapProfile | None:
        return self._bundle[""][0] if "" in self._bundle else None

    @property
    def publisher_keys(self) -> tuple[str, ...]:
        return self._bundle[""][1] if "" in self._bundle else ()

    def name_of(self, name: str) -> str:
        """
        Returns the name for a party id or a DID. An identity that shares a key with a party is that party.

        Anyone can put any name in a passport, so such a name is followed by the end of its DID.
        """
        if (identity := self.identities.get(name)) is None:
            return name
        for key in identity.keys:
            if party := self._party_of_key.get(key):
                return party
        return f"{identity.name} (passport …{name[-8:]})" if identity.name else name

    def party_with_key(self, fingerprint: str) -> str | None:
        return self._party_of_key.get(fingerprint)

    def keys_of(self, name: str) -> tuple[str, ...]:
        found = self.parties.get(name) or self.identities.get(name)
        return found.keys if found else ()

    def display_of(self, name: str, values: Mapping[str, Any] | None = None) -> Display:
        """Returns how to show a tool or a type, or an object of that type which has these `values`."""
        profile, declaration = self.profile, self.types.get(name)
        display = profile.display.get(name, Display()) if profile else Display()
        return facts.with_reference(display, declaration, values) if declaration and values else display

    def reference_of(self, so_id: str) -> str | None:
        if (found := self.objects.get(so_id)) is None:
            return None
        value = found.zone_a.get(self.display_of(found.so_type_id, found.zone_a).reference or "")
        return None if value is None else str(value)

    def note(self, header: Header, event: events.Event) -> None:
        self.accounts.apply(event)
        self._note_parties(header, event)
        self._note_objects(str(header.so_id), event)
        self._note_authority(header, event)
        match event:
            case events.BundleUpdated():
                self._bundle[""] = event.bundle.profile, _signers_of(event.bundle)
            case events.TypeRegistered():
                self.types[event.declaration.so_type_id] = event.declaration
            case events.IdentityEvent():
                self._note_identity(event)

    def _note_parties(self, header: Header, event: events.Event) -> None:
        name = (
            event.party.party_id
            if isinstance(event, events.PartyRegistered)
            else getattr(event, "party_id", None)
        )
        if name is None:
            return
        party = self.parties.get(name, KnownParty())
        match event:
            case events.PartyRegistered():
                party = replace(party, keys=(event.party.public_key.fingerprint,))
            case events.PartyKeyAdded():
                party = replace(party, keys=(*party.keys, event.public_key.fingerprint))
            case events.PartyKeyRemoved():
                party = replace(party, keys=tuple(key for key in party.keys if key != event.key_fingerprint))
            case events.SignedIn() if event.public_key.fingerprint not in party.keys:
                party = replace(party, keys=(*party.keys, event.public_key.fingerprint))
            case events.SignInEnded():
                # One key stays, because a party without a key counts as one that the package lacks.
                left = tuple(key for key in party.keys if event.key_fingerprint not in (None, key))
                void_before = header.log_index if event.voids_approvals else party.void_before
                party = replace(party, keys=left or party.keys[-1:], void_before=void_before)
            case events.PartyKeyReplaced():
                party = replace(party, keys=(event.public_key.fingerprint,), void_before=header.log_index)
            case events.PartyRevoked():
                party = replace(party, void_before=header.log_index)
            case events.MembershipEvent():
                joined = {event.group} if isinstance(event, events.GroupMemberAdded) else set()
                party = replace(party, groups=tuple(sorted({*party.groups} - {event.group} | joined)))
        self.parties[name] = party
        self._party_of_key.update(dict.fromkeys(party.keys, name))

    def _note_identity(self, event: events.IdentityEvent) -> None:
        identity = self.identities.get(event.did) or KnownIdentity((dids.first_key(event.did).fingerprint,))
        if isinstance(event, events.KeyRotated):
            identity = replace(identity, keys=(*identity.keys, event.rotation.keys[-1].fingerprint))
        elif isinstance(event, events.PassportRegistered):
            identity = replace(identity, name=event.agent_name)
        elif isinstance(event, events.IdentityTransferred):
            later = (rotation.keys[-1].fingerprint for rotation, _ in event.identity.rotations)
            keys = tuple(dict.fromkeys((*identity.keys, *later)))
            identity = replace(identity, keys=keys, name=identity.name or event.identity.name)
        self.identities[event.did] = identity

    def _note_objects(self, so_id: str, event: events.Event) -> None:
        match event:
            case events.SoCreated():
                about = event.so_type_id, event.human_principal_id, event.created_at
                self.objects[so_id] = KnownObject(so_id, *about, event.initial_state, ACTIVE, event.zone_a)
            case events.GecTransitioned() if moved := event.dossier:
                about = moved.needs.so_type_id, moved.designation_chain[0], moved.created_at
                self.objects[so_id] = KnownObject(
                    so_id, *about, moved.position[0][0], moved.phase, moved.zone_a
                )
            case events.StateTransitioned() if found := self.objects.get(so_id):
                zone_a = event.decision.context["zone_a"] | event.zone_a_update
                self.objects[so_id] = replace(found, state=event.to_state, zone_a=zone_a)
            case events.PhaseTransitioned() if found := self.objects.get(so_id):
                self.objects[so_id] = replace(found, phase=event.new_phase)

    def _note_authority(self, header: Header, event: events.Event) -> None:
        match event:
            case events.InstructionGiven(instruction=given):
                self.chains[given.jti] = Chain().extended(given.jti, (), self.keys_of(given.iss))
            case events.InstructionUsed():
                # The mandate that follows starts from this chain.
                instruction = self.chains.get(event.instruction_id) or Chain((event.instruction_id,))
                self.chains[str(header.mandate_id)] = instruction
            case events.MandateBound():
                self._add_mandate(PresentedMandate.recorded(event.mandate_jwt).claims)
            case events.GecTransitioned() if event.dossier:
                for each in event.dossier.mandates:
                    self.chains.pop(each.claims.jti, None)
                    self._add_mandate(each.claims)
                for carried in event.dossier.delegations:
                    self._add_delegation(carried.record)
            case events.DelegationRegistered():
                self._add_delegation(event.delegation)

    def _add_delegation(self, given: Delegation) -> None:
        issuer, subject = dids.normalise(given.issuer), dids.normalise(given.subject)
        above = self._above(given.parent_delegation_id) or Chain()
        self.chains[given.delegation_id] = above.extended(
            given.delegation_id, [subject], self.keys_of(issuer)
        )

    def _add_mandate(self, claims: Mandate) -> None:
        above = self._above(claims.parent_mandate_id) or self.chains.get(claims.jti)
        above = above or Chain(keys=self.keys_of(claims.human_principal_id))
        self.chains[claims.jti] = above.extended(claims.jti, [claims.sub], [claims.cnf.jwk.fingerprint])

    def _above(self, parent: str | None) -> Chain | None:
        return self.chains.get(parent, Chain((parent,))) if parent else None


def _signers_of(bundle: Bundle) -> tuple[str, ...]:
    signatures = *bundle.signatures, *bundle.countersignatures
    return tuple(
        str(jose.attach(each, bundle.profile, "the bundle").header.get("kid")) for each in signatures
    )
