"""
The rules for an object's delegations and their identities in a transfer between kernels.

An identity is shared by all objects of a kernel, so the destination merges it with what it already knows.
Nothing that the destination has recorded is undone: no revocation, spending, retired key or bar.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import pairwise
from typing import Final, NamedTuple

from msgspec.structs import replace

from attestation.encoding import dids, times
from attestation.errors import VerificationError
from attestation.records.aps.carried import CarriedDelegation, CarriedIdentity
from attestation.records.aps.identity import KeyHistory
from attestation.records.aps.standing import Standing
from attestation.records.events.transfers import ExportedState
from attestation.rules import agent_counts, confirmation, party_keys
from attestation.rules.aps import identities
from attestation.rules.aps.entities import Delegated, Holder
from attestation.rules.aps.register import Register
from attestation.rules.views import StateView

# The first revision of the rules in which a transfer takes delegations along.
FIRST_REVISION: Final = 4


class Export(NamedTuple):
    delegations: tuple[CarriedDelegation, ...]
    counts: tuple[agent_counts.Row, ...]
    custodians: tuple[tuple[str, str, str], ...]


def exported(register: Register, so_id: str, now: datetime) -> Export:
    # The counts include those of delegations that stay behind, so that a revocation does not reset them.
    counted = (e for e in _unexpired(register, so_id, now) if not register.chain(e)[0].revoked_at)
    chains = [register.holders_of(each.id) for each in counted]
    roots = {each.root for each in chains}
    custody = ((*key, did) for key, did in register.custodians.items() if key[0] in roots) if roots else ()
    return Export(
        tuple(_carried(register, each) for each in _leaving(register, so_id, now)),
        agent_counts.of_chains(register.counts, chains),
        tuple(sorted(custody)),
    )


def exported_identities(register: Register, so_id: str, now: datetime) -> tuple[CarriedIdentity, ...]:
    named = {did for each in _leaving(register, so_id, now) for did in (each.issuer, each.subject)}
    return tuple(register.holders[did].carried for did in sorted(named))


def may_stay_behind(register: Register, so_id: str, now: datetime) -> bool:
    """Returns whether all delegations are revoked, so that the object can leave without them."""
    return all(each.revoked_at for each in _leaving(register, so_id, now))


def with_most_children(register: Register, so_id: str, now: datetime) -> str | None:
    """Returns the id of the delegation with the most children in the exported state, if any has a child."""
    parents = Counter(each.record.parent_delegation_id for each in _leaving(register, so_id, now))
    return max(filter(None, parents), key=parents.__getitem__, default=None)


def check_can_leave(state: StateView, register: Register, so_id: str, now: datetime) -> None:
    """Checks that no delegation is blocked only by something that the destination would not learn."""
    for each in _unexpired(register, so_id, now):
        if each.reserved:
            raise VerificationError("a tool call is running")
        for did in () if register.revoked_link(each) else (each.issuer, each.subject):
            keys = [key.fingerprint for key in register.holders[did].history.in_force(now)]
            confirmation.check_confirmed(state, keys)
            try:
                party_keys.check_not_removed(state, keys)
            except VerificationError as error:
                raise VerificationError(f"first revoke the delegation {each.id}, because {error}") from error


def check_exported(register: Register, so_id: str, stated: ExportedState, now: datetime) -> None:
    """Checks that the exported state has what the source's log says about the object's delegations."""
    has_none = not (stated.delegations or stated.delegation_counts or stated.custodians)
    if has_none and not stated.needs.identities and may_stay_behind(register, so_id, now):
        return
    found = exported(register, so_id, now)
    # One object's export may lack a party whose revocation ended a delegation, so more may be revoked.
    same = len(found.delegations) == len(stated.delegations) and all(
        replace(own, revoked_at=other.revoked_at) == other and (other.revoked_at or not own.revoked_at)
        for own, other in zip(found.delegations, stated.delegations, strict=True)
    )
    if not same or (found.counts, found.custodians) != (stated.delegation_counts, stated.custodians):
        raise VerificationError("the exported delegations do not match the object's history in the log")
    if exported_identities(register, so_id, now) != stated.needs.identities:
        raise VerificationError("the exported identities do not match the log")


def merged(register: Register, carried: CarriedIdentity) -> Holder:
    return (register.holders.get(carried.did) or Holder(KeyHistory.begun(carried.did))).merged(carried)


def changes(register: Register, arriving: Iterable[CarriedIdentity]) -> tuple[CarriedIdentity, ...]:
    """Returns the identities about which the source knows something that this kernel does not."""
    return tuple(each for each in arriving if merged(register, each) != register.holders.get(each.did))


def check_identities(state: StateView, register: Register, arriving: Iterable[CarriedIdentity]) -> None:
    """Checks that nothing that this kernel has recorded contradicts the arriving identities."""
    seen = set[str]()
    for each in arriving:
        if each.did != dids.normalise(each.did) or len(each.rotations) >= identities.MAX_KEYS:
            raise VerificationError(f"the identity {each.did} is malformed")
        known = register.holders.get(each.did) or Holder(KeyHistory.begun(each.did))
        for key in _keys_of(each, known.history):
            if key in seen or register.dids.get(key, each.did) != each.did:
                raise VerificationError(f"a key of {each.did} belongs to another identity")
            seen.add(key)
        if each.did in register.holders:
            _check_rotating_keys(state, known, known.merged(each))
        if len({known.owner, each.owner} - {None}) > 1:
            raise VerificationError(f"{each.did} has another owner at each of the two kernels")
        own, other = known.standing, each.standing
        if own and other and not own.barred and _terms(own) != _terms(other):
            raise VerificationError(
                f"{each.did} has another status at each of the two kernels; record the same one on both "
                "with `gec aps standing`"
            )


def check_arriving(
    state: StateView, register: Register, so_id: str, arriving: ExportedState, now: datetime
) -> None:
    """Checks the arriving delegations against what this kernel knows of them and of their holders."""
    holders = {each.did: merged(register, each) for each in arriving.needs.identities}
    ended = {did for did, holder in holders.items() if _shares_a_revoked_key(state, holder)}
    carried: dict[str, CarriedDelegation] = {}
    for each in arriving.delegations:
        name, parent = each.record.delegation_id, each.record.parent_delegation_id
        named = {dids.normalise(each.record.issuer), dids.normalise(each.record.subject)}
        if name in carried or (parent and parent not in carried) or not named <= holders.keys():
            raise VerificationError(f"the delegation {name} is repeated, or lacks its parent or an identity")
        if (known := register.delegations.get(name)) and known.so_id != so_id:
            raise VerificationError(f"another object at the destination has the delegation {name}")
        if named & ended and not each.revoked_at:
            raise VerificationError(
                f"the destination has revoked a party to the delegation {name}; first revoke that delegation"
            )
        carried[name] = each
    revoked = {name for name, each in carried.items() if each.revoked_at}
    for known in map(register.delegations.__getitem__, register.of_object.get(so_id, ())):
        if known.id not in carried and not revoked.isdisjoint(known.lineage):
            continue
        if not _preserves(carried.get(known.id), _carried(register, known), now):
            raise VerificationError(
                f"the transfer omits or alters the delegation {known.id}, or its revocation or spending"
            )


def _leaving(register: Register, so_id: str, now: datetime) -> list[Delegated]:
    """
    Returns the delegations that go with the object, each parent before its children.

    A revoked one goes too, so that it cannot be registered again. That also keeps out its descendants, which
    stay behind. A revocation is therefore the remedy for an agent that makes the exported state too large.
    """
    own = _unexpired(register, so_id, now)
    return [each for each in own if not any(link.revoked_at for link in register.chain(each)[:-1])]


def _unexpired(register: Register, so_id: str, now: datetime) -> list[Delegated]:
    """Returns the object's delegations that have not expired, by a clock that may be a little behind."""
    own = map(register.delegations.__getitem__, register.of_object.get(so_id, ()))
    earliest = times.show_exactly(now - times.CLOCK_SKEW)
    return [each for each in own if earliest < each.record.authority.time.not_after]


