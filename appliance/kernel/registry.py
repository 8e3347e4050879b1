"""What operators and auditors decide: parties, policy, types, and the export of the log."""

from appliance.kernel import roles
from appliance.kernel.decision import Draft
from appliance.kernel.state import Policy, State
from attestation.errors import AlreadyExists, FailedPrecondition, Forbidden, Malformed, NotFound, checking
from attestation.records import events
from attestation.records.bundle import Bundle
from attestation.records.party import Party, Role
from attestation.records.so_type import SoType
from attestation.rules.cedar import PolicySet
from attestation.rules.prohibitions import check_labels


def register_party(state: State, caller: str, party: Party) -> list[Draft]:
    roles.require_operator(state, caller)
    key = party.public_key.fingerprint
    if not party.roles:
        raise Malformed("a party needs at least one role")
    if Role.AGENT in party.roles and len(party.roles) > 1:
        raise Malformed("an agent has no other role: it could then grant or audit its own authority")
    if party.party_id in state.parties:
        raise AlreadyExists(f"the party {party.party_id} is already registered")
    if key in state.parties_by_key or key == state.kernel_id or roles.is_root(state, key):
        raise AlreadyExists("this key already belongs to a party, the operator or the kernel")
    return [Draft(events.PartyRegistered(party))]


def load_policy(state: State, caller: str, bundle: Bundle) -> list[Draft]:
    roles.require_operator(state, caller)
    # Signatures come first, so that Cedar parses only what the publishers wrote.
    with checking("refused", Forbidden):
        bundle.verify(state.require_identity().certificate.publisher_keys)
    profile, current = bundle.profile, state.policy.get()
    if current and profile.serial <= current.profile.serial:
        raise FailedPrecondition(
            f"the bundle's serial must be above {current.profile.serial}, the loaded one's"
        )
    sets = Policy(profile).sets
    declared = {action for declaration in state.types.values() for action in declaration.actions}
    check_labels(profile, declared.union(*(policy_set.named_actions() for policy_set in sets.values())))
    for declaration in state.types.values():
        _check_covered(declaration, sets)
    return [Draft(events.BundleUpdated(bundle))]


def register_type(state: State, caller: str, declaration: SoType) -> list[Draft]:
    roles.require_operator(state, caller)
    if declaration.so_type_id in state.types:
        raise AlreadyExists(f"the type {declaration.so_type_id} is already registered; give it a new version")
    _check_covered(declaration, state.require_policy().sets)
    return [Draft(events.TypeRegistered(declaration))]


def designate_session(state: State, caller: str, session_id: str) -> list[Draft]:
    roles.require_operator(state, caller)
    if session_id not in state.sessions:
        raise NotFound(f"there is no session {session_id!r}")
    return [Draft(events.SessionDesignated(session_id))]


def export_audit(state: State, caller: str) -> list[Draft]:
    if not roles.is_operator(state, caller):
        roles.require_party(state, caller, Role.AUDITOR)
    return [Draft(events.AuditExported())]


def _check_covered(declaration: SoType, sets: dict[str, PolicySet]) -> None:
    policy_set = sets.get(declaration.cedar_policy_set_uri)
    if policy_set is None:
        raise FailedPrecondition(
            f"{declaration.so_type_id} needs the policy set {declaration.cedar_policy_set_uri}, "
            "which the bundle lacks"
        )
    policy_set.check_fits(declaration)
