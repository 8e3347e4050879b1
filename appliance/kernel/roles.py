"""Who a caller is. A caller is the fingerprint of the key that it proved."""

from appliance.kernel.state import State
from attestation.errors import Forbidden
from attestation.records.party import Party, Role


def is_root(state: State, caller: str) -> bool:
    """The key that certified the kernel is an operator from the start, or nobody could register parties."""
    return caller == state.require_identity().certificate.operator_key.fingerprint


def party_in_role(state: State, caller: str, role: Role) -> Party | None:
    party = state.parties_by_key.get(caller)
    return party if party and role in party.roles else None


def require_party(state: State, caller: str, role: Role) -> Party:
    party = party_in_role(state, caller, role)
    if party is None:
        raise Forbidden(f"this call needs the role {role}, which the key {caller} does not have")
    return party


def is_operator(state: State, caller: str) -> bool:
    return is_root(state, caller) or party_in_role(state, caller, Role.OPERATOR) is not None


def require_operator(state: State, caller: str) -> None:
    if not is_operator(state, caller):
        require_party(state, caller, Role.OPERATOR)
