"""Creating a Sovereign Object, and who may read one."""

from datetime import datetime

from appliance.kernel import policy, roles
from appliance.kernel.decision import Draft, Moment, Scope
from appliance.kernel.state import SovereignObject, State
from attestation.errors import NotFound
from attestation.records import events
from attestation.records.party import Role
from attestation.records.so_type import ZoneValue
from attestation.rules.declarations import check_zone_a


def create_object(
    state: State, moment: Moment, caller: str, so_type_id: str, zone_a: dict[str, ZoneValue]
) -> list[Draft]:
    principal = roles.require_party(state, caller, Role.HUMAN_PRINCIPAL)
    declaration = state.types.get(so_type_id)
    if declaration is None:
        raise NotFound(f"the type {so_type_id!r} is not registered")
    check_zone_a(declaration, zone_a)
    created = events.SoCreated(
        so_type_id=so_type_id,
        created_at=moment.now,
        human_principal_id=principal.party_id,
        gec_id=state.kernel_id,
        initial_state=declaration.state_machine.initial_state,
        zone_a=zone_a,
    )
    return [Draft(created, Scope(moment.uuid7("object")))]


def find(state: State, so_id: str) -> SovereignObject:
    target = state.objects.get(so_id)
    if target is None:
        raise _unknown(so_id)
    return target


def find_own(state: State, caller: str, so_id: str) -> SovereignObject:
    """For what only an object's human principal may do."""
    principal = roles.require_party(state, caller, Role.HUMAN_PRINCIPAL)
    target = find(state, so_id)
    if target.human_principal_id != principal.party_id:
        raise _unknown(so_id)
    return target


def find_readable(state: State, now: datetime, caller: str, so_id: str, action: str) -> SovereignObject:
    """Its principal and auditors may read an object. An agent needs a live mandate and Cedar's permit."""
    target, party = find(state, so_id), state.parties_by_key.get(caller)
    if party is None:
        raise _unknown(so_id)
    if party.party_id == target.human_principal_id or Role.AUDITOR in party.roles:
        return target
    mandated = Role.AGENT in party.roles and any(
        (mandate.claims.sub, mandate.claims.cnf.jwk) == (party.party_id, party.public_key)
        for mandate in policy.live_mandates(state, target, now)
    )
    if not (mandated and policy.permits_reading(state, now, target, party.party_id, action)):
        raise _unknown(so_id)
    return target


def _unknown(so_id: str) -> NotFound:
    """One answer for both cases, so that a caller cannot probe for other people's objects."""
    return NotFound(f"there is no object {so_id!r}, or none that this key may use")
