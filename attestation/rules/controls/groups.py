"""The groups into which the operator puts parties."""

from attestation.records import events
from attestation.records.governance.bundle import CapProfile
from attestation.records.governance.decision import Actor
from attestation.rules.controls.tables import Controls
from attestation.rules.views import StateView


def apply(controls: Controls, event: events.MembershipEvent) -> None:
    others = set(controls.groups.get(event.party_id, ())) - {event.group}
    added = [event.group] if isinstance(event, events.GroupMemberAdded) else []
    controls.groups[event.party_id] = tuple(sorted([*others, *added]))


def is_member(state: StateView, party_id: str, group: str) -> bool:
    return group in state.controls.groups.get(party_id, ())


def seen_by_policy(state: StateView, profile: CapProfile, actor: Actor) -> tuple[str, ...]:
    """Returns the actor's groups that the bundle declares. A passport has the groups of its key's party."""
    if not profile.groups:
        return ()
    own = state.controls.groups.get(state.names_of(actor.id)[0], ())
    return tuple(each for each in own if each in profile.groups)