def _carried(register: Register, delegated: Delegated) -> CarriedDelegation:
    link = register.revoked_link(delegated)
    revoked_at = link.revoked_at if link else None
    return CarriedDelegation(delegated.record, revoked_at, delegated.suspended, str(delegated.spent))


def _preserves(later: CarriedDelegation | None, known: CarriedDelegation, now: datetime) -> bool:
    if later is None:
        return bool(known.revoked_at) or times.parse(known.record.authority.time.not_after) <= now
    is_revived = known.revoked_at and not later.revoked_at
    return later.record == known.record and int(later.spent) >= int(known.spent) and not is_revived


def _keys_of(carried: CarriedIdentity, known: KeyHistory) -> Iterator[str]:
    """Returns the fingerprints of an arriving identity's keys, after verifying each new rotation."""
    keys = [known.keys[0].key, *(rotation.keys[1] for rotation, _ in carried.rotations)]
    if any(own.key != other for own, other in zip(known.keys, keys, strict=False)):
        raise VerificationError(f"{carried.did} has rotated to another key at each of the two kernels")
    for number, ((rotation, _), pair) in enumerate(zip(carried.rotations, pairwise(keys), strict=True), 1):
        if rotation.keys != pair:
            raise VerificationError(f"a rotation of {carried.did} does not follow the one before it")
        if number >= len(known.keys):
            rotation.verify()
    return (key.fingerprint for key in keys)


def _check_rotating_keys(state: StateView, known: Holder, later: Holder) -> None:
    """Checks that no key that this kernel rejects passes an identity on, by a rotation at another kernel."""
    if later.standing and later.standing.barred:
        return
    for key in (each.key.fingerprint for each in later.history.keys[len(known.history.keys) - 1 : -1]):
        is_revoked = party_keys.is_of_revoked_party(state, key)
        if is_revoked or state.keyring.is_removed(key) or key in state.unconfirmed_parties:
            raise VerificationError(
                f"{known.history.did} has rotated a key that the destination rejects; bar the identity there "
                "before the transfer, and lift the bar afterwards only if the rotation is genuine"
            )


def _terms(standing: Standing) -> object:
    return standing.reputation, set(standing.values), standing.root_for, standing.barred


def _shares_a_revoked_key(state: StateView, holder: Holder) -> bool:
    return any(party_keys.is_of_revoked_party(state, each.key.fingerprint) for each in holder.history.keys)
