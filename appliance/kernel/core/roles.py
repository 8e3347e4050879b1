"""Role checks. A caller is identified by the fingerprint of the key that signed its call."""

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from appliance.kernel.core.entities import SovereignObject
from appliance.kernel.core.state import State
from attestation.encoding import jose
from attestation.errors import Forbidden, Malformed, VerificationError, checking
from attestation.records.governance.party import Authority, Party, Role
from attestation.rules import confirmation, party_keys


def is_root(state: State, caller: str) -> bool:
    """
    Returns whether the caller has the root key, which certified the kernel.

    That key is an operator from the start, because otherwise nobody could register the first party.
    """
    return caller == state.require_identity().certificate.operator_key.fingerprint


def check_not_revoked(state: State, caller: str) -> None:
    """
    Checks that the caller's key is neither revoked nor removed, and that no restore can have lost that.

    This runs before every decision and every read.
    """
    if caller in state.revoked_parties:
        raise Forbidden(f"the operator has revoked the key {caller}")
    if state.keyring.is_removed(caller):
        with checking("the key is rejected", Forbidden):
            party_keys.check_not_removed(state, [caller])
    if state.unconfirmed_parties:
        with checking("the log was restored from a backup", Forbidden):
            confirmation.check_confirmed(state, [caller])


def is_rejected(state: State, key: str) -> bool:
    """Returns whether `check_not_revoked` rejects the key."""
    return key in state.revoked_parties or key in state.unconfirmed_parties or state.keyring.is_removed(key)


def signing_key(state: State, party: Party, token: str, what: str, max_length: int) -> Ed25519PublicKey:
    """Returns the party's current key that signed a JWS, or raises `Malformed`."""
    jws = jose.parse(token, what, max_length)
    try:
        return party_keys.signing_key(state, party.party_id, jws)
    except VerificationError as error:
        raise Malformed(f"{error}; sign it with the key that makes the call") from error


def party_in_role(state: State, caller: str, role: Role) -> Party | None:
    party = state.parties_by_key.get(caller)
    return party if party and role in party.roles else None


def named_in_role(state: State, party_id: str, role: Role) -> Party | None:
    party = state.live_party(party_id)
    return party if party and role in party.roles else None


def require_party(state: State, caller: str, role: Role) -> Party:
    party = party_in_role(state, caller, role)
    if party is None:
        raise Forbidden(f"this call needs the role {role}, which the key {caller} does not have")
    return party


def require_registered(state: State, caller: str) -> Party:
    if caller not in state.parties_by_key:
        raise Forbidden(f"the key {caller} belongs to no registered party")
    return state.parties_by_key[caller]


def is_operator(state: State, caller: str) -> bool:
    return is_root(state, caller) or party_in_role(state, caller, Role.OPERATOR) is not None


def require_operator(state: State, caller: str) -> None:
    if not is_operator(state, caller):
        require_party(state, caller, Role.OPERATOR)


def authorities(state: State, party: Party, target: SovereignObject) -> tuple[Authority, ...]:
    return state.authorities.get((party.party_id, target.so_type_id), ())


def require_authority(state: State, party: Party, target: SovereignObject, authority: Authority) -> None:
    if authority not in authorities(state, party, target):
        raise Forbidden(
            f"this needs the {authority} authority over {target.so_type_id}, "
            f"which the operator has not given to {party.party_id}"
        )
